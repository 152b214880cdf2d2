"""Making a worker import the run's frozen copies of the user's code.

Pools that spawn their processes load this too, so it imports nothing heavy.
"""

import importlib.util
import os
import sys
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.jobs.runs.directory import LATE_IMPORTS, RunDirectory
from firnfleet.jobs.runs.inputs import copy_input
from firnfleet.jobs.runs.manifest import MODULE, InputFile, from_json, to_json
from firnfleet.jobs.user_code.frozen import ANY_MODEL, FrozenModules, ModelFile
from firnfleet.jobs.user_code.own_modules import extend_path
from firnfleet.jobs.user_code.pickled import PICKLE, unpickle

_RUN = "FIRNFLEET_WORKER_OF"
_replaced: list[ModuleType] = []  # keeps the first `__main__` alive


def model_file(run: RunDirectory, entry: InputFile) -> ModelFile:
    """Return the frozen file of an entry."""
    return ModelFile(Path(entry.origin), run.path / entry.file, entry.sha256)


def use_frozen_code(run: RunDirectory) -> FrozenModules:
    """Make this process, and those that its pools spawn, import the user's code from the run."""
    study = run.manifest.inputs["study"]
    extend_path(*study.path)
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), study.folder])
    os.environ[_RUN] = str(run.path)
    main = ModuleType("__main__")
    main.__spec__ = importlib.util.find_spec(__name__)  # what a spawned process runs first
    _replaced.append(sys.modules["__main__"])
    sys.modules["__main__"] = main
    return _install(run)


def _install(run: RunDirectory) -> FrozenModules:
    inputs = run.manifest.inputs
    files = {
        key.removeprefix(MODULE): model_file(run, entry)
        for key, entry in inputs.items()
        if key.startswith(MODULE)
    }
    model, module = model_file(run, inputs["study"]), run.job["study"].rpartition(":")[0]
    if module.endswith(".py"):
        files[ANY_MODEL] = files[model.module_name()] = model
    elif not module.endswith(PICKLE):
        files[module] = model
    finder = FrozenModules(files, partial(_freeze, run))
    sys.meta_path.insert(0, finder)
    return finder


def _freeze(run: RunDirectory, name: str, origin: Path | None) -> ModelFile | None:
    """Freeze a module that is imported by a computed name. The first worker to import it wins."""
    record = run.path / LATE_IMPORTS / f"{name}.json"
    if origin and not record.exists():
        study = run.manifest.inputs["study"]
        is_new = origin.stat().st_mtime > study.frozen
        homes = [study.folder, *(entry for side in study.path for entry in side)]
        at_home = any(origin.is_relative_to(home) for home in homes)
        if origin.resolve().is_relative_to(run.path.resolve()) or (is_new and not at_home):
            return None  # the model has written it
        content = origin.read_bytes()
        entry = InputFile.of_code(origin, content, changed_since_start=is_new)
        copy_input(run.path, entry, content)
        make_directory(record.parent)
        write_file(record, to_json(entry.as_dict()), overwrite=False)
    if not record.exists():
        return None
    return model_file(run, InputFile(**from_json(record.read_bytes())))


def _join_pool() -> dict[str, Any]:
    """Prepare a spawned process, and return what its `__main__` must hold."""
    run = RunDirectory.open(os.environ[_RUN])
    _install(run)
    model = model_file(run, run.manifest.inputs["study"])
    return unpickle(model.read()[0]) if model.origin.suffix == PICKLE else {}


if __name__ == "__mp_main__":
    globals().update(importlib.import_module("firnfleet.jobs.runs.frozen_code")._join_pool())
