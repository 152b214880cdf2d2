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
    merged = merge_members(root, choose_members(runs, messages), description.variables, executor)
    verify_unused(runs, merged.used, executor)
    counted = merged.counts
    run, varied = runs[0].run, description.parameters
    outputs = {name: array for name, array in merged.numeric.items() if name not in varied}
    groups = None
    if run.job.get("sweep", {}).get("design") == "sensitivity":
        groups = SobolGroups.of(root, list(factors(distributions_of(run.job))), run.job["seed"])
    further = start_sensitivity(root, groups, outputs) if groups else {}
    columns = summarise(root, merged.numeric, executor, further=further)
    if counted.failed:
        messages.warnings.append(
            f"{counted.failed} of {counted.done} members failed, the first with: "
            f"{counted.first_error}"
        )
    messages.warnings += merged.warnings
    messages.notes += merged.notes
    note_undefined(outputs, columns, counted.failed / counted.done, messages)
    warn_of_infinite(merged.numeric, columns, messages)
    if groups:
        messages.warnings += finish_sensitivity(root, groups, columns.further)
    for _, group in root.groups():
        attach(group, merged.coordinates)
    return {"members": counted.done, "failed": counted.failed}
