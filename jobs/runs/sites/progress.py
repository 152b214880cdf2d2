"""How far a run of sites has come."""

from collections.abc import Mapping
from typing import Any

from firnfleet.ensemble.storage.faults import read_file
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.sites.directory import ERROR, AnyRun
from firnfleet.jobs.runs.stored_result import is_merged, own_whole_result, whole_result


def site_progress(
    site: RunDirectory, records: Mapping[Part, Record] | None = None
) -> dict[str, Any]:
    """Do as `read_progress`, and add the `error` that has ended the site, if one has."""
    found = read_progress(site, records)
    error = None if found["complete"] else read_file(site.path / ERROR)
    return found | ({"error": error.decode(errors="replace")} if error else {})


def is_over(site: Mapping[str, Any]) -> bool:
    """Say from a site's progress, or its summary, whether it has finished or failed."""
    return "error" in site or site["complete"]


def progress_of(run: AnyRun) -> dict[str, Any]:
    """Return the keys of `firnfleet.status` that the run directory alone can give."""
    if isinstance(run, RunDirectory):
        return read_progress(run)
    sites = {name: site_progress(site) for name, site in run.sites.items()}
    complete = all(map(is_over, sites.values()))
    return {
        "study": run.study,
        "complete": complete,
        "sites": sites,
        "merged": run.result.is_dir(),
        "damaged": [reason for found in sites.values() for reason in found["damaged"]],
        "seconds_left": 0 if complete else None,
    }


def has_whole_result(run: AnyRun, progress: Mapping[str, Any]) -> bool:
    """Say whether all is computed, and the run's own result was made from all of it."""
    if isinstance(run, RunDirectory):
        return is_merged(run, progress)
    if not (whole := own_whole_result(run, progress)):
        return False

    def is_current(name: str, held: dict[str, Any]) -> bool:
        site, found = run.sites[name], progress["sites"][name]
        if not is_merged(site, found):
            return "error" in held
        return (whole_result(site.result) or {}).get("summary") == held or "error" in held

    held = whole["summary"].get("sites", {})
    return list(held) == list(run.sites) and all(is_current(name, held[name]) for name in held)
