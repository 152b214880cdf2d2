"""Merging each site into its own folder, and all their summaries into one result."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import zarr

from firnfleet.ensemble.errors import InputError, RunError, tolerate
from firnfleet.ensemble.execution.machine_faults import is_of_machine
from firnfleet.jobs.results.files import has_lost_files, result_attributes, root_attributes
from firnfleet.jobs.runs.additions import replacing_result
from firnfleet.jobs.runs.assembly import Merge
from firnfleet.jobs.runs.chain_choice import WHOLE
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.merging import merge_in_place, renew_report
from firnfleet.jobs.runs.sites.directory import SiteRuns
from firnfleet.jobs.runs.sites.progress import is_over, site_progress
from firnfleet.jobs.runs.sites.side_by_side import write_side_by_side
from firnfleet.jobs.runs.starting import job_text
from firnfleet.jobs.runs.stored_result import LesserResult, is_merged
from firnfleet.jobs.terminal.messages import name_some

Summary = dict[str, Any]


def merge_sites(run: SiteRuns, how: Merge, *, report: bool, anew: bool = True) -> Summary:
    """Replace the run's result and all that is made from it. `merge_site` explains `anew`."""
    if how.trim != WHOLE and not all(site.lengths for site in run.sites.values()):
        raise InputError("--burn, --thin and --drop-chain are for sites that all have chains.")
    sites = {name: merge_site(site, how, anew=anew) for name, site in run.sites.items()}
    results = {name: run.sites[name].result for name in sites if "quantities" in sites[name]}
    if not results and not any(map(is_over, sites.values())):
        raise InputError(f"No site of {run.path} has anything to merge yet. Run it first.")
    with replacing_result(run.result) as partial:
        root = zarr.create_group(partial)
        summary = _summary(run.study, sites, write_side_by_side(root, sites, results))
        stored = [result_attributes(path)["provenance"] for path in results.values()]
        root.attrs.update(root_attributes(partial, summary, _provenance(run, stored, how)))
    run.write_summary(summary)
    renew_report(run, report)
    run.tidy()
    return summary


def merge_site(site: RunDirectory, how: Merge, *, anew: bool) -> Summary:
    """Return a site's summary, or its `error`, or only that it is not `complete`.

    Unless it is to be merged `anew`, a result that holds all its members or draws is kept.
    """
    found = site_progress(site)
    if "error" in found:
        return {"error": found["error"]}
    try:
        summary = (not anew and _kept(site, found)) or merge_in_place(site, how, report=False)
    except Exception as error:
        is_of_options = isinstance(error, InputError) and how.trim != WHOLE and found["complete"]
        if is_of_options or isinstance(error, LesserResult):
            raise type(error)(f"site {site.path.name}: {error}") from None
        if is_of_machine(error):
            raise
        if isinstance(error, InputError) and not found["complete"]:  # it has too little as yet
            return {"complete": False}
        return {
            "error": str(error) if isinstance(error, InputError | RunError) else tolerate(error)
        }
    site.tidy()
    if summary["complete"] and "members" in summary and found["failed"] == found["members"]:
        return {"error": f"Every member failed. The first: {found['first_error']}"}
    return summary


def _kept(site: RunDirectory, progress: Mapping[str, Any]) -> Summary | None:
    if not is_merged(site, progress) or has_lost_files(site.result):
        return None
    stored = result_attributes(site.result)
    trim = [stored["provenance"][key] for key in ("burn", "thin", "dropped_chains")]
    return stored["summary"] if trim == [0, 1, []] else None


def _summary(study: str, sites: Mapping[str, Summary], notes: list[str]) -> Summary:
    def gathered(texts_of: Callable[[Summary], Iterable[str]]) -> list[str]:
        """Give each text once, after the names of all the sites that have it."""
        names: dict[str, list[str]] = {}
        for name, site in sites.items():
            for text in texts_of(site):
                names.setdefault(text, []).append(name)
        return [f"Site{'s' * (len(of) > 1)} {', '.join(of)}: {text}" for text, of in names.items()]

    def trouble(site: Summary) -> list[str]:
        if "error" in site:
            return [f"Failed, and left as NaN. {site['error']}"]
        return ["Not converged."] * (site["complete"] and not site.get("converged", True))

    unfinished = [name for name, site in sites.items() if not is_over(site)]
    warnings = [f"These sites are unfinished: {name_some(unfinished)}."] * bool(unfinished)
    warnings += gathered(trouble)
    fits = {site.get("fits") for site in sites.values()} - {None}
    return {
        "study": study,
        "complete": not unfinished,
        "converged": not warnings,
        "fits": all(fits) if fits else None,
        "misfits": gathered(lambda site: site.get("misfits", ())),
        "quantities": {},
        "sites": dict(sites),
        "usage": _usage([site["usage"] for site in sites.values() if "usage" in site]),
        "warnings": warnings + gathered(lambda site: site.get("warnings", ())),
        "notes": notes + gathered(lambda site: site.get("notes", ())),
    }


def _usage(each: list[dict[str, Any]]) -> dict[str, Any]:
    hours = sum(usage["cpu_hours"] for usage in each)
    in_model = sum(usage["cpu_hours"] * (usage["model_share"] or 0) for usage in each)
    peaks = filter(None, (usage["peak_memory_bytes"] for usage in each))
    share = in_model / hours if in_model else None
    return {"cpu_hours": hours, "model_share": share, "peak_memory_bytes": max(peaks, default=None)}


def _provenance(run: SiteRuns, stored: list[dict[str, Any]], how: Merge) -> dict[str, Any]:
    """Join the sites' provenance. A file that several sites read is listed once."""
    inputs = {}
    if table := run.table:
        about = {"name": Path(table["origin"]).name, "sha256": table["sha256"]}
        inputs[table["sha256"]] = "each.table", about
    for name, site in run.sites.items():
        for key, entry in site.manifest.inputs.items():
            about = {"name": Path(entry.file).name, "sha256": entry.sha256}
            inputs.setdefault(entry.sha256, (f"{key} of {name}", about))
    return {
        "study": run.study,
        "job": "\n".join(f"# Site {name}\n{job_text(site)}" for name, site in run.sites.items()),
        "inputs": dict(inputs.values()),
        "versions": next(iter(run.sites.values())).manifest.versions,
        **{
            key: list(dict.fromkeys(text for each in stored for text in each[key]))
            for key in ("citations", "data_citations")
        },
        "runs": [
            {"name": name, "created": site.manifest.created, "seed": site.job["seed"], "first": at}
            for at, (name, site) in enumerate(run.sites.items())
        ],
        "burn": how.trim.burn,
        "thin": how.trim.thin,
        "dropped_chains": sorted(how.trim.drop_chains),
    }
