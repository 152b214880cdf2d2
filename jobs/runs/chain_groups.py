"""Writing the draws of a result, with their statistics and warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

import zarr

from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.merging.chain_sources import ChainInParts
from firnfleet.ensemble.merging.choices import write_probabilities
from firnfleet.ensemble.merging.draw_axes import DrawLayout, layout_of_draws
from firnfleet.ensemble.merging.draws import Piece, merge_draws
from firnfleet.ensemble.merging.evaluations import count_evaluations
from firnfleet.ensemble.merging.evidence import write_evidence
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.pieces import diagnose_arrays
from firnfleet.ensemble.merging.statistics import DiagnosticSettings, summarise
from firnfleet.ensemble.merging.writer import attach, labels_at
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.jobs.config.priors import distributions_of
from firnfleet.jobs.runs.chain_checks import judge_chains, searches
from firnfleet.jobs.runs.chain_choice import SOURCE_CHAIN, Chain, pieces_of
from firnfleet.jobs.runs.column_notes import note_undefined, warn_of_infinite
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.merged_run import MergedRun
from firnfleet.jobs.runs.selection import (
    ListedRun,
    MergeMessages,
    is_pooled,
    results_apart,
    verify_unused,
)
from firnfleet.jobs.terminal.messages import name_some


def write_chains(
    root: zarr.Group,
    runs: Sequence[ListedRun],
    chains: Sequence[Chain],
    description: StudyDescription,
    executor: Executor,
    messages: MergeMessages,
) -> dict[str, Any]:
    """Write the groups of chains, and return their keys of the summary."""
    lengths, pieces = runs[0].run.lengths, pieces_of(chains)
    assert lengths
    by_run = ([chain.source for chain in chains if chain.listed is each] for each in runs)
    layout = layout_of_draws(list(filter(None, by_run)), description.variables, executor)
    _note_layout(layout, messages)
    arrays = merge_draws(root, pieces, layout.shapes, layout.variables, executor)
    if warmup := _warmup(pieces, len(chains), messages):
        merge_draws(root, warmup, layout.shapes, layout.variables, executor, warmup=True)
    used = {
        (source.store, part)
        for source, iterations, _ in (*pieces, *warmup)
        if isinstance(source, ChainInParts)
        for part in source.parts_with(iterations)
    }
    verify_unused(runs, used, executor)
    evaluations = _evaluations(runs, chains, messages)
    sparse = {name: labels_at(arrays[name].path).attributes.get("kept_every") for name in arrays}
    dense = {name: array for name, array in arrays.items() if not sparse[name]}
    monitored = {
        name: dense[name] for name in dense if name not in runs[0].run.manifest.unmonitored
    }
    columns = summarise(root, arrays, executor, _diagnostics(runs, chains, monitored, executor))
    write_probabilities(root, arrays, distributions_of(runs[0].run.job))
    coordinates = dict(layout.coordinates)
    if len(pieces) > len(chains):
        numbers = [piece.source.number for piece in pieces]
        coordinates[SOURCE_CHAIN] = Labelled(numbers, "1", "Chain before splitting", ("chain",))
    for name, group in root.groups():
        attach(group, coordinates, always=name == "posterior")
    if (every := next(filter(None, sparse.values()), 1)) != 1:
        names = ", ".join(name for name in arrays if name not in dense)
        messages.notes.append(f"Kept for one draw in {every}, and NaN between: {names}.")
    note_undefined(dense, columns, 0, messages)
    warn_of_infinite(arrays, columns, messages)

    judged = judge_chains(root, columns, lengths.until or StoppingRule(), runs, chains, messages)
    evidence = {chain.number: chain.source.evidence(chain.iterations.stop) for chain in chains}
    if populations := {number: record for number, record in evidence.items() if record}:
        messages.warnings += write_evidence(root, populations)
        in_a_row = [record["calls_in_a_row"] for record in populations.values()]
        if len(populations) < len(chains):
            which = ", ".join(map(str, populations))
            messages.notes.append(f"The evidence is from the populations alone: chain {which}.")
        elif None not in in_a_row:
            judged["calls_in_a_row"] = max(in_a_row)
    draws = len(pieces[0].iterations)
    return {"chains": len(pieces), "draws": draws, "evaluations": evaluations, **judged}


def _note_layout(layout: DrawLayout, messages: MergeMessages) -> None:
    messages.warnings += layout.warnings
    if names := [key.partition("/")[2] for key in layout.partial if key.startswith("sample_")]:
        messages.notes.append(
            f"Not in sample_stats, since some chains lack it: {', '.join(names)}."
        )
    if names := [key.partition("/")[2] for key in layout.partial if key.startswith("posterior")]:
        messages.warnings.append(
            f"Left out, since not all runs have it in one shape: {name_some(names)}."
        )


def _warmup(pieces: Sequence[Piece], chains: int, messages: MergeMessages) -> list[Piece]:
    """Return the warm-up of each chain of the result, if all have one of the same length."""
    lengths = {piece.source.warmup for piece in pieces}
    if lengths == {0}:
        return []
    if len(pieces) > chains or len(lengths) > 1:
        why = "chains were split" if len(pieces) > chains else "its length differs between chains"
        messages.notes.append(f"The warm-up is not in the result, since {why}.")
        return []
    return [piece._replace(iterations=range(piece.source.warmup)) for piece in pieces]


def _evaluations(
    runs: Sequence[ListedRun], chains: Sequence[Chain], messages: MergeMessages
) -> int | None:
    """Count the calls. A result knows only its total, which may overlap that of another source."""
    stops = [(c.source, c.iterations.stop) for c in chains if isinstance(c.source, ChainInParts)]
    counted = count_evaluations(stops, searches(runs))
    messages.warnings += counted.warnings
    apart = {run.path: run.summary.get("evaluations") for run in results_apart(runs)}
    giving = {chain.listed.run.path for chain in chains if isinstance(chain.listed.run, MergedRun)}
    totals: list[Any] = [counted.total, *map(apart.get, giving)]
    return None if None in totals else sum(totals)


def _diagnostics(
    runs: Sequence[ListedRun],
    chains: Sequence[Chain],
    arrays: Mapping[str, BlockedArray],
    executor: Executor,
) -> DiagnosticSettings:
    first, monitor = chains[0], runs[0].monitor
    if is_pooled(runs) and any(each.pieces > 1 or "particles" in each.settings for each in chains):
        known = diagnose_arrays(arrays, [chain.particles for chain in chains], executor)
        return DiagnosticSettings(arrays.keys(), known=known)
    particles = list(first.particles) if "particles" in first.settings else None
    as_judged = not is_pooled(runs) and len(chains) == runs[0].run.size
    is_whole = first.draws == range(len(first.draws))
    known = monitor.diagnostics_of(len(first.draws)) if monitor and as_judged and is_whole else {}
    return DiagnosticSettings(arrays.keys(), particles, known)
