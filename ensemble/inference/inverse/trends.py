"""Known shapes that are added to a history's prior mean, each times a fitted coefficient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from firnfleet.ensemble.model.variables import Array


class Trend(NamedTuple):
    """A shape along time, or a constant, and the normal prior of its coefficient."""

    shape: Array | float
    mean: float
    sd: float


@dataclass(frozen=True)
class Trends:
    """The trends of one history. Their coefficients are `mean` + `root` @ standard normal scores.

    `shapes` lie along (time, trend).
    """

    names: tuple[str, ...]
    shapes: Array
    mean: Array
    root: Array

    @classmethod
    def independent(cls, trends: Mapping[str, Trend], times: int) -> Self:
        """Join trends whose coefficients are independent. Each s.d. is above 0."""
        shapes = np.reshape([np.broadcast_to(t.shape, times) for t in trends.values()], (-1, times))
        mean, sd = np.reshape([(t.mean, t.sd) for t in trends.values()], (-1, 2)).T
        return cls(tuple(trends), shapes.T, mean, np.diag(sd))

    def given(self, weights: Mapping[str, float], value: float, sd: float) -> Self:
        """Condition on a measurement, `value` ± `sd`, of a weighted sum of the coefficients."""
        row = np.array([weights[name] for name in self.names])
        covariance = self.root @ self.root.T
        gain = covariance @ row / (row @ covariance @ row + sd**2)
        return replace(
            self,
            mean=self.mean + gain * (value - row @ self.mean),
            root=np.linalg.cholesky(covariance - np.outer(gain, row @ covariance)),
        )

    def coefficients(self, scores: Array) -> dict[str, float]:
        return dict(zip(self.names, self.mean + self.root @ scores, strict=True))
