"""Distributions of parameters, which are sampled in a sweep and are the priors of chains.

A design uses `quantile`, which maps the unit interval to values. A sampler uses `from_normal`,
which maps a standard normal variable (a score) to values, so that it moves in a space without
bounds.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array

_EPSILON = sys.float_info.epsilon
_TINY = sys.float_info.min
_LARGEST_EXPONENT = 709.0


class Distribution(ABC):
    """The distribution of one parameter."""

    @abstractmethod
    def quantile(self, fraction: Array) -> NDArray[Any]:
        """Return the values below which these fractions lie. They are finite at 0 and 1 too."""

    @abstractmethod
    def from_normal(self, score: Any) -> Any:
        """Return the value at the same quantile as the standard normal `score`."""

    @abstractmethod
    def to_normal(self, value: Any) -> Any:
        """Undo `from_normal`. The score is not finite for a value that cannot be drawn."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value, and of the fractions or scores that give it."""
        return ()

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The ends of a continuous distribution of one number, if both are finite."""
        return None

    def draw(self, fraction: Array) -> NDArray[Any]:
        """Return the quantiles, kept strictly inside the support of a continuous distribution."""
        return self.quantile(fraction)

    def interval(self, tail: float = 0.0) -> tuple[Any, Any]:
        """Return the finite range that leaves out the probability `tail` at each end."""
        if self.bounds and not tail:
            return self.bounds
        low, high = self.quantile(np.array([tail, 1 - tail])).tolist()
        return low, high

    def extremes(self) -> list[Any]:
        """Return the values that a model must cope with: a range's ends, or else the median."""
        return [self.from_normal(0)]


class Continuous(Distribution):
    """A distribution of one number, with a density. `from_normal` stays inside its `support`."""

    @property
    def support(self) -> tuple[float, float]:
        """The ends, which may be infinite."""
        return -math.inf, math.inf

    @property
    def bounds(self) -> tuple[float, float] | None:
        return self.support if all(map(math.isfinite, self.support)) else None

    def draw(self, fraction: Array) -> Array:
        return np.clip(self.quantile(fraction), *self._innermost)

    @abstractmethod
    def log_density(self, value: float) -> float:
        """Return the logarithm of the density at a value inside the support."""

    def slope(self, score: float) -> float:
        """Return the derivative of `from_normal`: the score's density over the value's."""
        return float(np.exp(_log_normal_density(score) - self.log_density(self.from_normal(score))))

    def _inside(self, value: float) -> float:
        least, greatest = self._innermost
        return least if value < least else greatest if value > greatest else value

    @cached_property
    def _innermost(self) -> tuple[float, float]:
        """The floats just inside the ends. Next to zero, they still have a finite reciprocal."""
        low, high = self.support
        return (
            math.nextafter(low, high) if low else _TINY,
            math.nextafter(high, low) if high else -_TINY,
        )


@dataclass(frozen=True)
class Range(Continuous):
    """A distribution that is given by its ends."""

    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def extremes(self) -> list[Any]:
        return [self.low, self.high]


class Uniform(Range):
    """Equal density from `low` to `high`."""

    def quantile(self, fraction: Array) -> Array:
        return self.low + (self.high - self.low) * fraction

    def from_normal(self, score: float) -> float:
        return self._inside(self.low + (self.high - self.low) * float(scipy.special.ndtr(score)))

    def to_normal(self, value: float) -> float:
        return _score(value - self.low, self.high - value)

    def log_density(self, value: float) -> float:
        return -math.log(self.high - self.low)


class Periodic(Uniform):
    """An angle, for which `high` is the same as `low`."""


class LogUniform(Range):
    """Equal density in the logarithm, from `low` to `high`."""

    def quantile(self, fraction: Array) -> Array:
        return np.clip(self.low * (self.high / self.low) ** fraction, self.low, self.high)

    def from_normal(self, score: float) -> float:
        return self._inside(self.low * math.pow(self.high / self.low, scipy.special.ndtr(score)))

    def to_normal(self, value: float) -> float:
        if value <= self.low:
            return -math.inf
        return _score(math.log(value / self.low), math.log(self.high) - math.log(value))

    def log_density(self, value: float) -> float:
        return -math.log(value * math.log(self.high / self.low))


@dataclass(frozen=True)
class Normal(Continuous):
    """A Gaussian of the given mean and standard deviation."""

    mean: float
    sd: float

    def quantile(self, fraction: Array) -> Array:
        return self.mean + self.sd * normal_scores(fraction)

    def from_normal(self, score: float) -> float:
        return self.mean + self.sd * float(score)

    def to_normal(self, value: float) -> float:
        return (value - self.mean) / self.sd

    def log_density(self, value: float) -> float:
        return _log_normal_density(self.to_normal(value)) - math.log(self.sd)


@dataclass(frozen=True)
class LogNormal(Continuous):
    """A number whose natural logarithm has the mean `mu` and the standard deviation `sigma`."""

    mu: float
    sigma: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def quantile(self, fraction: Array) -> Array:
        return np.exp(np.minimum(self.mu + self.sigma * normal_scores(fraction), _LARGEST_EXPONENT))

    def from_normal(self, score: float) -> float:
        return self._inside(math.exp(min(self.mu + self.sigma * score, _LARGEST_EXPONENT)))

    def to_normal(self, value: float) -> float:
        return (math.log(value) - self.mu) / self.sigma if value > 0 else -math.inf

    def log_density(self, value: float) -> float:
        return _log_normal_density(self.to_normal(value)) - math.log(self.sigma) - math.log(value)


@dataclass(frozen=True)
class Choice(Distribution):
    """One of `options`, each as likely as the others."""

    options: Sequence[Any]

    def quantile(self, fraction: Array) -> NDArray[Any]:
        return exact_array(self.options)[self._places(fraction)]

    def from_normal(self, score: float) -> Any:
        count = len(self.options)
        return self.options[min(int(scipy.special.ndtr(score) * count), count - 1)]

    def to_normal(self, value: Any) -> float:
        """Return the median of the scores that give this option."""
        if value not in self.options:
            return math.nan
        return float(scipy.special.ndtri((self.options.index(value) + 0.5) / len(self.options)))

    def interval(self, tail: float = 0.0) -> tuple[Any, Any]:
        """Return the least and the greatest option. No option counts as a tail."""
        return min(self.extremes()), max(self.extremes())

    def extremes(self) -> list[Any]:
        """Return the values that a model must cope with: every option."""
        return list(self.options)

    def _places(self, fraction: Array) -> NDArray[np.int64]:
        count = len(self.options)
        return np.minimum((fraction * count).astype(np.int64), count - 1)


class Integers(Choice):
    """A choice whose `options` are a `range`, which may be too long to list."""

    def quantile(self, fraction: Array) -> NDArray[np.int64]:
        return self.options[0] + self._places(fraction)

    def to_normal(self, value: Any) -> float:
        whole = isinstance(value, int | float | np.number) and float(value).is_integer()
        return super().to_normal(int(value)) if whole else math.nan

    def extremes(self) -> list[Any]:
        return [self.options[0], self.options[-1]]


def normal_scores(fraction: Array) -> Array:
    """Return the standard normal's quantiles, which are limited to ±8.1."""
    return scipy.special.ndtri(np.clip(fraction, _EPSILON, 1 - _EPSILON))


def _log_normal_density(score: float) -> float:
    return -(score * score + math.log(math.tau)) / 2


def _score(below: float, above: float) -> float:
    """Return the normal score whose lower and upper tails have probabilities in this ratio."""
    smaller = max(0.0, min(below, above))
    score = float(scipy.special.ndtri(smaller and smaller / (below + above)))
    return score if below < above else -score


def exact_array(values: Sequence[Any]) -> NDArray[Any]:
    """Return values as an array, of objects if no NumPy type holds them without rounding."""
    array = np.array(values)
    is_rounded = array.dtype.kind == "f" and array.tolist() != list(values)
    return np.array(values, dtype=object) if is_rounded else array
