"""Importing a user's modules as they were when their run began."""

import hashlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, ModuleType

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.user_code.own_modules import is_library, own_file

ANY_MODEL = "firnfleet_model"
"""The module name of a model's file whose own name is taken by a library, or is not valid."""


@dataclass(frozen=True)
class ModelFile:
    """A file of code where the user has it and, once it is frozen, a run's copy."""

    origin: Path
    copy: Path | None = None
    sha256: str | None = None

    def read(self) -> tuple[bytes, Path]:
        """Return the frozen content, and a file that has it."""
        for file in filter(None, (self.origin, self.copy)):
            with suppress(OSError):
                content = file.read_bytes()
                if self.sha256 in (None, hashlib.sha256(content).hexdigest()):
                    return content, file
        damaged = f" as the run began with it, and {self.copy} is damaged" if self.copy else ""
        raise InputError(f"study: cannot read {self.origin}{damaged}. Restore it.")

    def module_name(self) -> str:
        """Return the name under which to import this file: its own, unless a library has that."""
        name = self.origin.stem
        taken = getattr(sys.modules.get(name), "__file__", None)
        if name in sys.stdlib_module_names or (taken and is_library(Path(taken))):
            return ANY_MODEL
        return name if name.isidentifier() and name[0] != "_" and name != "firnfleet" else ANY_MODEL

    def spec(self, name: str) -> ModuleSpec:
        """Return how to import the frozen content. `__file__` stays beside the user's files."""
        if self.origin.suffix == ".py":
            loader: importlib.abc.Loader = _Loader(name, self)
            place = self.origin if self.origin.parent.is_dir() else self.read()[1]
        else:
            place = self.read()[1]
            loader = importlib.machinery.ExtensionFileLoader(name, str(place))
        inside = [str(self.origin.parent)] if self.origin.name.startswith("__init__.") else None
        spec = importlib.util.spec_from_file_location(
            name, place, loader=loader, submodule_search_locations=inside
        )
        assert spec
        return spec


class _Loader(importlib.machinery.SourceFileLoader):
    def __init__(self, name: str, file: ModelFile) -> None:
        super().__init__(name, str(file.origin))
        self._file = file

    def get_code(self, fullname: str) -> CodeType:
        """Compile afresh: cached bytecode is trusted by size and time, and can miss an edit."""
        content, place = self._file.read()
        return compile(content, place, "exec", dont_inherit=True)


def is_frozen(module: object) -> bool:
    """Say whether a module is Python code of the user's, as a worker imports it."""
    return type(module) is ModuleType and isinstance(vars(module).get("__loader__"), _Loader)


class FrozenModules(importlib.abc.MetaPathFinder):
    """An import hook that serves the frozen `files`, and freezes the user's other modules.

    `freeze(name, origin)` returns the copy that the first worker to import a module made, making
    it if need be and `origin` is given. None leaves the module as it is.
    """

    def __init__(
        self, files: dict[str, ModelFile], freeze: Callable[[str, Path | None], ModelFile | None]
    ) -> None:
        self.files, self._freeze = files, freeze
        self.usual_folders: set[Path] | None = None
        """`sys.path` once the model is imported. A module found elsewhere only shares a name."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] == "firnfleet":
            return None
        spec = None
        for finder in sys.meta_path:
            if not spec and hasattr(finder, "find_spec") and type(finder) is not FrozenModules:
                spec = finder.find_spec(name, path, target)
        origin, file = own_file(spec), self.files.get(name)
        if file and origin and origin != file.origin and self._is_unusual(name, origin):
            file = self._freeze(f"{name}~{hashlib.sha256(bytes(origin)).hexdigest()[:8]}", origin)
        elif not file and (origin or not spec):
            file = self._freeze(name, origin)
        if file:
            return file.spec(name)
        if not spec and any(other.startswith(f"{name}.") for other in self.files):
            return ModuleSpec(name, None, is_package=True)  # a folder that had no __init__.py
        return spec

    def _is_unusual(self, name: str, origin: Path) -> bool:
        depth = name.count(".") + origin.name.startswith("__init__.")
        folders = origin.parents[depth : depth + 1]
        return self.usual_folders is not None and self.usual_folders.isdisjoint(folders)
