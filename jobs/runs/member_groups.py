"""Writing the members of a result, with their statistics and warnings."""

from collections.abc import Sequence
from typing import Any

import zarr

from firnfleet.ensemble.design.designs import factors
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.members import merge_members
from firnfleet.ensemble.merging.sensitivity import (
    SobolGroups,
    finish_sensitivity,
    start_sensitivity,
)
from firnfleet.ensemble.merging.statistics import summarise
from firnfleet.ensemble.merging.writer import attach
from firnfleet.jobs.config.priors import distributions_of
from firnfleet.jobs.runs.column_notes import note_undefined, warn_of_infinite
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.selection import (
    ListedRun,
    MergeMessages,
    choose_members,
    verify_unused,
)


def write_members(
    root: zarr.Group,
    runs: Sequence[ListedRun],
    description: StudyDescription,
    executor: Executor,
    messages: MergeMessages,
) -> dict[str, Any]:
    """Write the groups of a sweep, and return its keys of the summary."""
    run, varied = runs[0].run, description.parameters
    sources, cross = choose_members(runs, messages), run.calls.get("cross", {})
    merged = merge_members(root, sources, description.variables, executor, cross)
    verify_unused(runs, merged.used, executor)
    status: Any = root["members/status"]
    counted, unit = merged.counts, "calls" if cross else "members"
    outputs = {name: array for name, array in merged.numeric.items() if name not in varied}
    groups = None
    if run.job.get("sweep", {}).get("design") == "sensitivity":
        groups = SobolGroups.of(root, list(factors(distributions_of(run.job))), run.job["seed"])
    further = start_sensitivity(root, groups, outputs) if groups else {}
    columns = summarise(root, merged.numeric, executor, further=further)
    if counted.failed:
        messages.warnings.append(
            f"{counted.failed} of {counted.done} {unit} failed, the first with: "
            f"{counted.first_error}"
        )
    messages.warnings += merged.warnings
    messages.notes += merged.notes
    note_undefined(outputs, columns, 1 - (counted.done - counted.failed) / status.size, messages)
    warn_of_infinite(merged.numeric, columns, messages)
    if groups:
        messages.warnings += finish_sensitivity(root, groups, columns.further)
    for _, group in root.groups():
        attach(group, merged.coordinates)
    return {"members": status.shape[0], unit: counted.done, "failed": counted.failed}
