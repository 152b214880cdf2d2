"""Independent priors within bounds, for samplers that move in the parameters' own units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from firnfleet.ensemble.design.distributions import (
    Distribution,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
)
from firnfleet.ensemble.design.truncated import Truncated
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array

NORMAL_CUT = 8.0
"""A normal or lognormal prior is cut off at this many standard deviations."""


class BoundedPrior(NamedTuple):
    """For each unknown x, a density from `low` to `high`.

    It is x^(−power) exp(−½ precision (x − mean)² − ½ log_precision ln² x).
    """

    low: Array
    high: Array
    mean: Array
    precision: Array
    power: Array
    log_precision: Array

    @classmethod
    def between(
        cls,
        low: ArrayLike,
        high: ArrayLike,
        size: int,
        *,
        mean: float = 0.0,
        precision: float = 0.0,
        power: float = 0.0,
        log_precision: float = 0.0,
    ) -> BoundedPrior:
        """Return the prior of `size` unknowns, which is uniform by default."""
        terms = low, high, mean, precision, power, log_precision
        return cls(*(np.full(size, each, float) for each in terms))

    @classmethod
    def of(cls, distribution: Distribution, size: int, key: str) -> BoundedPrior:
        """Give each of `size` unknowns the distribution. An error names the job's `key`."""
        match distribution.whole if isinstance(distribution, Truncated) else distribution:
            case Uniform(low, high):
                return cls.between(low, high, size)
            case LogUniform(low, high):
                return cls.between(low, high, size, power=1.0)
            case Normal(mean, sd):
                terms = {"mean": mean, "precision": sd**-2}
            case LogNormal(mu, sigma):
                terms = {"power": 1 - mu / sigma**2, "log_precision": sigma**-2}
            case _:
                raise InputError(
                    f"{key}: these chains take a uniform, loguniform, normal or lognormal prior, "
                    "with or without bounds. A [sweep] takes any."
                )
        low, high = map(distribution.from_normal, (-NORMAL_CUT, NORMAL_CUT))
        return cls.between(low, high, size, **terms)

    @classmethod
    def joined(cls, priors: Sequence[BoundedPrior]) -> BoundedPrior:
        """Return the prior of all their unknowns, in order."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*priors, strict=True)))

    def cut_to(self, least: ArrayLike, most: ArrayLike) -> BoundedPrior:
        return self._replace(low=np.maximum(self.low, least), high=np.minimum(self.high, most))

    def contains(self, position: Array) -> bool:
        return bool(((position >= self.low) & (position <= self.high)).all())

    def gradient(self, position: Array) -> tuple[float, Array]:
        """Return the log density inside the bounds, and its gradient."""
        offset = position - self.mean
        gradient = -self.precision * offset
        log_density = float(gradient @ offset) / 2
        if np.count_nonzero(self.power) or np.count_nonzero(self.log_precision):
            positive = np.where((self.power != 0) | (self.log_precision != 0), position, 1.0)
            logarithm = np.log(positive)
            log_density -= ((self.power + self.log_precision * logarithm / 2) * logarithm).sum()
            gradient -= (self.power + self.log_precision * logarithm) / positive
        return log_density, gradient
