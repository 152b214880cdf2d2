"""Writing the draws of a result, with their statistics and warnings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import zarr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.ensemble.merging.choices import write_probabilities
from firnfleet.ensemble.merging.draw_axes import axes_of_draws
from firnfleet.ensemble.merging.draws import label_derived, merge_draws
from firnfleet.ensemble.merging.evaluations import count_evaluations
from firnfleet.ensemble.merging.evidence import write_evidence
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.statistics import DiagnosticSettings, summarise
from firnfleet.ensemble.merging.writer import attach, labels_at
from firnfleet.jobs.config.priors import distributions_of
from firnfleet.jobs.runs.chain_checks import judge_chains, searches
from firnfleet.jobs.runs.column_notes import note_undefined, warn_of_infinite
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.selection import (
    ListedRun,
    MergeMessages,
    choose_chains,
    verify_unused,
)


@dataclass(frozen=True)
class Trim:
    """What to leave out of chains."""

    burn: int = 0
    thin: int = 1
    drop_chains: Collection[int] = ()


WHOLE = Trim()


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
    write_probabilities(root, arrays, distributions_of(runs[0].run.job))
    for name, group in root.groups():
        attach(group, coordinates, always=name == "posterior")
    if (every := next(filter(None, sparse.values()), 1)) != 1:
        names = ", ".join(name for name in arrays if name not in dense)
        messages.notes.append(f"Kept for one draw in {every}, and NaN between: {names}.")
    note_undefined(dense, columns, 0, messages)
    warn_of_infinite(arrays, columns, messages)

    rule = lengths.until or StoppingRule()
    judged, warnings = judge_chains(root, columns, rule, runs)
    messages.warnings.extend(warnings)
    if lengths.particles:
        keys, warnings = write_evidence(root, chains, kept.stop)
        judged |= keys
        messages.warnings.extend(warnings)
    return {"chains": len(chains), "draws": len(kept), "evaluations": evaluations.total, **judged}
