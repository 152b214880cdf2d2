"""Sequential Monte Carlo on an emulator, whose density is cheap and takes many points at once.

Particles go from a start q to the density p, through q·(p/q)^β. As in `inference/tempering.py`,
there are two halves that never exchange a particle, and each may move by a fit to the other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import effective_size, resample
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.inference.emulation.moves import Moves
from firnfleet.ensemble.model.variables import Array

_KEPT_ESS = 0.6  # the share of the ESS that a step in β leaves
_MOST_STEPS = 60  # in β
_MIXED, _MOST_REPEATS = 0.25, 4  # the memory at which sweeps end, and how often they are repeated


class Sample(NamedTuple):
    """Draws in random order. Their `memory` is their correlation with where they were resampled."""

    draws: Array
    memory: float


def anneal(moves: Moves, count: int, sweeps: int, rng: np.random.Generator) -> Sample:
    """Return `count` draws, after so many `sweeps` at β = 1, or more if they are slow to mix."""
    halves = [moves.start((count + 1) // 2, rng) for _ in range(2)]

    def sweep(beta: float) -> None:
        for own in range(2):
            halves[own] = moves.sweep(halves[own], halves[1 - own], beta, rng)

    beta = 0.0
    for steps_left in reversed(range(_MOST_STEPS)):
        ratios = [moves.log_densities(half) @ [-1, 1] for half in halves]
        rise = _gentle_rise(ratios, 1 - beta) if steps_left else 1 - beta
        for own in range(2):
            halves[own] = halves[own][resample(rise * ratios[own], rng)]
        if rise == 1 - beta:
            break
        sweep(beta := beta + rise)
    origins = np.vstack(halves)
    for _ in range(_MOST_REPEATS):
        for _ in range(sweeps):
            sweep(1.0)
        if (memory := _memory(origins, np.vstack(halves))) < _MIXED:
            break
    return Sample(rng.permutation(np.vstack(halves))[:count], memory)


def thinned(draws: Array, count: int, rng: np.random.Generator) -> Array:
    """Halve the draws down to `count`, keeping their means and variances as well as may be.

    Of each pair, the one that better balances those before it is kept. A coin then chooses between
    that half and the other, so that every draw has the same chance.
    """
    while len(draws) >= 2 * count:
        scores = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
        moments = np.hstack([scores, scores**2 / 2])
        excess, kept, coin = np.zeros(moments.shape[1]), [], rng.integers(2)
        for pair in range(0, len(draws) - 1, 2):
            gap = moments[pair] - moments[pair + 1]
            second = int(excess @ gap > 0)
            excess += -gap if second else gap
            kept.append(pair + (second ^ coin))
        draws = draws[kept]
    return draws[:count]


def _memory(origins: Array, draws: Array) -> float:
    """Return the greatest correlation of a whitened coordinate with its origins."""
    before, after = map(Gaussian.fitted(draws).whiten, (origins, draws))
    spread = np.maximum(before.var(axis=0) + after.var(axis=0), 1e-300)
    return float(1 - (((after - before) ** 2).mean(axis=0) / spread).min())


def _gentle_rise(log_ratios: Sequence[Array], most: float) -> float:
    """Return the greatest rise in β, to within a fifth, that keeps enough of each half's ESS."""
    rise = most
    for half in log_ratios:
        while rise > 1e-300 and effective_size(rise * half) < _KEPT_ESS * len(half):
            rise *= 0.8
    return rise
