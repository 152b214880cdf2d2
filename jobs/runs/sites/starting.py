"""Checking the job of every site, and writing the run that holds them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import tomli_w

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.ensemble.storage.ownership import write_ours
from firnfleet.jobs.config.from_dict import as_job_file
from firnfleet.jobs.config.jobfile import read_toml
from firnfleet.jobs.config.sites import Sites, read_sites
from firnfleet.jobs.formats import FORMAT_VERSION, MANIFEST
from firnfleet.jobs.runs.code import GivenJob
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum, close_run
from firnfleet.jobs.runs.manifest import to_json
from firnfleet.jobs.runs.sites.directory import SITES, AnyRun, SiteRuns, sites_manifest
from firnfleet.jobs.runs.starting import CheckedJob, check_job, names_in, write_run

_HEADING = (
    "# The sites of this run, each with its job in sites/NAME/job.toml.\n"
    "# `firnfleet run job.toml --out .` resumes them.\n"
)


def write_any(run: AnyRun) -> AnyRun:
    """Do as `write_run`. The manifest of a run of sites follows those of its sites."""
    if isinstance(run, RunDirectory):
        return write_run(run)
    make_directory(run.path)
    new = [site.manifest for site in run.sites.values() if not (site.path / MANIFEST).exists()]
    origins = [entry.origin for manifest in new for entry in manifest.inputs.values()]
    origins += [manifest.job_origin or "" for manifest in new]
    for origin in filter(None, {run.table.get("origin"), *origins}):
        close_run(run.path, Path(origin))
    checked = {name: write_run(site) for name, site in run.sites.items() if site.description}
    keys = {"sites": [*run.sites], "created": run.created, "table": run.table}
    manifest = to_json({"format_version": FORMAT_VERSION, **keys})
    if read_file(run.path / MANIFEST) != manifest:
        write_file(run.path / MANIFEST, manifest)
    text = _HEADING + tomli_w.dumps({"each": {"runs": [*run.sites]}})
    if read_file(run.job_file) != text.encode():
        write_ours(run.job_file, text.encode())
    return replace(run, sites=run.sites | checked)


def sites_in(given: GivenJob, overrides: tuple[str, ...]) -> Sites | None:
    """Return the sites of a job, or None if it has no `[each]`."""
    if isinstance(given, Mapping):
        keys = as_job_file({key: given.get(key) for key in ("each", "seed")})
        return read_sites(keys, Path.cwd(), overrides)
    return read_sites(read_toml(Path(given)), Path(given).absolute().parent, overrides)


def check_run(
    given: GivenJob,
    out: Path,
    overrides: tuple[str, ...],
    retry_failed: bool,
    accept_edits: bool = False,
    share: Share | None = None,
) -> tuple[AnyRun, list[CheckedJob]]:
    """Return the run that a job would have, and its checked jobs: one, or one for each site.

    Nothing is written. A `share` of the run's own `job.toml` checks only the sites that it has.
    """
    if not (sites := sites_in(given, overrides)):
        job = check_job(given, out, overrides, retry_failed, accept_edits)
        return job.run, [job]
    stored, home = sites_manifest(out), Path() if isinstance(given, Mapping) else Path(given).parent
    if names_in(out) - {SITES} and not sites_manifest(out):  # another share may have just begun it
        raise InputError(
            f"--out: {out} holds files but no run of [each]. Name a new or empty directory."
        )
    is_own = stored and not (sites.table or overrides) and home.resolve() == out.resolve()
    ours = (share if share and is_own else Share()).of(len(sites.overrides))
    runs, jobs = {}, []
    for place, (name, own) in enumerate(sites.overrides.items()):
        file, folder = (
            given if sites.table else home / SITES / name / "job.toml",
            out / SITES / name,
        )
        try:
            if place in ours:
                jobs.append(check_job(file, folder, own, retry_failed, accept_edits))
            runs[name] = jobs[-1].run if place in ours else RunDirectory.open(folder)
        except InputError as error:
            anew = f"\nTo run this site anew, remove {folder}." * (folder / MANIFEST).exists()
            raise InputError(f"site {name}: {error}{anew * bool(sites.table)}") from None
    _check_alike(runs)
    table = stored["table"] if stored else {}
    if sites.table:
        table = {"origin": str(sites.table), "sha256": checksum(sites.table)}
    created = stored["created"] if stored else jobs[0].run.manifest.created
    return SiteRuns(out.absolute(), runs, created, table), jobs


def _check_alike(runs: Mapping[str, RunDirectory]) -> None:
    first, *others = runs
    for name in others:
        one, other = runs[first], runs[name]
        if (one.resources, one.restarts) != (other.resources, other.restarts):
            raise InputError(
                f"site {name}: its [resources] or its restart differ from those of {first}. Sites "
                "share their workers, so give all the same, or make two jobs."
            )
