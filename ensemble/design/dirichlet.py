"""The Dirichlet distribution, of a vector of shares that sum to 1."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from firnfleet.ensemble.design.distributions import Distribution, normal_scores
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True, eq=False)
class Dirichlet(Distribution):
    """Share i takes a part Beta(αᵢ, Σⱼ₌ᵢ₊₁ αⱼ) of what the earlier ones leave.

    The last takes the rest, so its score has no effect.
    """

    alpha: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.alpha.shape

    def quantile(self, fraction: Array) -> Array:
        return self.from_normal(normal_scores(fraction))

    def from_normal(self, score: Any) -> Array:
        """Map scores along the last axis to shares. Small parts and rests keep their digits."""
        scores, (own, later) = (score + np.zeros(self.shape))[..., :-1], self._betas
        taken = scipy.special.betaincinv(own, later, scipy.special.ndtr(scores))
        left = scipy.special.betaincinv(later, own, scipy.special.ndtr(-scores))
        taken, left = np.where(scores < 0, [taken, 1 - taken], [1 - left, left])
        ones = np.ones((*scores.shape[:-1], 1))
        shares = np.append(taken, ones, axis=-1) * np.append(ones, left.cumprod(axis=-1), axis=-1)
        return shares.clip(sys.float_info.min)

    def to_normal(self, value: Any) -> Array:
        shares = np.broadcast_to(np.array(value, float), self.shape)
        if shares.min() <= 0 or abs(shares.sum() - 1) > 0.02:  # they may be written as 0.33
            return np.full(self.shape, np.nan)
        taken = (shares / shares[::-1].cumsum()[::-1])[:-1]
        return np.append(scipy.special.ndtri(scipy.special.betainc(*self._betas, taken)), 0)

    def marginals(self, score: float) -> Array:
        """Return each share's own quantile, which is that of Beta(αᵢ, Σα − αᵢ)."""
        others = self.alpha.sum() - self.alpha
        return scipy.special.betaincinv(self.alpha, others, scipy.special.ndtr(score))

    @property
    def _betas(self) -> tuple[Array, Array]:
        return self.alpha[:-1], self.alpha[::-1].cumsum()[-2::-1]
