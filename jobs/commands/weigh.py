"""`firnfleet weigh`."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
import xarray as xr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import is_ours, write_ours
from firnfleet.jobs.commands.targets import check_target_of_result
from firnfleet.jobs.config.from_dict import as_job_file
from firnfleet.jobs.config.jobfile import Observed, parse_job, read_toml
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.results.files import is_weighed, result_attributes
from firnfleet.jobs.results.opening import find_result, open_result
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory, RunFolder
from firnfleet.jobs.runs.inputs import checksum, close_run
from firnfleet.jobs.runs.manifest import to_json
from firnfleet.jobs.runs.merging import renew_report
from firnfleet.jobs.runs.migration import study_version_of
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.weighed_result import write_weighed
from firnfleet.jobs.runs.weighing import weigh_members
from firnfleet.jobs.studies.observations import read_observations

_STEMS = ("result", "summary", "report", "figures")  # of what a weighing writes or sets aside


def weigh(
    run: str | Path, job: str | Path | Mapping[str, Any], out: str | Path, *, report: bool = True
) -> dict[str, Any]:
    """Weigh the members of a sweep by the `[observations]` of `job`, and return the summary.

    `run` is a run directory or a result, and stays as it is. `job` is a job file or a dict, of
    which nothing else is read. The model is not called. The directory `out` gets `result.zarr`,
    `summary.json` and, if `report` is true, `report.html`.
    """
    out, store, blocks, given = Path(out), find_result(run), _blocks(job), StudyDescription({})
    observed = read_observations(blocks, given)
    with open_result(store) as source:
        _check_source(source, store)
        _check_out(out, store)
        members, earlier = source["members"].to_dataset(), None
        if source.attrs["study"] == "tuning" and "log_likelihood" in members:
            earlier = "log_likelihood"  # by which that study has weighed its own summary
            given.notes.append("The weights include the study's likelihood of its own samples.")
        weighing = weigh_members(members, observed, earlier)
        provenance = _provenance(source.attrs, blocks, given.data_citations)
        make_directory(out)
        files = (block.file for block in blocks.values() if block.file)
        for origin in (store, *files, *([] if isinstance(job, Mapping) else [Path(job)])):
            close_run(out, origin)
        summary = write_weighed(source, observed, weighing, given, provenance, out / "result.zarr")
    write_ours(out / "summary.json", to_json(summary))
    renew_report(RunFolder(out), report)
    return summary


def _blocks(job: str | Path | Mapping[str, Any]) -> dict[str, Observed]:
    if isinstance(job, Mapping):
        keys, folder = as_job_file({"observations": job.get("observations")}), Path.cwd()
    else:
        keys, folder = read_toml(Path(job)), Path(job).absolute().parent
    if not keys.get("observations"):
        raise InputError(
            "The job has no observations to weigh by. Add [observations.NAME], with the values and "
            "sd of the output NAME."
        )
    return parse_job({"study": "", "observations": keys["observations"]}, folder).observations


def _check_source(source: xr.DataTree, store: Path) -> None:
    summary, provenance = source.attrs["summary"], source.attrs["provenance"]
    if "posterior" in source.children:
        raise InputError(
            f"{store} holds chains, and only a sweep can be weighed. Add the observations to the "
            "fit, or run a sweep of its draws with [sweep] from."
        )
    if is_weighed(source.attrs):
        raise InputError(
            f"{store} is weighed already. Weigh its sweep, with all the observations in one job."
        )
    if "sites" in summary:
        raise InputError(f"{store} holds several sites. Weigh one, as RUN/sites/NAME.")
    if "sweep" not in tomllib.loads(provenance["job"]):
        raise InputError(f"{store} is not of a sweep, so it has no members to weigh.")
    if "weight" in source["members"].coords or "weight" in source["members"].dims:
        raise InputError(f"{store} has an axis named weight, which is the name of the weights.")
    if store.name == "result.zarr" and store.with_name(MANIFEST).exists():
        now = read_progress(RunDirectory.open(store.parent))
        added = now["done"] - summary.get("calls", summary["members"])
        if added > 0 or (added == 0 and now["failed"] != summary["failed"]):
            raise InputError(
                f"{store} is older than its run. `firnfleet merge {store.parent}` renews it."
            )


def _check_out(out: Path, store: Path) -> None:
    for place in (store, *(p.parent for p in (store, store.resolve()) if _is_in_run(p))):
        if out.resolve().is_relative_to(place.resolve()):
            raise InputError(
                f"--out: {out} is or lies in {place}, which weigh leaves as it is. Name a "
                "directory outside it."
            )
    check_target_of_result(out, store)
    if os.path.lexists(out) and not out.is_dir():
        raise InputError(f"--out: {out} is not a directory. Give another name.")
    again = is_weighed(result_attributes(out / "result.zarr"))
    for entry in sorted(out.glob("[!.]*")):
        if not (again and (entry.name.partition(".")[0] in _STEMS or is_ours(entry))):
            raise InputError(
                f"--out: {out} holds {entry.name}, which is not of an earlier weighing. Name a new "
                "directory."
            )


def _is_in_run(store: Path) -> bool:
    return (store.parent / MANIFEST).exists()


def _provenance(
    source: Mapping[Any, Any], blocks: Mapping[str, Observed], citations: list[str]
) -> dict[str, Any]:
    """Return the provenance of the sweep, with the observations and their files."""
    before, keys, inputs = source["provenance"], {}, {}
    for name, block in blocks.items():
        keys[name] = block.model_dump(exclude_defaults=True)
        if file := block.file:
            keys[name]["file"] = file.name
            inputs[f"observations.{name}"] = {"name": file.name, "sha256": checksum(file)}
    return before | {
        "study_version": study_version_of(source),
        "conclusions": False,
        "observations": tomli_w.dumps({"observations": keys}),
        "inputs": before["inputs"] | inputs,
        "data_citations": list(dict.fromkeys([*before["data_citations"], *citations])),
    }
