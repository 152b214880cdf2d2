"""A function that is given as the study itself, in place of its name."""

import ast
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.user_code.frozen import ModelFile
from firnfleet.jobs.user_code.own_modules import find_module
from firnfleet.jobs.user_code.pickle_rules import is_named
from firnfleet.jobs.user_code.pickled import PICKLE, pickle_functions
from firnfleet.jobs.user_code.source import Source

_PLAIN = (int, float, bool, str, tuple, list, dict)


def name_functions(study: Callable[..., Any], setup: Any) -> tuple[dict[str, str], Source]:
    """Return the job's `study` and `setup` as texts, and where workers get the functions from.

    That is their module if they have one in common, and otherwise a pickle.
    """
    if isinstance(setup, str):
        home = getattr(getattr(study, "func", study), "__globals__", {})
        if not callable(home.get(setup)):
            raise InputError(f"setup: there is no function '{setup}'. Give the function itself.")
        setup = home[setup]
    elif setup is not None and not callable(setup):
        raise InputError(f"setup: should be a function, not {setup!r}.")
    name = _name(study, "function")
    functions, keys = {name: study}, {}
    if setup:
        keys["setup"] = _name(setup, "setup") if _name(setup, "setup") != name else f"{name}_setup"
        functions[keys["setup"]] = setup

    module = sys.modules[study.__module__] if is_named(study) else None
    file = Path(getattr(module, "__file__", None) or "").absolute()
    if module and file.suffix == ".py" and functions.items() <= vars(module).items():
        spec = find_module(module.__name__, sys.path)
        if spec and spec.origin and Path(spec.origin).absolute() == file:
            where = module.__name__
            folder = file.parents[where.count(".") + (file.stem == "__init__")]
        else:
            where, folder = str(file), file.parent
        return keys | {"study": f"{where}:{name}"}, Source(ModelFile(file), folder, live=module)

    script = Path(getattr(sys.modules["__main__"], "__file__", None) or "").absolute()
    folder = script.parent if script.is_file() else Path.cwd()
    source = Source(ModelFile(folder / f"{name}{PICKLE}"), folder, pickle_functions(functions))
    return keys | {"study": f"{getattr(study, '__module__', None) or '__main__'}:{name}"}, source


def compare_with_file(live: ModuleType, fresh: Mapping[str, Any]) -> None:
    """Raise `InputError` if the caller's module is not what workers will import from its file."""
    from firnfleet.jobs.user_code.fingerprint import Fingerprint

    if type(live.__loader__) is not SourceFileLoader:  # another loader may rewrite the code
        return
    walk, constants = Fingerprint(), _constants(Path(str(live.__file__)).read_bytes())
    for name, value in fresh.items():
        theirs = vars(live).get(name, value)
        if isinstance(value, FunctionType) and value.__globals__ is fresh:
            code = getattr(theirs, "__code__", None)
            if walk.of(code) != walk.of(value.__code__):
                raise InputError(
                    f"study: {live.__name__}.{name} is not what {live.__file__} now holds, and "
                    "workers import the file. Reload the module, and take the function from it."
                )
        elif name in constants and type(value) in _PLAIN and walk.of(theirs) != walk.of(value):
            raise InputError(
                f"study: {live.__name__}.{name} is {theirs!r} here, but workers import the file, "
                f"and get {value!r}. Make it a parameter of the job, or change the file."
            )


def _constants(code: bytes) -> set[str]:
    """Return the names to which a module gives a written value, and that it does not change."""
    tree, written = ast.parse(code), set[str]()
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), value=value):
                is_computed = any(isinstance(node, ast.Call) for node in ast.walk(statement))
                if value and not is_computed and ast.unparse(value) not in ("[]", "{}", "None"):
                    written.add(name)
    for node in ast.walk(tree):
        match node:
            case ast.Global(names):
                written -= set(names)
            case ast.Subscript(ast.Name(name), ctx=ast.Store()):
                written.discard(name)
    return written


def _name(function: Any, otherwise: str) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "")
    return name if name.isidentifier() else otherwise
