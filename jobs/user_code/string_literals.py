"""The string literals in a model's code, which may name files that a compiled library opens."""

import ast
import io
import pickletools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from firnfleet.jobs.user_code.pickled import PICKLE

_LONGEST = 200  # characters


def words_in(files: Iterable[Path], functions: Iterable[str]) -> set[str]:
    """Return the texts, and their words, that the `functions` in these files of code can reach."""
    texts: list[str] = []
    statements: list[ast.stmt] = []
    for file in files:
        with suppress(OSError, SyntaxError, ValueError):
            if file.suffix == PICKLE:
                texts += _pickled_texts(file.read_bytes())
            elif file.suffix == ".py":
                statements += ast.parse(file.read_bytes()).body
    texts += _reachable_texts(statements, functions)
    return {word for text in texts if len(text) < _LONGEST for word in (text, *text.split())}


def _reachable_texts(statements: list[ast.stmt], functions: Iterable[str]) -> Iterator[str]:
    """Follow definitions by their names, from the functions and from what an import executes."""
    definitions: dict[str, list[ast.AST]] = {}
    waiting: list[ast.AST] = [ast.Name(name) for name in functions]
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            definitions.setdefault(statement.name, []).append(statement)
        elif not (isinstance(statement, ast.If) and "__main__" in ast.unparse(statement.test)):
            waiting.append(statement)
    while waiting:
        match node := waiting.pop():
            case ast.Expr(ast.Constant()):  # a docstring
                continue
            case ast.Constant(str(text)):
                yield text
            case ast.Name(name) | ast.Attribute(attr=name) | ast.alias(name):
                waiting += definitions.pop(name, ())
        waiting += ast.iter_child_nodes(node)


def _pickled_texts(content: bytes) -> Iterator[str]:
    """Leave out the names of scripts and notebooks, which every pickled function carries."""
    stream = io.BytesIO(content)
    while stream.tell() < len(content):
        for _, argument, _ in pickletools.genops(stream):
            if isinstance(argument, str) and not argument.endswith((".py", ".ipynb")):
                yield argument
