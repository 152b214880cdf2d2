"""The warnings on chains that have not converged, or are stuck in different modes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.ensemble.inference.diagnostics import RARE, worst
from firnfleet.ensemble.inference.modes import Separation, longest_stay
from firnfleet.ensemble.inference.search.missing_mass import (
    LOG_WEIGHT,
    MissingMass,
    find_missing_mass,
)
from firnfleet.ensemble.merging.draws import Piece
from firnfleet.ensemble.merging.statistics import ColumnChecks
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.search import SAMPLE, finished_search, read_group
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.runs.chain_choice import Chain, pieces_of
from firnfleet.jobs.runs.merged_run import MergedRun
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages, results_apart
from firnfleet.jobs.terminal.messages import diagnostics_text, name_some

_NEGLIGIBLE = 10.0
"""A mode is negligible if its lp is below the best by this much, and by as many s.d. of lp."""
_STUCK = 25
"""A sampler that moves in most draws is stuck if it stays at one point for this many."""
_LACKING = "The chains agree, but have not converged"
_STOPPED_EARLY = (
    " They were stopped early, since the ESS has stopped growing and could not reach that within "
    "chains.max_draws. Start anew with another chains.sampler or more chains.particles, or give "
    "the model parameters that depend less on each other."
)


def judge_chains(
    root: zarr.Group,
    columns: ColumnChecks,
    rule: StoppingRule,
    runs: Sequence[ListedRun],
    chains: Sequence[Chain],
    messages: MergeMessages,
) -> dict[str, Any]:
    """Return the summary's keys on convergence, and add the warnings."""
    statistics: Any = root["sample_stats"]
    pieces, lp = pieces_of(chains), statistics["lp"][...]
    r_hat, ess = worst(columns.diagnostics)
    converged, warnings, run = rule.holds(r_hat, ess), messages.warnings, runs[0].run
    if not converged:
        advice = "" if columns.separations else " Run them for longer."
        if any(each.monitor and each.monitor.status and each.monitor.status.stuck for each in runs):
            advice = _STOPPED_EARLY
        elif all("particles" in chain.settings for chain in chains):
            advice = " If the populations differ, start anew with more chains.particles."
        warnings.append(
            f"The chains have not converged: {diagnostics_text(r_hat, ess)}, where at most "
            f"{rule.r_hat:g} and at least {rule.ess:g} are wanted.{advice}"
        )
    elif ess and (lack := _missing_mass(root, runs, chains, ess)):
        converged = False
        warnings.append(
            f"{_LACKING}: the search of the prior saw about "
            f"{100 * lack.share:.2g} % of the posterior with {lack.name} near {lack.near:.4g}, "
            "which their draws lack. Start anew with another chains.sampler, or explore that part "
            "with chains.start or narrower priors."
        )
    results = _results(runs, chains)
    if any(_LACKING in text for each in results for text in each.summary["warnings"]):
        converged = False  # a result has no search to test the draws against again
    samplers = {(each.settings["sampler"], each.settings["sampler_version"]) for each in chains}
    if not (one_lp := run.has_user_code or len(samplers) == 1):
        messages.notes.append("Samplers may define lp differently, so compare it only within one.")
    if columns.separations:
        widest = max(columns.separations, key=lambda each: each.gap)
        numbers = [piece.source.number for piece in pieces]
        warnings.extend(_mode_warnings(widest, numbers, lp if one_lp else None, run.has_user_code))
    if rare := [name for name, share in columns.least_defined.items() if share < RARE]:
        warnings.append(
            f"Defined in under {100 * RARE:.0f} % of the draws, so that the chains were not judged "
            f"on their values: {name_some(rare)}."
        )
    if count := int(sum(row.sum() for row in _statistic(root, pieces, "diverging").values())):
        warnings.append(
            f"{count} of {lp.size} draws ended in a divergence, so the sampler may have missed a "
            "narrow part of the posterior."
        )
    moving = [at for at, piece in enumerate(pieces) if "sample_stats/calls" in piece.source.shapes]
    if moving and (stay := longest_stay(lp[moving])) >= _STUCK:
        warnings.append(
            f"A chain stayed at one point for {stay} draws. The posterior has a part that the "
            "sampler seldom reaches and seldom leaves, or the likelihood is too noisy, so the "
            "tails are less sure than the ESS says. Compare the traces."
        )
    means = zip(pieces, lp.mean(axis=1).tolist(), strict=True)
    chain_lp = {str(piece.number): mean if math.isfinite(mean) else None for piece, mean in means}
    keys = {"max_r_hat": r_hat, "min_ess": ess, "converged": converged, "chain_lp": chain_lp}
    return keys | _search(runs)


def searches(runs: Sequence[ListedRun]) -> list[Record]:
    """Return the last record of each search of the prior. Runs with one seed have one search."""
    ends = ((each.offset, finished_search(each.run.store, each.records)) for each in runs)
    return list({offset: end[1] for offset, end in ends if end}.values())


def _results(runs: Sequence[ListedRun], chains: Sequence[Chain]) -> list[MergedRun]:
    """Return the results that gave a chain."""
    giving = (each.run for each in runs if any(chain.listed is each for chain in chains))
    return [run for run in giving if isinstance(run, MergedRun)]


def _statistic(root: zarr.Group, pieces: Sequence[Piece], name: str) -> dict[int, Array]:
    """Return one of `sample_stats` by the place of each piece that has it. Others may not."""
    if (key := f"sample_stats/{name}") in root:
        array: Any = root[key]
        return dict(enumerate(array[...]))
    return {
        place: np.concatenate([rows for _, rows in source.reader(iterations)({key: ()})])
        for place, (source, iterations, _) in enumerate(pieces)
        if key in source.shapes
    }


def _missing_mass(
    root: zarr.Group, runs: Sequence[ListedRun], chains: Sequence[Chain], ess: float
) -> MissingMass | None:
    """Test the chains of each run against that run's own search."""
    posterior: Any = root["posterior"]
    pieces = pieces_of(chains)
    weights = _statistic(root, pieces, LOG_WEIGHT)
    for each in runs:
        store, numbers = each.run.store, {chain.number for chain in chains if chain.listed is each}
        own = [place for place in weights if pieces[place].source.number in numbers]
        search = finished_search(store, each.records)
        if search and own and (sample := read_group(store, search[0], SAMPLE)):
            draws = {name: posterior[name][...][own] for name in sample.keys() - {LOG_WEIGHT}}
            draws[LOG_WEIGHT] = np.array([weights[place] for place in own])
            if lack := find_missing_mass(sample, draws, ess * (len(own) / len(pieces))):
                return lack
    return None


def _search(runs: Sequence[ListedRun]) -> dict[str, Any]:
    """Return the summary's `search`: the calls and climbs of all searches, and the most peaks."""
    outcomes = [record["outcome"] for record in searches(runs)]
    outcomes += filter(None, (each.summary.get("search") for each in results_apart(runs)))
    if not outcomes:
        return {}
    search = {key: sum(each[key] for each in outcomes) for key in ("calls", "climbs")}
    search["peaks"] = max(each["peaks"] for each in outcomes)
    return {"search": search | {"near_start": all(each["near_start"] for each in outcomes)}}


def _mode_warnings(
    apart: Separation, numbers: Sequence[int], lp: Array | None, takes_start: bool
) -> Iterator[str]:
    """Describe each group of chains, the densest first. A lower one may still hold more mass.

    `numbers` has the chain of each piece. `lp` is None if it cannot be compared between chains.
    """
    heights = np.zeros(len(numbers)) if lp is None else lp.mean(axis=1)
    groups = sorted(apart.groups, key=lambda group: -heights[group].max())
    places = [
        f"{apart.means[group].mean():.4g} in {_chains(sorted({numbers[at] for at in group}))}"
        + f" (lp {heights[group].mean():.1f})" * (lp is not None)
        for group in groups
    ]
    first = "" if lp is None else " The first has the highest density."
    means = (
        "chains.start = { NAME = VALUE }, or narrower priors" if takes_start else "narrower priors"
    )
    yield (
        f"The chains are stuck in different modes, or are still on their way to one: {apart.name} "
        f"is near {name_some(places)}.{first} The share of chains in a "
        "mode is not its probability, so do not rely on the pooled numbers. Explore each mode in a "
        f"new run with {means}."
    )
    if lp is None:
        return
    best = np.argmax(heights)
    floor = heights[best] - _NEGLIGIBLE * max(1.0, lp[best].std())
    lowest = [group for group in groups[1:] if heights[group].max() < floor]
    if stranded := sorted({numbers[place] for group in lowest for place in group}):
        yield (
            f"The density is far lower in {_chains(stranded)}. Look at the traces before you merge "
            f"with {' '.join(f'--drop-chain {number}' for number in stranded)}."
        )


def _chains(numbers: Sequence[int]) -> str:
    if len(numbers) > 8:
        return f"{len(numbers)} chains"
    return f"chain{'s' if numbers[1:] else ''} {', '.join(map(str, numbers))}"
