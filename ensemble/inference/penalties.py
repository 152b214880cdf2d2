"""Distributions of errors, as penalties on residuals that are given in standard deviations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.model.variables import Array

Penalty = Callable[[Array], tuple[float, Array]]
"""From residuals to minus their log likelihood, less a constant, and its gradient."""

_ROUNDING = 0.7
"""δ: over how many s.d. the corner of a Laplace error is rounded, in the search for the mode."""


class ErrorModel(NamedTuple):
    """A distribution of errors with a variance of 1."""

    penalty: Penalty
    smooth_penalty: Penalty
    """What a search for the mode minimises: the penalty with any corner rounded."""
    weights: Callable[[Array], Array]
    """Each residual's weight in reweighted least squares: the smooth penalty's slope over it."""


def _gaussian(residuals: Array) -> tuple[float, Array]:
    return float(np.vdot(residuals, residuals)) / 2, residuals


def _laplace(residuals: Array) -> tuple[float, Array]:
    return math.sqrt(2) * float(np.abs(residuals).sum()), math.sqrt(2) * np.sign(residuals)


def _rounded_laplace(residuals: Array) -> tuple[float, Array]:
    weights = _rounded_laplace_weights(residuals)
    return float(np.sum(2 / weights)), weights * residuals


def _rounded_laplace_weights(residuals: Array) -> Array:
    """Return the slope over r of √2 √(r² + δ²). At r = 0 it is 2, a Laplace error's information."""
    return math.sqrt(2) / np.hypot(residuals, _ROUNDING)


ERROR_MODELS = {
    "gaussian": ErrorModel(_gaussian, _gaussian, np.ones_like),
    "laplace": ErrorModel(_laplace, _rounded_laplace, _rounded_laplace_weights),
}
