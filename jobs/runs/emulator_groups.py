"""Writing the result of the emulator: all its calls, and those of them that are the draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.emulation.rounds import Outcome
from firnfleet.ensemble.merging.blocks import BlockedArray, RowWriter, block_rows
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.members import SweepSource, merge_members
from firnfleet.ensemble.merging.statistics import summarise
from firnfleet.ensemble.merging.writer import (
    attach,
    create_blocked,
    dims_in,
    folder_of,
    labels_at,
    mark_dates,
    put,
)
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.ensemble.storage.parts import MEMBERS, cover
from firnfleet.ensemble.storage.rounds import current_round
from firnfleet.jobs.runs.column_notes import note_undefined, warn_of_infinite
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages, verify_unused
from firnfleet.jobs.runs.work import emulation_of
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.own.observed import ObservedFunction
from firnfleet.jobs.terminal.verdict import APPROXIMATE

_STAND_IN = "The draws are only the latest calls, unweighted."


def write_emulated(
    root: zarr.Group,
    runs: Sequence[ListedRun],
    description: StudyDescription,
    study: Study[Any] | None,
    executor: Executor,
    messages: MergeMessages,
) -> dict[str, Any]:
    """Write `calls`, `posterior` and their like, and return their keys of the summary."""
    run, records = runs[0].run, runs[0].records
    if not any(cover(records, MEMBERS)):
        raise InputError("No call has finished yet, so there is nothing to merge.")
    sources = [SweepSource(run.store, records)]
    merged = merge_members(root, sources, description.variables, executor)
    verify_unused(runs, merged.used, executor)
    calls: Any = root["members"]
    numbers, latest = calls["member"][...], current_round(run.store, records)
    usable = calls["status"][...] == "ok"
    outcome, lp = None, np.full(len(numbers), np.nan)
    if isinstance(study, ObservedFunction) and numbers[-1] < (stop := latest.calls.stop):
        emulation, stored = emulation_of(run, study)
        points, residuals = stored.points(stop), stored.residuals(records, stop)
        lp = _log_density(points, residuals)[numbers]
        usable = np.isfinite(lp)
        if latest.ends_run(records):
            outcome = emulation.conclude(stored.round(latest.part)[0], points, residuals)
    if not latest.ends_run(records):
        messages.unfinished(f"The run is unfinished, in round {latest.part.stop}. {_STAND_IN}")
    if unusable := int((~usable).sum()):
        error = f" The first failed with: {merged.counts.first_error}" * bool(merged.counts.failed)
        messages.warnings.append(
            f"{unusable} of {len(usable)} calls failed or gave NaN. They have no weight, so the "
            f"posterior leaves such points out.{error}"
        )
    if not usable.any():
        raise InputError(f"There are no draws to merge. {messages.warnings[-1]}")
    if not (outcome and len(outcome.draws)):
        ran = np.flatnonzero(usable)[-max(latest.calls.length, 1) :]
        outcome = Outcome(ran, 0.0, (*(outcome.doubts if outcome else ()), _STAND_IN))
    if messages.complete:
        messages.warnings += [f"The posterior is {APPROXIMATE}. {each}" for each in outcome.doubts]
    messages.warnings += merged.warnings
    messages.notes += merged.notes

    draws = np.sort(outcome.draws)
    arrays = _write_draws(root, draws, numbers[draws], lp[draws])
    numeric = {name: arrays[name] for name in merged.numeric}
    folder_of(calls).rename(folder_of(root) / "calls")
    columns = summarise(root, numeric, executor)
    note_undefined(numeric, columns, 0, messages)
    warn_of_infinite(numeric, columns, messages)
    for name, group in root.groups():
        attach(group, merged.coordinates, always=name == "posterior")
    return {
        "chains": 1,
        "draws": len(draws),
        "budget": run.budget,
        "evaluations": len(numbers),
        "calls_in_a_row": latest.part.stop,
        "max_r_hat": None,
        "min_ess": outcome.ess,
        "converged": not outcome.doubts,
    }


def _log_density(points: Array, residuals: Array) -> Array:
    with np.errstate(over="ignore"):
        return -0.5 * (np.square(points).sum(axis=1) + np.square(residuals).sum(axis=1))


def _write_draws(
    root: zarr.Group, rows: NDArray[np.intp], numbers: NDArray[np.intp], lp: Array
) -> dict[str, BlockedArray]:
    """Copy these ascending rows of `members` into `posterior`, as one chain."""
    calls: Any = root["members"]
    names = [n for n, dims in dims_in(calls).items() if dims[:1] == ("member",)]
    names = sorted({*names} - {"member", "status", "error"})
    beside = " ".join(filter(names.__contains__, calls.attrs.get("coordinates", "").split()))
    posterior = root.create_group("posterior", attributes={"coordinates": beside} if beside else {})
    statistics = root.create_group("sample_stats")
    for group in (posterior, statistics):
        put(group, "chain", Labelled([0], "1", "Chain", ("chain",)))
        put(group, "draw", Labelled(np.arange(len(rows)), "1", "Draw", ("draw",)))
    dims = ("chain", "draw")
    put(statistics, "lp", Labelled(lp[None], "1", "Log posterior density, up to a constant", dims))
    put(statistics, "call", Labelled(numbers[None], "1", "The draw's member in calls", dims))

    block, leading = block_rows(calls[n].shape[1:] for n in names), {"chain": 1, "draw": len(rows)}
    arrays = {}
    for name in names:
        source, variable = calls[name], labels_at(folder_of(calls) / name)
        variable = replace(variable, dims=variable.dims[1:])
        arrays[name] = create_blocked(
            posterior, name, variable, leading, source.shape[1:], source.dtype, block
        )
        writer = RowWriter(arrays[name], outer=(0,))
        for start in range(0, len(rows), block):
            writer.append(source.oindex[rows[start : start + block]])
    mark_dates(arrays.values())
    return arrays
