"""A test for mass that the search of the prior saw, and that the draws lack.

The search's sample is from a known density g, and the draws should be from the posterior p. With
w = p/g, the sample weighted by min(w, t) and the draws weighted by min(1, t/w) then both follow
min(p, t g). Both weights are bounded, so the two can be compared however poor g is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.model.variables import Array

LOG_WEIGHT = "search_log_weight"
"""The name of ln w among a sampler's statistics."""

_CAPPED = 30  # the sample's greatest weights, which are cut to t
_STANDARD_ERRORS, _LEAST_MASS = 4.0, 0.005
_TAILS = (0, 0.01, 0.05, 0.25)


class MissingMass(NamedTuple):
    """The draws lack at least about this `share` of the posterior, with `name` `near` a value."""

    name: str
    near: float
    share: float


def find_missing_mass(
    sample: Mapping[str, Array], draws: Mapping[str, Array], ess: float
) -> MissingMass | None:
    """Compare each quantity in the tails and the middle of its draws, and return the worst lack.

    Both mappings have `LOG_WEIGHT` and the sample's quantities: the one along its points, and the
    other along (chain, draw). `ess` is the draws' effective number.
    """
    draws = {name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in sample}
    logs = sample[LOG_WEIGHT]
    if np.isfinite(logs).sum() < 2 * _CAPPED:
        return None
    cap = np.sort(logs)[-_CAPPED]
    theirs = np.exp(np.minimum(logs - cap, 0))
    ours = np.exp(np.clip(cap - draws[LOG_WEIGHT], -300, 0))
    overlap, theirs, ours = ours.mean(), theirs / theirs.sum(), ours / ours.sum()
    effective = min(ess / len(ours), 1) / (ours @ ours)
    worst = None
    for name in sorted(sample.keys() - {LOG_WEIGHT}):
        seen, drawn = (each[name].reshape(len(each[name]), -1).T for each in (sample, draws))
        for index, (values, own) in enumerate(zip(seen, drawn, strict=True)):
            for low, high in _ranges(own):
                inside = (values > low) & (values < high)
                expected, found = theirs @ inside, ours @ ((own > low) & (own < high))
                variance = (theirs**2) @ (inside - expected) ** 2
                variance += max(found * (1 - found), 1 / effective) / effective
                excess = expected - found - _STANDARD_ERRORS * np.sqrt(variance)
                ratio = overlap / max(1 - expected, 1 / _CAPPED)
                share = 1 - 1 / (1 + ratio * max(expected - found, 0))
                if ratio * excess > _LEAST_MASS and (not worst or share > worst.share):
                    label = f"{name}[{index}]" if sample[name].ndim > 1 else name
                    near = np.average(values[inside], weights=theirs[inside])
                    worst = MissingMass(label, float(near), float(share))
    return worst


def _ranges(draws: Array) -> list[tuple[float, float]]:
    lows, highs = np.quantile(draws, [_TAILS, np.subtract(1, _TAILS)])
    tails = [(-np.inf, low) for low in lows] + [(high, np.inf) for high in highs]
    return [*tails, (lows[-1], highs[-1])]
