"""The inverse problem of unknowns that lie within bounds, where a mode often lies on many."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from firnfleet.ensemble.inference.inverse.bounded_prior import BoundedPrior
from firnfleet.ensemble.inference.inverse.bounded_search import BoundedSearch
from firnfleet.ensemble.inference.inverse.problem import A, AdjointProblem
from firnfleet.ensemble.inference.inverse.unknowns import Values
from firnfleet.ensemble.model.variables import Array

_DIFFERENCE = 1e-7
"""The step of a finite difference, as a fraction of the prior's width."""


class Bounded:
    """Arrays with independent priors. A position holds their elements in their own units."""

    def __init__(self, priors: Mapping[str, BoundedPrior], guesses: Values) -> None:
        self.prior = prior = BoundedPrior.joined(list(priors.values()))
        ends = np.cumsum([0, *(each.low.size for each in priors.values())])
        self.slices = {name: slice(*at) for name, at in zip(priors, pairwise(ends), strict=True)}
        self.precision = prior.precision
        margin = (prior.high - prior.low) / 50  # a search cannot leave a bound
        self.centre = self._joined(guesses).clip(prior.low + margin, prior.high - margin)

    def values(self, position: Array) -> Values:
        return {name: position[own] for name, own in self.slices.items()}

    def log_prior(self, position: Array) -> tuple[float, Array]:
        return self.prior.gradient(position)

    def pull_back(self, position: Array, by_values: Values) -> Array:
        return self._joined(by_values)

    def differences(self, position: Array) -> Array:
        low, high = self.prior.low, self.prior.high
        return np.where(2 * position > low + high, -1, 1) * _DIFFERENCE * (high - low)

    def _joined(self, values: Values) -> Array:
        return np.concatenate([values[name] for name in self.slices])


class BoundedProblem(AdjointProblem[Bounded, A]):
    """Elements of the arrays that lie far apart along their index should hardly interact."""

    def log_density(self, position: Array) -> float:
        inside = self.unknowns.prior.contains(position)
        return super().log_density(position) if inside else -math.inf

    def bounded_search(self) -> BoundedSearch:
        """Return the search for a start among the typical draws."""
        unknowns = self.unknowns
        indices = [np.arange(own.stop - own.start) for own in unknowns.slices.values()]
        return BoundedSearch(
            low=unknowns.prior.low,
            high=unknowns.prior.high,
            guess=unknowns.centre,
            groups=np.concatenate(indices),
            log_density=self.log_density,
            gradient=self.gradient,
            curvature=self.curvature,
        )

    def first_fit(self) -> Array:
        """Return the best of several fits, from starts that are the same in every process."""
        return self.bounded_search().best_fit(np.random.default_rng(0))
