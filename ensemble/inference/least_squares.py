"""The Laplace approximation of a nonlinear least-squares fit under a standard normal prior."""

from functools import partial
from typing import Protocol

import numpy as np

from firnfleet.ensemble.inference.laplace import Density, LaplaceApproximation
from firnfleet.ensemble.inference.mode_search import ModeNotFound, Quadratic, find_mode
from firnfleet.ensemble.inference.whitening import DenseWhitening
from firnfleet.ensemble.model.variables import Array

STAGES = ((8.0, 4.0), (4.0, 4.0), (2.0, 4.0), (1.0, 0.04))
"""The factor on every error in each stage of the search, and the tolerance that ends the stage."""

_DIFFERENCE = 1e-5


class LeastSquares(Density, Protocol):
    """A density whose logarithm is −(|x|² + |residuals(x)|²)/2."""

    def residuals(self, unknowns: Array) -> Array:
        """Return each misfit over its error, or NaN where the model has no answer."""


def approximate(density: LeastSquares, size: int) -> LaplaceApproximation:
    """Search from the prior's centre by Gauss-Newton steps, with differences for the Jacobian.

    The errors start inflated, so that the broad features of the data are matched first, and noise
    does not hold the search in a poor mode.
    """
    search, position = _Search(density), np.zeros(size)
    for inflation, tolerance in STAGES:
        position, whitening = find_mode(
            position,
            partial(search.log_density, inflation),
            partial(search.quadratic, inflation),
            tolerance,
        )
    return LaplaceApproximation(density, position, whitening)


class _Search:
    """Keeps the last Jacobian, since each stage starts where the one before it ended."""

    def __init__(self, density: LeastSquares) -> None:
        self._residuals = density.residuals
        self._position = self._slopes = np.zeros(0)

    def log_density(self, inflation: float, position: Array) -> float:
        residuals = self._residuals(position) / inflation
        return -float(position @ position + residuals @ residuals) / 2

    def quadratic(self, inflation: float, position: Array) -> Quadratic:
        residuals, identity = self._residuals(position), np.eye(position.size)
        if position is not self._position:
            moved = [self._residuals(position + _DIFFERENCE * each) for each in identity]
            self._position, self._slopes = position, (moved - residuals) / _DIFFERENCE
        if not np.isfinite(self._slopes).all():
            raise ModeNotFound("The search for the mode left the model's range.")
        slopes = self._slopes / inflation
        return Quadratic(
            self.log_density(inflation, position),
            -position - slopes @ residuals / inflation,
            DenseWhitening.from_precision(identity + slopes @ slopes.T),
        )
