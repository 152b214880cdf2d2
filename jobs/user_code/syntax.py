"""What Python code says, whatever its comments, docstrings and spacing. Nothing is imported."""

import ast
import hashlib
import itertools
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_UNREADABLE = (SyntaxError, ValueError, RecursionError)
_READS_DOCSTRINGS = ("__doc__", "getdoc")


def syntax_digests(files: Mapping[str, bytes]) -> dict[str, str]:
    """Return a checksum of the syntax tree of each file that parses, the same in every Python.

    If any of the files reads docstrings, they count in all.
    """
    trees, digests = {}, {}
    for key, content in files.items():
        with suppress(*_UNREADABLE):
            trees[key] = ast.parse(content)
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    docstrings = any(value in _READS_DOCSTRINGS for n in nodes for _, value in ast.iter_fields(n))
    for key, tree in trees.items():
        with suppress(*_UNREADABLE):
            digests[key] = hashlib.sha256(ascii(_plain(tree, docstrings)).encode()).hexdigest()
    return digests


def written_defaults(content: bytes, function: str) -> dict[str, Any]:
    """Return the defaults of a plain function's arguments, where they are written as values."""
    defaults: dict[str, Any] = {}
    with suppress(*_UNREADABLE):
        for node in ast.parse(content).body:
            if isinstance(node, ast.FunctionDef) and node.name == function:
                given, defaults = node.args, {}
                pairs = zip(given.args[::-1], given.defaults[::-1], strict=False)
                for name, value in (*pairs, *zip(given.kwonlyargs, given.kw_defaults, strict=True)):
                    with suppress(ValueError, TypeError):
                        if value and not node.decorator_list:
                            defaults[name.arg] = ast.literal_eval(value)
    return defaults


def _plain(node: Any, docstrings: bool) -> Any:
    """Return a tree as tuples and lists. Empty fields are left out, since new Pythons add some."""
    match node:
        case ast.Constant(value):
            return ("Constant", value)
        case ast.JoinedStr(values):  # Pythons differ in where they cut the text of an f-string
            pieces: list[Any] = []
            for is_text, run in itertools.groupby(values, lambda v: isinstance(v, ast.Constant)):
                plain = [_plain(each, docstrings) for each in run]
                pieces += ["".join(text for _, text in plain)] if is_text else plain
            pieces = list(filter(None, pieces))
            is_constant = all(isinstance(each, str) for each in pieces)
            return ("Constant", "".join(pieces)) if is_constant else ("JoinedStr", pieces)
        case ast.AST():
            fields = ((name, _plain(value, docstrings)) for name, value in ast.iter_fields(node))
            return (type(node).__name__, sorted(f for f in fields if f[1] not in (None, [])))
        case list():
            return [_plain(each, docstrings) for each in node if not _is_idle(each, docstrings)]
    return node


def _is_idle(node: Any, docstrings: bool) -> bool:
    match node:
        case ast.Pass() | ast.Expr(ast.Constant(str())):
            return not docstrings
    return False
