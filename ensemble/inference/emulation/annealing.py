"""Sequential Monte Carlo on an emulator, whose density is cheap and takes many points at once.

Particles go from a mixture q to the density p, through q·(p/q)^β. As in `inference/tempering.py`,
there are two halves that never exchange a particle, and each moves by a fit to the other.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import effective_size, resample, squares
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.inference.proposals.mixture import ACCEPTANCE, Mixture
from firnfleet.ensemble.model.variables import Array

_KEPT_ESS = 0.6  # the share of the ESS that a step in β leaves
_MOST_STEPS = 60  # in β
_MOVES = 6  # in a sweep
_MIXED, _MOST_REPEATS = 0.25, 4  # the memory at which sweeps end, and how often they are repeated
_MOST_CLUSTERS = 24
_LLOYD_ITERATIONS = 4


class Sample(NamedTuple):
    """Draws in random order. Their `memory` is their correlation with where they were resampled."""

    draws: Array
    memory: float


class _Half:
    """Half of the particles, with log q and log p of each, and the step of their local moves."""

    def __init__(self, points: Array, log_densities: Callable[[Array], Array]) -> None:
        self._log_densities, self._step = log_densities, 0.7
        self.points, self._logs = points, log_densities(points)

    @property
    def log_ratios(self) -> Array:
        return self._logs[:, 1] - self._logs[:, 0]

    def reweigh(self, rise: float, rng: np.random.Generator) -> None:
        kept = resample(rise * self.log_ratios, rng)
        self.points, self._logs = self.points[kept], self._logs[kept]

    def sweep(self, mixture: Mixture, beta: float, rng: np.random.Generator) -> None:
        """Make Metropolis moves: by turns, Crank-Nicolson steps and independent draws."""
        count, here = len(self.points), mixture.locate(self.points)
        for move in range(_MOVES):
            local = None if move % 2 else mixture.propose(here, self._step, rng)
            proposed = local.positions if local else mixture.draw(count, rng)
            there, logs = mixture.locate(proposed), self._log_densities(proposed)
            gains = (logs - self._logs) @ [1 - beta, beta] + here.log_density - there.log_density
            accepted = -rng.exponential(size=count) < gains
            for old, new in zip(
                (self.points, self._logs, *here), (proposed, logs, *there), strict=True
            ):
                old[accepted] = new[accepted]
            if local:
                change = math.exp(accepted[local.tuned].mean() - ACCEPTANCE)
                self._step = min(1.0, self._step * change)


def anneal(
    log_density: Callable[[Array], Array],
    wide: Gaussian,
    modes: Sequence[Gaussian],
    count: int,
    sweeps: int,
    clustered: bool,
    rng: np.random.Generator,
) -> Sample:
    """Return `count` draws of a density, after so many `sweeps` at β = 1, or more to mix them.

    They start from `wide`. Proposals come from that, from known `modes` that the particles might
    lose and, if `clustered`, from clusters of the other half's particles.
    """
    start = Mixture([wide.transport])
    fixed = start.joined(Mixture([mode.transport for mode in modes])) if modes else start

    def log_densities(points: Array) -> Array:
        return np.column_stack([start.locate(points).log_density, log_density(points)])

    halves = [_Half(start.draw((count + 1) // 2, rng), log_densities) for _ in range(2)]

    def sweep(beta: float) -> None:
        for own, other in (halves, halves[::-1]):
            own.sweep(_clusters(other.points, fixed, rng) if clustered else fixed, beta, rng)

    beta = 0.0
    for steps_left in reversed(range(_MOST_STEPS)):
        rise = _gentle_rise(halves, 1 - beta) if steps_left else 1 - beta
        for half in halves:
            half.reweigh(rise, rng)
        if rise == 1 - beta:
            break
        sweep(beta := beta + rise)
    origins = np.vstack([half.points for half in halves])
    for _ in range(_MOST_REPEATS):
        for _ in range(sweeps):
            sweep(1.0)
        draws = np.vstack([half.points for half in halves])
        if (memory := _memory(origins, draws)) < _MIXED:
            break
    return Sample(rng.permutation(draws)[:count], memory)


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


def _gentle_rise(halves: Sequence[_Half], most: float) -> float:
    """Return the greatest rise in β, to within a fifth, that keeps enough of each half's ESS."""
    rise = most
    for half in halves:
        ratios = half.log_ratios
        while rise > 1e-300 and effective_size(rise * ratios) < _KEPT_ESS * len(ratios):
            rise *= 0.8
    return rise


def _clusters(points: Array, fixed: Mixture, rng: np.random.Generator) -> Mixture:
    """Return a mixture of k-means clusters, coarse and fine, which follows ridges and modes."""
    count, size = points.shape
    parts, shares = [Gaussian.fitted(points)], [float(count)]
    for members in (40 * size, 6 * size):
        clusters = max(2, min(_MOST_CLUSTERS, count // members))
        labels = _k_means(points, clusters, rng)
        for label in np.unique(labels):
            group = points[labels == label]
            if len(np.unique(group[:, 0])) > size + 2:
                parts.append(Gaussian.fitted(group))
                shares.append(len(group))
    weights = np.append(0.9 * np.divide(shares, sum(shares)), 0.1 * fixed.weights)
    return Mixture([part.transport for part in parts] + fixed.modes, weights)


def _k_means(points: Array, clusters: int, rng: np.random.Generator) -> Array:
    centres = points[rng.choice(len(points), clusters, replace=False)]
    for _ in range(_LLOYD_ITERATIONS):
        labels = (squares(centres) - 2 * points @ centres.T).argmin(axis=1)
        members = labels == np.unique(labels)[:, None]
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return labels
