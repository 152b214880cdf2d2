"""The priors of all parameters together, as a map from one vector of standard normal scores."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.design.dirichlet import Dirichlet
from firnfleet.ensemble.design.distributions import Distribution, Periodic
from firnfleet.ensemble.design.vectors import CorrelatedNormal, element_of, text_options
from firnfleet.ensemble.model.variables import Array

_STEP = 1e-4  # of a score, for central differences


class JointPrior:
    """Maps a vector of `size` scores to parameters. `places` gives each parameter's indices."""

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        self.priors = priors
        self.places: dict[str, int | slice] = {}
        self.size = 0
        for name, prior in priors.items():
            start, self.size = self.size, self.size + math.prod(prior.shape)
            self.places[name] = slice(start, self.size) if prior.shape else start
        self._maps = [(name, priors[name].from_normal, at) for name, at in self.places.items()]
        self._texts = {name: text for name in priors if (text := text_options(priors[name]))}
        self._bounded = {
            name: prior
            for name, prior in priors.items()
            if isinstance(prior, CorrelatedNormal) and np.isfinite([prior.low, prior.high]).any()
        }

    def periodic_axes(self) -> tuple[int, ...]:
        """Return the indices of the scores of angles."""
        each = (element_of(p) for p in self.priors.values() for _ in range(math.prod(p.shape)))
        return tuple(axis for axis, prior in enumerate(each) if isinstance(prior, Periodic))

    def values_at(self, position: Array) -> dict[str, Any]:
        """Return the parameters at a vector of scores."""
        scores = position.tolist()
        return {
            name: from_normal(scores[at] if isinstance(at, int) else position[at])
            for name, from_normal, at in self._maps
        }

    def by_scores(self, position: Array, slopes: Array) -> Array:
        """Convert a gradient with respect to the parameters into one with respect to scores."""
        above, below = (self.values_at(position + step) for step in (_STEP, -_STEP))
        gradient = np.empty(self.size)
        for name, at in self.places.items():
            if isinstance(prior := self.priors[name], CorrelatedNormal):
                gradient[at] = slopes[at] @ prior.factor
            elif isinstance(prior, Dirichlet):
                steps = _STEP * np.eye(len(prior.alpha))
                ups, downs = (prior.from_normal(position[at] + s) for s in (steps, -steps))
                gradient[at] = (ups - downs) @ slopes[at] / (2 * _STEP)
            else:
                gradient[at] = slopes[at] * (above[name] - below[name]) / (2 * _STEP)
        return gradient

    def contains(self, values: Mapping[str, Any]) -> bool:
        """Say whether values from `values_at` lie within the bounds of the correlated priors."""
        return not self._bounded or all(
            prior.contains(values[name]) for name, prior in self._bounded.items()
        )

    def as_numbers(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters as chains store them, with each text as its option's index."""
        numbers = dict(values)
        for name, options in self._texts.items():
            text = values[name]
            numbers[name] = (
                options.index(text) if isinstance(text, str) else list(map(options.index, text))
            )
        return numbers
