"""Truncation of any continuous distribution to bounds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from firnfleet.ensemble.design.distributions import Continuous, Range, normal_scores
from firnfleet.ensemble.model.variables import Array

_LOG_NEGLIGIBLE = math.log(1e-6)


def cut(whole: Continuous, low: float, high: float) -> Continuous:
    """Truncate a distribution to the range from `low` to `high`, which must hold probability."""
    low, high = max(low, whole.support[0]), min(high, whole.support[1])
    if (low, high) == whole.support:
        return whole
    if isinstance(whole, Range):
        return type(whole)(low, high)
    return Truncated(whole.whole if isinstance(whole, Truncated) else whole, low, high)


def log_probability(whole: Continuous, low: float, high: float) -> float:
    """Return the logarithm of the probability from `low` to `high`."""
    return _log_between(whole.to_normal(low), whole.to_normal(high))


@dataclass(frozen=True)
class Truncated(Continuous):
    """`whole`, given that it lies from `low` to `high`.

    With a and b the bounds' normal scores under `whole`, the score z here is the score s there:
    Φ(s) = Φ(a) Φ(−z) + Φ(b) Φ(z). The smaller of Φ(s) and Φ(−s) is summed in logarithms, which
    stays accurate however far into a tail the bounds lie. Where the cut changes that sum by less
    than a millionth of itself, the value is that of `whole` to the bit, so that a limit which no
    member comes near changes no result.
    """

    whole: Continuous
    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def quantile(self, fraction: Array) -> Array:
        scores = normal_scores(fraction)
        values = np.array(self.whole.quantile(fraction))
        moved = ~self._is_untouched(scipy.special.log_ndtr(scores), scipy.special.log_ndtr(-scores))
        values[moved] = [self.from_normal(score) for score in scores[moved].tolist()]
        return values

    def from_normal(self, score: float) -> float:
        below, above = float(scipy.special.log_ndtr(score)), float(scipy.special.log_ndtr(-score))
        if not self._is_untouched(below, above):
            below_low, below_high, above_low, above_high = self._log_tails
            lower = _log_sum(below_low + above, below_high + below)
            upper = _log_sum(above_low + above, above_high + below)
            score = float(
                scipy.special.ndtri_exp(lower) if lower < upper else -scipy.special.ndtri_exp(upper)
            )
        return self._inside(self.whole.from_normal(score))

    def to_normal(self, value: float) -> float:
        below = log_probability(self.whole, self.low, value)
        above = log_probability(self.whole, value, self.high)
        score = float(scipy.special.ndtri_exp(min(below, above) - _log_sum(below, above)))
        return score if below < above else -score

    def log_density(self, value: float) -> float:
        return self.whole.log_density(value) - log_probability(self.whole, self.low, self.high)

    def _is_untouched(self, below: Any, above: Any) -> Any:
        below_low, _, _, above_high = self._log_tails
        return (below_low < below + _LOG_NEGLIGIBLE) & (above_high < above + _LOG_NEGLIGIBLE)

    @cached_property
    def _log_tails(self) -> list[float]:
        """The logarithms of Φ(a), Φ(b), Φ(−a) and Φ(−b)."""
        a, b = self.whole.to_normal(self.low), self.whole.to_normal(self.high)
        return scipy.special.log_ndtr([a, b, -a, -b]).tolist()


def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


def _log_between(a: float, b: float) -> float:
    """Return ln(Φ(b) − Φ(a)), or −inf if that is not positive."""
    smaller, larger = scipy.special.log_ndtr([-b, -a] if a > 0 else [a, b]).tolist()
    return larger + math.log(-math.expm1(smaller - larger)) if smaller < larger else -math.inf
