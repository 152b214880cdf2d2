"""The inputs that give a sweep its members: frozen draws, and a table that may gain rows."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from firnfleet.ensemble.design.distributions import exact_array
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.config.draws import FILE_NAME
from firnfleet.jobs.config.jobfile import Job, Sweep
from firnfleet.jobs.results.opening import find_result
from firnfleet.jobs.runs.code import Code
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.studies.base import Study

FROM, TABLE = "sweep.from", "sweep.table"


def freeze_draws(study: Study[Any], files: Code) -> None:
    """Add a study's draws, if it has any, to the files that its run writes from memory."""
    if (draws := study.source_draws) and (sweep := study.job.sweep) and sweep.source:
        files.add(FROM, Path(FILE_NAME), draws.encode(), fingerprint=draws.fingerprint())
        files.entries[FROM] = replace(files.entries[FROM], origin=str(find_result(sweep.source)))


def as_begun(stored: RunDirectory, job: Job) -> Job:
    """Give a sweep the types of its table as a run chose them, or the draws of a lost source."""
    if not (sweep := job.sweep):
        return job
    inputs, update = stored.manifest.inputs, dict[str, Any]()
    if sweep.table and TABLE in inputs:
        types = stored.job["sweep"].get("columns", {})
        if types and checksum(sweep.table) != inputs[TABLE].sha256:
            _read_rows(stored, sweep.table, types | (sweep.columns or {}))
        update["columns"] = types | (sweep.columns or {}) or None
    is_lost = sweep.source and not find_result(sweep.source).exists()
    if sweep.source and is_lost and FROM in inputs and _is_origin(sweep.source, stored):
        update["source"] = stored.path / inputs[FROM].file
    return job.model_copy(update={"sweep": sweep.model_copy(update=update)})


def _is_origin(source: Path, stored: RunDirectory) -> bool:
    """Say whether a path names the run's source, even if the job's folder has moved since."""
    home, origin = stored.manifest.job_origin, stored.manifest.inputs[FROM].origin
    then, now = (Path(str(each).removesuffix(f"{os.sep}result.zarr")) for each in (origin, source))
    if home and then.is_relative_to(Path(home).parent):
        then = then.relative_to(Path(home).parent)
    return now.parts[-len(then.parts) :] == then.parts


def only_gains_rows(stored: RunDirectory, wanted: RunDirectory) -> bool:
    """Say whether a table begins with the rows of the run's. Refuse any other row by its number."""
    then, now = (run.manifest.inputs.get(TABLE) for run in (stored, wanted))
    types = stored.job["sweep"].get("columns")
    if not (then and now and types and types == wanted.job["sweep"].get("columns")):
        return False
    old, new = stored.path / then.file, stored.path / now.file
    if not (old.exists() and checksum(old) == then.sha256):
        return False
    before = _read_rows(stored, old, types)
    after = _read_rows(stored, new if new.exists() else Path(now.origin), types)
    rows = list(zip(*after.values(), strict=True))
    for number, row in enumerate(zip(*before.values(), strict=True), 1):
        if number > len(rows):
            raise _refusal(stored, f"row {number} under the headings has been removed.")
        for name, was, value in zip(types, row, rows[number - 1], strict=True):
            if repr(was) != repr(value):
                words = f"row {number} under the headings had {name} = {was!r}, and has {value!r}."
                raise _refusal(stored, words)
    for name in (name for name in types if types[name] == "int"):
        if exact_array(before[name]).dtype != exact_array(after[name]).dtype:
            raise _refusal(stored, f"a new {name} is too long for the type of the stored ones.")
    return True


def _read_rows(stored: RunDirectory, table: Path, types: dict[str, Any]) -> dict[str, list[Any]]:
    from firnfleet.jobs.config.member_table import read_members

    sweep = Sweep.model_construct(table=table, columns=types)
    given = {**stored.job.get("parameters", {}), **stored.job.get("data", {})}
    try:
        values = read_members(Job(study="", parameters=given, sweep=sweep), None).values
    except InputError as error:
        kinds = ", ".join(f"{name} ({kind})" for name, kind in types.items())
        words = str(error).removeprefix(f"{TABLE}: ")
        raise _refusal(
            stored, f"{words}\nThe run keeps the types that it began with: {kinds}."
        ) from None
    return {name: values[name] for name in types}


def _refusal(stored: RunDirectory, reason: str) -> InputError:
    return InputError(
        f"{TABLE}: {reason} {stored.path} holds another job, and was left as it is: its table may "
        "only gain rows at the end. Restore the table, or choose another --out."
    )
