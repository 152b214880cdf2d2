"""Distributions of vector parameters. Each element takes one fraction or score."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.design.distributions import Choice, Distribution, normal_scores
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class Vector(Distribution):
    """`size` independent draws of `element`."""

    element: Distribution
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def quantile(self, fraction: Array) -> NDArray[Any]:
        return self.element.quantile(fraction)

    def draw(self, fraction: Array) -> NDArray[Any]:
        return self.element.draw(fraction)

    def from_normal(self, score: Any) -> NDArray[Any]:
        return np.array([self.element.from_normal(each) for each in _listed(score, self.size)])

    def to_normal(self, value: Any) -> Array:
        return np.array([self.element.to_normal(each) for each in _listed(value, self.size)])


@dataclass(frozen=True, eq=False)
class CorrelatedNormal(Distribution):
    """A Gaussian vector of covariance `factor` `factor`ᵀ, with each element from `low` to `high`.

    No smooth map keeps such a vector within bounds. So `from_normal` knows nothing of them, and a
    chain must reject what `contains` does not; `quantile` draws again until it is within them.
    """

    mean: Array
    factor: Array
    low: float = -np.inf
    high: float = np.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def contains(self, values: Array) -> Any:
        """Say, of each vector, whether it lies within the bounds."""
        return ((values > self.low) & (values < self.high)).all(axis=-1)

    def quantile(self, fraction: Array) -> Array:
        values = self.from_normal(normal_scores(fraction))
        for row in np.flatnonzero(~self.contains(values)):
            # The point alone seeds its replacement, which thus stays independent of the rest.
            digest = hashlib.blake2b(fraction[row].tobytes(), digest_size=16).digest()
            rng = np.random.default_rng(int.from_bytes(digest))
            while not self.contains(values[row]):
                values[row] = self.from_normal(rng.standard_normal(self.shape))
        return values

    def from_normal(self, score: Any) -> Array:
        """Map scores along the last axis to values.

        A matrix product is avoided, since its rounding would depend on the number of vectors.
        """
        scores = np.asarray(score, dtype=float)
        if scores.ndim < 2:
            return self.mean + (self.factor * scores).sum(axis=-1)
        return self.mean + np.stack([(scores * row).sum(axis=-1) for row in self.factor], axis=-1)

    def to_normal(self, value: Any) -> Array:
        values = np.array(_listed(value, len(self.mean)), dtype=float)
        scores = np.linalg.solve(self.factor, values - self.mean)
        return np.where(self.contains(values), scores, np.nan)


def element_of(prior: Distribution) -> Distribution:
    """Return the distribution of each element of a `Vector`, and any other as it is."""
    return prior.element if isinstance(prior, Vector) else prior


def text_options(prior: Distribution) -> list[str] | None:
    """Return the options of a choice among texts, or of a vector of such."""
    element = element_of(prior)
    if isinstance(element, Choice) and isinstance(element.options[0], str):
        return list(element.options)
    return None


def _listed(values: Any, size: int) -> list[Any]:
    if isinstance(values, np.ndarray) and values.shape == (size,):
        return values.tolist()
    return np.broadcast_to(values, size).tolist()
