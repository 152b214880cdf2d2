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
from firnfleet.ensemble.merging.statistics import ColumnChecks
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.search import SAMPLE, finished_search, read_group
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.runs.selection import ListedRun
from firnfleet.jobs.terminal.messages import diagnostics_text, name_some

_NEGLIGIBLE = 10.0
"""A mode is negligible if its lp is below the best by this much, and by as many s.d. of lp."""
_STUCK = 25
"""A sampler that moves in most draws is stuck if it stays at one point for this many."""
_STOPPED_EARLY = (
    " They were stopped early, since the ESS has stopped growing and could not reach that within "
    "chains.max_draws. Start anew with another chains.sampler or more chains.particles, or give "
    "the model parameters that depend less on each other."
)


def judge_chains(
    root: zarr.Group, columns: ColumnChecks, rule: StoppingRule, runs: Sequence[ListedRun]
) -> tuple[dict[str, Any], list[str]]:
    """Return the summary's keys on convergence, and the warnings."""
    statistics: Any = root["sample_stats"]
    numbers, lp = statistics["chain"][...].tolist(), statistics["lp"][...]
    r_hat, ess = worst(columns.diagnostics)
    converged, warnings, run = rule.holds(r_hat, ess), [], runs[0].run
    if not converged:
        advice = "" if columns.separations else " Run them for longer."
        if any(each.monitor and each.monitor.status and each.monitor.status.stuck for each in runs):
            advice = _STOPPED_EARLY
        elif "particles" in run.job["chains"]:
            advice = " If the populations differ, start anew with more chains.particles."
        warnings.append(
            f"The chains have not converged: {diagnostics_text(r_hat, ess)}, where at most "
            f"{rule.r_hat:g} and at least {rule.ess:g} are wanted.{advice}"
        )
    elif ess and (lack := _missing_mass(root, runs, ess)):
        converged = False
        warnings.append(
            f"The chains agree, but have not converged: the search of the prior saw about "
            f"{100 * lack.share:.2g} % of the posterior with {lack.name} near {lack.near:.4g}, "
            "which their draws lack. Start anew with another chains.sampler, or explore that part "
            "with chains.start or narrower priors."
        )
    if columns.separations:
        widest = max(columns.separations, key=lambda each: each.gap)
        warnings.extend(_mode_warnings(widest, numbers, lp, run.has_user_code))
    if rare := [name for name, share in columns.least_defined.items() if share < RARE]:
        warnings.append(
            f"Defined in under {100 * RARE:.0f} % of the draws, so that the chains were not judged "
            f"on their values: {name_some(rare)}."
        )
    if "diverging" in statistics and (count := int(statistics["diverging"][...].sum())):
        warnings.append(
            f"{count} of {lp.size} draws ended in a divergence, so the sampler may have missed a "
            "narrow part of the posterior."
        )
    if "calls" in statistics and (stay := longest_stay(lp)) >= _STUCK:
        warnings.append(
            f"A chain stayed at one point for {stay} draws. The posterior has a part that the "
            "sampler seldom reaches and seldom leaves, or the likelihood is too noisy, so the "
            "tails are less sure than the ESS says. Compare the traces."
        )
    means = zip(numbers, lp.mean(axis=1).tolist(), strict=True)
    chain_lp = {str(number): mean if math.isfinite(mean) else None for number, mean in means}
    keys = {"max_r_hat": r_hat, "min_ess": ess, "converged": converged, "chain_lp": chain_lp}
    return keys | _search(runs), warnings


def searches(runs: Sequence[ListedRun]) -> list[Record]:
    """Return the last record of each search of the prior. Runs with one seed have one search."""
    ends = ((each.offset, finished_search(each.run.store, each.records)) for each in runs)
    return list({offset: end[1] for offset, end in ends if end}.values())


def _missing_mass(root: zarr.Group, runs: Sequence[ListedRun], ess: float) -> MissingMass | None:
    """Test the chains of each run against that run's own search."""
    statistics: Any = root["sample_stats"]
    posterior: Any = root["posterior"]
    numbers = statistics["chain"][...]
    for each in runs:
        store = each.run.store
        own = (numbers >= each.offset) & (numbers < each.offset + each.run.size)
        search = finished_search(store, each.records)
        if search and own.any() and (sample := read_group(store, search[0], SAMPLE)):
            draws = {n: (statistics if n == LOG_WEIGHT else posterior)[n][...][own] for n in sample}
            if lack := find_missing_mass(sample, draws, ess * own.mean()):
                return lack
    return None


def _search(runs: Sequence[ListedRun]) -> dict[str, Any]:
    """Return the summary's `search`: the calls and climbs of all searches, and the most peaks."""
    if not (outcomes := [record["outcome"] for record in searches(runs)]):
        return {}
    search = {key: sum(each[key] for each in outcomes) for key in ("calls", "climbs")}
    search["peaks"] = max(each["peaks"] for each in outcomes)
    return {"search": search | {"near_start": all(each["near_start"] for each in outcomes)}}


def _mode_warnings(
    apart: Separation, numbers: Sequence[int], lp: Array, takes_start: bool
) -> Iterator[str]:
    """Describe each group of chains, the densest first. A lower one may still hold more mass."""
    heights = lp.mean(axis=1)
    groups = sorted(apart.groups, key=lambda group: -heights[group].max())
    places = [
        f"{apart.means[group].mean():.4g} in {_chains([numbers[place] for place in group])} "
        f"(lp {heights[group].mean():.1f})"
        for group in groups
    ]
    means = (
        "chains.start = { NAME = VALUE }, or narrower priors" if takes_start else "narrower priors"
    )
    yield (
        f"The chains are stuck in different modes, or are still on their way to one: {apart.name} "
        f"is near {name_some(places)}. The first has the highest density. The share of chains in a "
        "mode is not its probability, so do not rely on the pooled numbers. Explore each mode in a "
        f"new run with {means}."
    )
    best = np.argmax(heights)
    floor = heights[best] - _NEGLIGIBLE * max(1.0, lp[best].std())
    lowest = [group for group in groups[1:] if heights[group].max() < floor]
    if stranded := sorted(numbers[place] for group in lowest for place in group):
        yield (
            f"The density is far lower in {_chains(stranded)}. Look at the traces before you merge "
            f"with {' '.join(f'--drop-chain {number}' for number in stranded)}."
        )


def _chains(numbers: Sequence[int]) -> str:
    if len(numbers) > 8:
        return f"{len(numbers)} chains"
    return f"chain{'s' if numbers[1:] else ''} {', '.join(map(str, numbers))}"
