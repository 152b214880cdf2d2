"""Starting a run directory from a job, or checking that a job may resume the run that is there."""

import hashlib
import json
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import tomli_w

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.environment import ONE_THREAD
from firnfleet.ensemble.execution.usage import package_versions
from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.ownership import record, write_ours
from firnfleet.jobs.config.jobfile import Job, read_toml
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.results.files import DEFAULTS
from firnfleet.jobs.runs.code import (
    Code,
    GivenJob,
    current_code,
    read_given,
    search_path,
    stored_code,
)
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import (
    close_run,
    copy_input,
    describe_in_place,
    describe_input,
    walk,
)
from firnfleet.jobs.runs.kernel_cache import use_kernel_cache
from firnfleet.jobs.runs.manifest import InputFile, Manifest, from_json, json_safe
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.resuming import SIZES, differences, identity, resumed
from firnfleet.jobs.runs.sweep_inputs import FROM, as_begun, freeze_draws
from firnfleet.jobs.runs.versions import require_todays_versions, version_difference
from firnfleet.jobs.runs.work import design_of
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.catalogue import build_study, study_class
from firnfleet.jobs.user_code.main_guard import refuse_while_importing
from firnfleet.jobs.user_code.pickled import PICKLE
from firnfleet.jobs.user_code.source import temporary_imports

_MOST_BLOCKS = 100  # the default of `max_draws`


@dataclass(frozen=True)
class CheckedJob:
    """A job that has passed every check, with the manifest that its run would have."""

    study: Study[Any]
    run: RunDirectory


def check_job(
    given: GivenJob,
    out: Path,
    overrides: tuple[str, ...] = (),
    retry_failed: bool = False,
    accept_edits: bool = False,
) -> CheckedJob:
    """Check a job, its data, and that it may run in `out`. Nothing is written."""
    refuse_while_importing()
    use_kernel_cache()
    job, source, home = read_given(given, overrides, accept_edits)
    _check_outside_data(job, out)
    stored = RunDirectory.open(out) if (out / MANIFEST).exists() else None
    if stored:
        require_todays_versions(stored)
    path = search_path(home or stored)
    with temporary_imports(source, path):
        if stored and study_class(job.study) is study_class(stored.manifest.study):
            study = build_study(_with_choices_of(stored, job), source, stored.manifest.defaults)
        else:
            study = build_study(job, source)
        if source:
            code = current_code(job.study, source, path, home or stored)
        else:
            code = stored_code(home, accept_edits)
    freeze_draws(study, code)
    manifest = _manifest_of(study, code, _origin_of(given), stored)
    run = RunDirectory(out.absolute(), manifest, code.contents, StudyDescription.of(study).encode())
    if not stored:
        if names_in(out) - {"inputs"} and not (out / MANIFEST).exists():
            raise InputError(f"--out: {out} holds files but no run. Name a new or empty directory.")
        return CheckedJob(study, run)
    return CheckedJob(study, resumed(stored, run, retry_failed, accept_edits))


def finished_by_other_version(
    given: GivenJob, out: Path, overrides: tuple[str, ...]
) -> RunDirectory | None:
    """Return the run in `out`, if another version of its study or sampler finished this very job.

    The study is not built, because today's may refuse the job.
    """
    if not (out / MANIFEST).exists():
        return None
    stored = RunDirectory.open(out)
    if not (version_difference(stored) and read_progress(stored)["complete"]):
        return None
    job, source, home = read_given(given, overrides, accept_edits=False)
    if source:
        code = current_code(job.study, source, search_path(stored), stored)
    else:
        code = stored_code(home, accept_edits=False)
    keys, inputs = _keys_and_inputs(_with_choices_of(stored, job), code, stored)
    if job.chains and job.chains.until:
        keys["chains"].setdefault("max_draws", _MOST_BLOCKS * keys["chains"].get("block", 0))
    wanted = replace(stored, manifest=replace(stored.manifest, job=keys, inputs=inputs))
    return None if differences(stored, wanted) else stored


def write_run(run: RunDirectory) -> RunDirectory:
    """Write a proposed run to disk: its inputs first, then the manifest that makes it a run."""
    make_directory(run.path)
    if not (run.path / MANIFEST).exists() and run.manifest.job_origin:
        close_run(run.path, Path(run.manifest.job_origin))
    for entry in run.manifest.inputs.values():
        if not entry.stamp:
            copy_input(run.path, entry, run.contents.get(entry.sha256))
    if not (run.path / MANIFEST).exists():
        write_file(run.path / MANIFEST, run.manifest.encode(), overwrite=False)
    stored = RunDirectory.open(run.path)
    edited = len(run.manifest.edits) > len(stored.manifest.edits)
    run = resumed(stored, run, True, edited)  # another process may have come first
    changed = run.manifest.encode() != stored.manifest.encode()
    if changed or not StudyDescription.read(run.description_file):
        write_file(run.description_file, run.description)
    if _start_of(run) != _start_of(stored):
        for part in stored.store.parts():
            if part.is_of_search:
                stored.store.withdraw(part)
    if changed:
        write_file(run.path / MANIFEST, run.manifest.encode())
    if json_safe(run.job) != json_safe(stored.job) or not run.job_file.exists():
        _write_job_file(run, stored)
    return run


def _start_of(run: RunDirectory) -> object:
    return json_safe(run.job.get("chains", {}).get("start"))


def job_text(run: RunDirectory) -> str:
    """Return a run's job as TOML, with the defaults that it took as comments."""
    defaults = tomli_w.dumps(run.manifest.defaults).splitlines()
    comments = ["", DEFAULTS, *(f"# {line}" for line in defaults), ""]
    return tomli_w.dumps(run.job) + ("\n".join(comments) if defaults else "")


def _write_job_file(run: RunDirectory, former: RunDirectory) -> None:
    """Write the run's `job.toml`, unless the one that is there means the same job."""
    heading = "# The job of this run. `firnfleet run job.toml --out .` resumes it.\n"
    with suppress(InputError):
        if json_safe(read_toml(run.job_file)) == json_safe(run.job):
            return
        if run.job_file.read_bytes() == (heading + job_text(former)).encode():
            record(run.job_file)  # it is as we wrote it, even if our list of files lacks it
    write_ours(run.job_file, (heading + job_text(run)).encode())


def _origin_of(given: GivenJob) -> str | None:
    """Return the file in which a job is written: a job file, or else the caller's script."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    file = script if isinstance(given, Mapping) else given
    return str(Path(file).absolute()) if file else None


def _with_choices_of(stored: RunDirectory, job: Job) -> Job:
    """Fill in the sampler's settings, or a table's types, as a run chose them when it began."""
    chosen = stored.job.get("chains", {})
    if job.chains and job.chains.sampler in (None, chosen.get("sampler")):
        keys = ("sampler", "warmup", "block", "thin", "particles")
        left_out = {key: chosen.get(key) for key in keys if getattr(job.chains, key) is None}
        return job.model_copy(update={"chains": job.chains.model_copy(update=left_out)})
    return as_begun(stored, job)


def _keys_and_inputs(
    job: Job, code: Code, stored: RunDirectory | None
) -> tuple[dict[str, Any], dict[str, InputFile]]:
    """Return a job's keys, with paths that lead to the run's copies, and the files to copy."""
    keys = job.model_dump(mode="json", exclude_none=True, by_alias=True)
    inputs, known = {}, stored.manifest.inputs if stored else {}
    for name, data in job.data.items():
        key = f"data.{name}.file"
        if data.copied is False:
            inputs[key] = describe_in_place(data.file, known.get(key))
        else:
            inputs[key] = describe_input(data.file)
        keys["data"][name]["file"] = inputs[key].file
    if not job.chains:  # only `weigh` reads them
        del keys["observations"]
    for name, block in job.observations.items():
        if block.file and job.chains:
            inputs[f"observations.{name}.file"] = entry = describe_input(block.file)
            keys["observations"][name]["file"] = entry.file
    if job.sweep and job.sweep.table:
        inputs["sweep.table"] = entry = describe_input(job.sweep.table)
        keys["sweep"]["table"] = entry.file
    inputs |= code.entries
    if FROM in inputs:
        keys["sweep"]["from"] = inputs[FROM].file
    if "study" in inputs:
        file, (module, _, function) = inputs["study"].file, job.study.rpartition(":")
        if module.endswith(".py") or file.endswith(PICKLE):
            keys["study"] = f"{file}:{function}"
    return {key: value for key, value in keys.items() if value != {}}, inputs


def _manifest_of(
    study: Study[Any], code: Code, job_origin: str | None, stored: RunDirectory | None
) -> Manifest:
    job, sampler_version = study.job, None
    keys, inputs = _keys_and_inputs(job, code, stored)
    kind = study_class(job.study)
    if job.chains:
        keys["chains"] = _chain_defaults(job, study) | keys["chains"]
        sampler_version = kind.samplers[keys["chains"]["sampler"]].version
    given, versions = {*job.parameters, *study.priors}, package_versions()
    manifest = Manifest(
        study=job.study,
        study_version=kind.version,
        sampler_version=sampler_version,
        release=versions["firnfleet"],
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        job=keys,
        defaults=study.settings.model_dump(mode="json", exclude=given, exclude_none=True),
        inputs=inputs,
        members=job.chains.budget if job.chains else design_of(study).size,
        unmonitored=[name for name, variable in study.variables.items() if not variable.monitor],
        versions=versions,
        processor=platform.machine(),
        environment=dict.fromkeys(ONE_THREAD, str(job.resources.threads or 1)),
        job_origin=job_origin,
    )
    lasting = {k: v for k, v in identity(manifest).items() if k not in (*SIZES, "sweep.time_limit")}
    digest = hashlib.sha256(json.dumps(lasting, sort_keys=True, default=str).encode())
    manifest = replace(manifest, fingerprint=digest.hexdigest()[:16])
    return Manifest.from_dict(from_json(manifest.encode()))  # in the types that a stored one has


def _chain_defaults(job: Job, study: Study[Any]) -> dict[str, Any]:
    assert job.chains
    if job.chains.budget:
        return {}
    sampler = job.chains.sampler or study.default_sampler()
    schedule = study.samplers[sampler]
    if job.chains.particles:
        schedule = replace(schedule, block=job.chains.particles)
    defaults = {"sampler": sampler} | {k: v for k, v in vars(schedule).items() if v is not None}
    del defaults["version"]
    if job.chains.until:
        defaults["max_draws"] = _MOST_BLOCKS * (job.chains.block or schedule.block)
    return defaults


def _check_outside_data(job: Job, out: Path) -> None:
    for name, data in job.data.items():
        for folder in filter(Path.is_dir, walk(data.file)):
            if out.resolve().is_relative_to(folder.resolve()):
                raise InputError(
                    f"data.{name}.file: the folder {folder} holds the run directory, which would "
                    "be copied into itself. Give the data a folder of their own, or choose an "
                    "--out outside it."
                )


def names_in(out: Path) -> set[str]:
    """Return what the directory of a new run holds already, apart from logs and hidden files."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file. Name a new directory.")
    return {path.name for path in out.glob("[!.]*") if path.suffix not in (".log", ".out", ".err")}
