"""Where a chain starts within bounds: the best of several Gauss-Newton fits from scattered points.

A density may have false modes that are far too deep for a chain to climb out of. Each chain
searches on its own, so R-hat still shows if they disagree.

The fits maximise the log density plus the logarithm of the distance to each bound. That barrier
puts them among the typical draws, whereas the mode itself may lie on dozens of bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array

FITS = 8
MOST_ITERATIONS = 60
CLOSE_ENOUGH = 0.1
"""A fit ends when a step gains less than this in log density."""
MOST_DAMPING = 1e15
"""A fit also ends when not even a step that is damped so much gains anything."""


@dataclass(frozen=True)
class BoundedSearch:
    """A search from `low` to `high`, which are finite, around a `guess` strictly between them.

    `gradient` returns the log density and its gradient, and `curvature` a positive semi-definite
    estimate of minus its Hessian. `groups` numbers the unknowns from 0 along an axis on which
    distant ones hardly interact, so that one fit can be joined to another between two groups.
    """

    low: Array
    high: Array
    guess: Array
    groups: NDArray[np.int64]
    log_density: Callable[[Array], float]
    gradient: Callable[[Array], tuple[float, Array]]
    curvature: Callable[[Array], Array]

    def scattered(self, rng: np.random.Generator, fraction: float) -> Array:
        """Move the guess by a `fraction` of the way to a random point."""
        return self.guess + fraction * (rng.uniform(self.low, self.high) - self.guess)

    def best_fit(self, rng: np.random.Generator) -> Array:
        """Fit from ever further afield, keeping the better part of each new fit."""
        first, *fractions = np.linspace(0.3, 0.9, FITS)
        best = self.fit(self.scattered(rng, first))
        for fraction in fractions:
            best = self.splice(best, self.fit(self.scattered(rng, fraction)))
        return self.fit(best)

    def fit(self, position: Array) -> Array:
        """Descend by Levenberg-Marquardt steps, damped most where a bound is near."""
        damping, cost = 10.0, self._cost(position)
        for _ in range(MOST_ITERATIONS if math.isfinite(cost) else 0):
            from_low, from_high = 1 / (position - self.low), 1 / (self.high - position)
            # In units of `scale`, the barrier's curvature is 1 along every axis.
            scale = 1 / np.hypot(from_low, from_high)
            gradient = scale * (self.gradient(position)[1] + from_low - from_high)
            eigenvalues, axes = np.linalg.eigh(self.curvature(position) * np.outer(scale, scale))
            while True:
                trial = position + scale * (axes @ (gradient @ axes / (eigenvalues + 1 + damping)))
                if (trial_cost := self._cost(trial)) < cost:
                    break
                if (damping := damping * 4) > MOST_DAMPING:
                    return position
            gain, position, cost, damping = cost - trial_cost, trial, trial_cost, damping / 5
            if gain < CLOSE_ENOUGH:
                break
        return position

    def splice(self, one: Array, other: Array) -> Array:
        """Return the best point that follows either fit up to some group, and then the other."""
        spliced = [
            np.where(self.groups < cut, head, tail)
            for cut in range(self.groups.max() + 1)
            for head, tail in ((one, other), (other, one))
        ]
        return min(spliced, key=self._cost)

    def _cost(self, position: Array) -> float:
        room = (position - self.low) * (self.high - position)
        cost = -self.log_density(position) - np.log(room).sum() if room.min() > 0 else math.inf
        return cost if math.isfinite(cost) else math.inf
