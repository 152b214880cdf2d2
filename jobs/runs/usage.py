"""What the computing of a result used: CPUs, memory, and versions of packages."""

from collections.abc import Sequence
from typing import Any

from firnfleet.jobs.runs.merged_run import MergedRun
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages, results_apart


def add_up_usage(runs: Sequence[ListedRun]) -> dict[str, Any]:
    """Return the `usage` of the summary. A part may state only the time of its task."""
    found = ((each.offset, part, record) for each in runs for part, record in each.records.items())
    records = {(*key, record["finished"]): record for *key, record in found}.values()  # no copies
    cores = runs[0].run.resources.cores
    metered = [record for record in records if "held_seconds" in record]
    held = sum(record["held_seconds"] for record in metered)
    unmetered = sum(record["seconds"] for record in records if "held_seconds" not in record)
    earlier = list(filter(None, (run.summary.get("usage") for run in results_apart(runs))))
    peaks = [*(r["peak_memory"] for r in metered), *(u["peak_memory_bytes"] for u in earlier)]
    return {
        "cpu_hours": cores * (held + unmetered) / 3600 + sum(each["cpu_hours"] for each in earlier),
        "model_share": sum(record["model_seconds"] for record in metered) / held if held else None,
        "peak_memory_bytes": max((peak for peak in peaks if peak is not None), default=None),
    }


def list_versions(runs: Sequence[ListedRun], messages: MergeMessages) -> dict[str, list[str]]:
    """Return each version of each package that began a run or computed a part; warn of several."""
    found: dict[str, list[str]] = {}
    for each in runs:
        in_order = sorted(each.records.values(), key=lambda record: record["finished"])
        of_parts = (record.get("versions", {}) for record in in_order)
        if isinstance(each.run, MergedRun):
            earlier = each.run.provenance.get("all_versions", {})
            of_parts = ({name: version} for name in earlier for version in earlier[name])
        for versions in (each.run.manifest.versions, *of_parts):
            for package, version in versions.items():
                if version not in found.setdefault(package, []):
                    found[package].append(version)
    if several := [f"{name} {' and '.join(found[name])}" for name in found if found[name][1:]]:
        messages.warnings.append(
            f"Computed under several versions, so the last digits may differ from those of one "
            f"unbroken run: {', '.join(several)}."
        )
    return found
