"""Finding the files of the user's code that a run freezes (keeps a copy of)."""

import sys
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from firnfleet.jobs.config.from_dict import as_job_file
from firnfleet.jobs.config.jobfile import Job, parse_job, read_toml
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.frozen_code import model_file
from firnfleet.jobs.runs.manifest import MODULE, InputFile
from firnfleet.jobs.user_code.from_callable import name_functions
from firnfleet.jobs.user_code.frozen import ModelFile
from firnfleet.jobs.user_code.own_modules import find_own_modules, imported_by, own_path
from firnfleet.jobs.user_code.pickled import PICKLE
from firnfleet.jobs.user_code.source import Source, find_source

GivenJob = str | Path | Mapping[str, Any]


@dataclass(frozen=True)
class Code:
    """Entries of the manifest's `inputs`, and the files' contents by their checksums."""

    entries: dict[str, InputFile] = field(default_factory=dict)
    contents: dict[str, bytes] = field(default_factory=dict)

    def add(self, key: str, origin: Path, content: bytes, **more: Any) -> None:
        self.entries[key] = entry = InputFile.of_code(origin, content, **more)
        self.contents[entry.sha256] = content


def read_given(
    given: GivenJob, overrides: Iterable[str], accept_edits: bool
) -> tuple[Job, Source | None, RunDirectory | None]:
    """Return a job, the source of the user's code that it names, and the job file's run.

    The last is None unless the file is a run's own `job.toml`. That run's code is frozen and was
    checked already, so the source is then None, unless edits are to be accepted. `[each]` is left
    out: the job is then that of one site, whose cells are among the `overrides`.
    """
    if isinstance(given, Mapping):
        keys, source = _without_each(given), None
        if callable(keys.get("study")):
            names, source = name_functions(keys["study"], keys.get("setup"))
            keys |= names
        job = parse_job(as_job_file(keys), Path.cwd(), overrides)
        if source and job.study == keys["study"]:
            return job, source, None
        return job, find_source(job.study, Path.cwd()), None
    folder = Path(given).absolute().parent
    job = parse_job(_without_each(read_toml(Path(given))), folder, overrides)
    if (folder / MANIFEST).exists() and Path(given).name == "job.toml":
        home = RunDirectory.open(folder)
        module = job.study.rpartition(":")[0]
        if module and module == home.job["study"].rpartition(":")[0]:
            entry = home.manifest.inputs["study"]
            origin = Path(entry.origin)
            if accept_edits and origin.is_file() and origin.suffix != PICKLE:
                return job, Source(ModelFile(origin), Path(entry.folder)), home
            return job, None, home
    return job, find_source(job.study, folder), None


def _without_each(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key != "each"}


def stored_code(run: RunDirectory | None, accept_edits: bool) -> Code:
    """Return the code that a run has frozen or, to accept edits, its modules as they are."""
    code = Code()
    if not run:
        return code
    for key, entry in run.manifest.inputs.items():
        origin = Path(entry.origin)
        if accept_edits and key.startswith(MODULE) and origin.is_file():
            code.add(key, origin, ModelFile(origin).read()[0])
        elif key.startswith(("study", MODULE)):
            code.entries[key] = entry
            code.contents[entry.sha256] = model_file(run, entry).read()[0]
    return code


def search_path(stored: RunDirectory | None) -> tuple[list[str], list[str]]:
    """Return what to add to a worker's `sys.path`: the caller's, and what earlier callers had."""
    before, after = own_path()
    if stored and stored.has_user_code:
        earlier_before, earlier_after = stored.manifest.inputs["study"].path
        before += earlier_before
        after += earlier_after
    return list(dict.fromkeys(before)), list(dict.fromkeys(after))


def current_code(
    study: str, source: Source, path: tuple[list[str], list[str]], stored: RunDirectory | None
) -> Code:
    """Return the code of a source that has been imported, with the modules that it names.

    Those that a `stored` run has imported by computed names are looked up too.
    """
    code, origin, module = Code(), source.file.origin, study.rpartition(":")[0]
    about = {"folder": str(source.folder), "path": list(path), "frozen": time.time()}
    if source.pickled:
        names = list(source.pickled.modules)
        about["fingerprint"] = source.pickled.fingerprint
        code.add("study", origin, source.pickled.content, **about)
    else:
        content = source.file.read()[0]
        names = imported_by(content) if module.endswith(".py") else [module]
        code.add("study", origin, content, **about)
    earlier = _modules(stored.manifest.inputs if stored else {})
    found = find_own_modules([*names, *earlier], [*source.path, *sys.path])
    found = {name: file for name, file in earlier.items() if file.is_file()} | found
    for name, file in found.items():
        if file != origin:
            code.add(MODULE + name, file, ModelFile(file).read()[0])
    return code


def _modules(inputs: Mapping[str, InputFile]) -> dict[str, Path]:
    keys = [key for key in inputs if key.startswith(MODULE)]
    return {key.removeprefix(MODULE): Path(inputs[key].origin) for key in keys}
