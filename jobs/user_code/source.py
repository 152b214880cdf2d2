"""Finding and importing the code of a user's own function."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from firnfleet.ensemble.errors import InputError, describe, nearest
from firnfleet.ensemble.execution.stopping import keeping_handlers
from firnfleet.jobs.config.jobfile import locate
from firnfleet.jobs.user_code.frozen import FrozenModules, ModelFile
from firnfleet.jobs.user_code.main_guard import catching_new_runs
from firnfleet.jobs.user_code.own_modules import extend_path, find_module, is_library
from firnfleet.jobs.user_code.pickled import PICKLE, Pickled, unpickle


@dataclass(frozen=True)
class Source:
    """A file of code, and the folder from which it imports its neighbours.

    `pickled` is set for functions that were given as objects, with no file. `live` is the
    caller's own import of the module. Importing leaves its last `sys.path` in `path`.
    `imported` holds the module's names, if it has been imported already.
    """

    file: ModelFile
    folder: Path
    pickled: Pickled | None = None
    live: ModuleType | None = None
    path: list[str] = field(default_factory=list)
    imported: Mapping[str, Any] | None = None


def find_source(study: str, folder: Path) -> Source | None:
    """Find the file of `model.py:name` or `package.module:name`; None for a built-in study."""
    module, colon, _ = study.rpartition(":")
    if not colon:
        return None
    if module.endswith(PICKLE):
        raise InputError(f"study: {module} is used only through the job.toml of its own run.")
    if module.endswith(".py"):
        file = locate(module, folder)
        if not file.is_file():
            raise InputError(f"study: there is no file {file}. Paths are relative to the job file.")
        return Source(ModelFile(file), file.parent)
    importlib.invalidate_caches()
    for place in (folder, Path.cwd()):
        if PathFinder.find_spec(module.partition(".")[0], [str(place)]):
            folder = place
            break
    spec = find_module(module, [str(folder), *sys.path])
    if not spec:
        with _importing(module, Source(ModelFile(folder), folder)):
            spec = importlib.util.find_spec(module)
    if not spec or not spec.origin:
        raise InputError(f"study: cannot find the module {module}. Install it, or give its file.")
    return Source(ModelFile(Path(spec.origin).absolute()), folder)


def import_model(study: str, source: Source) -> Mapping[str, Any]:
    """Import the module that a job's `study` names, and return its names."""
    if source.imported is not None:
        return source.imported
    module_name = study.rpartition(":")[0]
    if source.pickled:
        source.path[:] = sys.path
        return source.pickled.functions
    with _importing(module_name, source):
        if module_name.endswith(PICKLE):
            return unpickle(source.file.read()[0])
        if not module_name.endswith(".py"):
            return vars(importlib.import_module(module_name))
        spec = source.file.spec(source.file.module_name())
        assert spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return vars(module)


def function_in(names: Mapping[str, Any], name: str, key: str, study: str) -> Callable[..., Any]:
    """Return the function of the study's module that the job's `key` asks for."""
    if not callable(names.get(name)):
        known = [other for other, value in names.items() if callable(value) and other[0] != "_"]
        module = study.rpartition(":")[0]
        raise InputError(f"{key}: {module} has no function '{name}'. {nearest(name, known)}")
    return names[name]


@contextmanager
def temporary_imports(source: Source | None, more: tuple[list[str], list[str]]) -> Iterator[None]:
    """Let a driver import a model afresh, with `more` on its path; then undo those imports."""
    if not source or source.pickled:
        yield
        return
    path = list(sys.path)
    beside = {source.file.module_name()}
    with suppress(OSError):
        beside |= {entry.name.partition(".")[0] for entry in source.folder.iterdir()}
    callers = _take_out(beside.__contains__)
    before = set(sys.modules)
    finder = FrozenModules({}, lambda name, origin: ModelFile(origin) if origin else None)
    sys.meta_path.insert(0, finder)
    extend_path(*more)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        added = [entry for entry in sys.path if entry not in path]
        _take_out(lambda n: n not in before and (n in beside or PathFinder.find_spec(n, added)))
        sys.modules.update(callers)
        sys.path[:] = path


def _take_out(is_wanted: Callable[[str], object]) -> dict[str, ModuleType]:
    """Remove from `sys.modules` the wanted ones of the user's own packages, and return them."""

    def is_users(name: str) -> bool:
        module = sys.modules[name]
        places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
        return any(p and not is_library(Path(p)) for p in places)

    names = [n for n in list(sys.modules) if "." not in n and n not in ("firnfleet", "__main__")]
    tops = {name for name in names if is_wanted(name) and is_users(name)}
    return {n: sys.modules.pop(n) for n in list(sys.modules) if n.partition(".")[0] in tops}


@contextmanager
def _importing(module: str, source: Source) -> Iterator[None]:
    """Put the user's folder first for an import, and last afterwards, where it hides no library."""
    folder = str(source.folder)
    sys.path.insert(0, folder)
    try:
        with catching_new_runs(module), keeping_handlers():
            try:
                yield
            except (Exception, SystemExit) as error:
                message = f"study: importing {module} failed with {describe(error)}"
                raise InputError(message) from None
    finally:
        source.path[:] = sys.path
        with suppress(ValueError):
            sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)
