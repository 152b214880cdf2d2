"""Which modules are the user's own, and which of them a model's code names."""

import ast
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_OURS = [path.resolve() for path in (_PACKAGE, *_PACKAGE.iterdir())]  # a checkout has links there
_STANDARD = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")]


@cache
def is_library(path: Path) -> bool:
    """Say whether a file or a folder belongs to Python, to an installed package or to firnfleet."""
    real = path.resolve()
    return (
        bool({"site-packages", "dist-packages"} & {*path.parts, *real.parts})
        or real.parent == _STANDARD[0].parent
        or real == Path(sysconfig.get_path("scripts")).resolve()
        or any(map(real.is_relative_to, [*_STANDARD, *_OURS]))
    )


def own_file(spec: ModuleSpec | None) -> Path | None:
    """Return the source or the compiled extension of a module, if it is the user's own."""
    if not (spec and spec.origin and spec.origin.endswith((".py", *EXTENSION_SUFFIXES))):
        return None
    file = Path(spec.origin).absolute()
    return file if not is_library(file) and file.is_file() else None


def own_path() -> tuple[list[str], list[str]]:
    """Return what this process has added to `sys.path`: before the libraries, and after them."""
    before: list[str] = []
    after: list[str] = []
    side = before
    for entry in (Path(entry).absolute() for entry in sys.path):
        if any(map(entry.resolve().is_relative_to, _STANDARD)):
            side = after
        elif not is_library(entry):
            side.append(str(entry))
        elif not entry.is_relative_to(sys.prefix):  # another environment's, which must hide nothing
            after.append(str(entry))
    return before, after


def extend_path(before: Sequence[str], after: Sequence[str]) -> None:
    """Add to `sys.path` what it lacks of another process's `own_path`."""
    sys.path[:0] = [entry for entry in before if entry not in sys.path]
    sys.path += [entry for entry in after if entry not in sys.path]


def find_module(name: str, path: Sequence[str]) -> ModuleSpec | None:
    """Find a module as an import would with this `sys.path`, but import nothing."""
    top, *rest = name.split(".")
    if top in ("firnfleet", "__main__", "", *sys.builtin_module_names):
        return None
    spec = PathFinder.find_spec(top, path)
    if not spec:
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(top)  # an editable installation has a finder of its own
    for part in rest:
        places = list(spec.submodule_search_locations or ()) if spec else []
        spec = PathFinder.find_spec(part, places) if places else None
    return spec


def find_own_modules(names: Iterable[str], path: Sequence[str]) -> dict[str, Path]:
    """Return the user's own among these modules, their packages and all that they import."""
    found, waiting, seen = {}, list(names), set()
    while waiting:
        if (name := waiting.pop()) in seen or not name:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        if file := own_file(find_module(name, path)):
            found[name] = file
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            waiting += imported_by(file.read_bytes(), package) if file.suffix == ".py" else []
    return dict(sorted(found.items()))


def imported_by(code: bytes, package: str = "") -> list[str]:
    """Return what may be modules in a file's imports, inside its functions too."""
    try:
        return list(_imports(ast.parse(code), package))
    except (SyntaxError, ValueError, RecursionError):
        return []


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    match node:
        case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")])):
            yield from (name for other in node.orelse for name in _imports(other, package))
            return
        case ast.Import():
            yield from (alias.name for alias in node.names)
        case ast.ImportFrom():
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)
        case ast.Call(ast.Name(called) | ast.Attribute(attr=called), [ast.Constant(str(name)), *_]):
            if called in ("import_module", "__import__"):
                yield name
    for child in ast.iter_child_nodes(node):
        yield from _imports(child, package)
