"""Writing the members or the draws of a result, with their statistics and warnings."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import zarr

from firnfleet.ensemble.design.designs import factors
from firnfleet.ensemble.design.distributions import Distribution
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.merging.choices import write_probabilities
from firnfleet.ensemble.merging.draw_axes import axes_of_draws
from firnfleet.ensemble.merging.draws import label_derived, merge_draws
from firnfleet.ensemble.merging.evaluations import count_evaluations
from firnfleet.ensemble.merging.evidence import write_evidence
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.members import merge_members
from firnfleet.ensemble.merging.sensitivity import (
    SobolGroups,
    finish_sensitivity,
    start_sensitivity,
)
from firnfleet.ensemble.merging.statistics import ColumnChecks, DiagnosticSettings, summarise
from firnfleet.ensemble.merging.writer import attach, labels_at
from firnfleet.jobs.config.distributions import read_distribution
from firnfleet.jobs.runs.chain_checks import judge_chains, searches
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.selection import (
    ListedRun,
    MergeMessages,
    choose_chains,
    choose_members,
    verify_unused,
)
from firnfleet.jobs.terminal.messages import name_some


@dataclass(frozen=True)
class Trim:
    """What to leave out of chains."""

    burn: int = 0
    thin: int = 1
    drop_chains: Collection[int] = ()


WHOLE = Trim()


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
        groups = SobolGroups.of(root, list(factors(_distributions(run))), run.job["seed"])
    further = start_sensitivity(root, groups, outputs) if groups else {}
    columns = summarise(root, merged.numeric, executor, further=further)
    if counted.failed:
        messages.warnings.append(
            f"{counted.failed} of {counted.done} members failed, the first with: "
            f"{counted.first_error}"
        )
    messages.warnings += merged.warnings
    messages.notes += merged.notes
    _note_undefined(outputs, columns, counted.failed / counted.done, messages)
    _warn_of_infinite(merged.numeric, columns, messages)
    if groups:
        messages.warnings += finish_sensitivity(root, groups, columns.further)
    for _, group in root.groups():
        attach(group, merged.coordinates)
    return {"members": counted.done, "failed": counted.failed}


def write_chains(
    root: zarr.Group,
    runs: Sequence[ListedRun],
    description: StudyDescription,
    trim: Trim,
    executor: Executor,
    messages: MergeMessages,
) -> dict[str, Any]:
    """Write the groups of chains, and return their keys of the summary."""
    lengths = runs[0].run.lengths
    assert lengths
    chains, drawn = choose_chains(runs, trim.drop_chains, messages)
    kept = range(lengths.warmup + trim.burn, lengths.warmup + drawn, trim.thin)
    if not kept:
        raise InputError(f"--burn {trim.burn} leaves nothing of the chains' {drawn} draws.")
    variables, coordinates = label_derived(chains[0], description.variables)
    axes = axes_of_draws(chains, variables, executor)
    variables |= axes.variables
    coordinates |= axes.coordinates
    messages.warnings += axes.warnings
    merged = merge_draws(root, chains, kept, variables, executor, without=coordinates)
    arrays, used = merged.quantities, merged.used
    if warmup := range(lengths.warmup):
        used |= merge_draws(
            root, chains, warmup, variables, executor, warmup=True, without=coordinates
        ).used
    verify_unused(runs, used, executor)
    evaluations = count_evaluations(chains, lengths.warmup, kept.stop, searches(runs))
    messages.warnings += evaluations.warnings
    sparse = {name: labels_at(arrays[name].path).attributes.get("kept_every") for name in arrays}
    dense = {name: array for name, array in arrays.items() if not sparse[name]}
    monitored = dense.keys() - set(runs[0].run.manifest.unmonitored)
    as_judged = len(runs) == 1 and trim == WHOLE and len(chains) == lengths.count
    known = runs[0].monitor.diagnostics_of(drawn) if runs[0].monitor and as_judged else {}
    columns = summarise(
        root, arrays, executor, DiagnosticSettings(monitored, lengths.particles_of(kept), known)
    )
    write_probabilities(root, arrays, _distributions(runs[0].run))
    for name, group in root.groups():
        attach(group, coordinates, always=name == "posterior")
    if (every := next(filter(None, sparse.values()), 1)) != 1:
        names = ", ".join(name for name in arrays if name not in dense)
        messages.notes.append(f"Kept for one draw in {every}, and NaN between: {names}.")
    _note_undefined(dense, columns, 0, messages)
    _warn_of_infinite(arrays, columns, messages)

    rule = lengths.until or StoppingRule()
    judged, warnings = judge_chains(root, columns, rule, runs)
    messages.warnings.extend(warnings)
    if lengths.particles:
        keys, warnings = write_evidence(root, chains, kept.stop)
        judged |= keys
        messages.warnings.extend(warnings)
    return {"chains": len(chains), "draws": len(kept), "evaluations": evaluations.total, **judged}


def _distributions(run: RunDirectory) -> dict[str, Distribution]:
    """Return the distributions as the job writes them, in alphabetical order."""
    written = sorted(run.job.get("parameters", {}).items())
    return {name: read_distribution(name, table) for name, table in written if type(table) is dict}


def _note_undefined(
    arrays: Mapping[str, BlockedArray],
    columns: ColumnChecks,
    failed: float,
    messages: MergeMessages,
) -> None:
    """Say which arrays have NaN, beyond the share of failed members."""
    counts = []
    for name, array in arrays.items():
        size = math.prod((*array.leading, *array.row))
        lost = round(failed * size)
        if columns.undefined[name] > lost:
            counts.append(f"{name} ({columns.undefined[name] - lost} of {size - lost})")
    if counts:
        messages.notes.append(f"Undefined values, left out of the summary: {name_some(counts)}.")


def _warn_of_infinite(
    arrays: Mapping[str, BlockedArray], columns: ColumnChecks, messages: MergeMessages
) -> None:
    """Say how many of the values that each array's statistics cover are infinite."""
    counts = [
        f"{name} ({count} of {math.prod((*array.leading, *array.row)) - columns.undefined[name]})"
        for name, array in arrays.items()
        if (count := columns.infinite[name])
    ]
    if counts:
        messages.warnings.append(
            f"Infinite values: {name_some(counts, 12)}. They count in the summary, where they "
            "leave no finite mean or s.d., so use the quantiles."
        )
