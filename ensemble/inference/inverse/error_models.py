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


GAUSSIAN = ErrorModel(_gaussian, _gaussian, np.ones_like)
LAPLACE = ErrorModel(_laplace, _rounded_laplace, _rounded_laplace_weights)
ERROR_MODELS = {"gaussian": GAUSSIAN, "laplace": LAPLACE}


def scaled_gaussian(count: float) -> ErrorModel:
    """Return Gaussian errors that grow where the model misses N = `count` observations.

    With Q the sum of the squared residuals, the errors are multiplied by the s ≥ 1 that maximises
    the likelihood s^(−N) exp(−Q/2s²). Up to Q = N that leaves the Gaussian as it is. Beyond, the
    likelihood goes as Q^(−N/2), which also remains when s is integrated out under the prior 1/s.
    """

    def variance(residuals: Array) -> float:
        return max(float(np.vdot(residuals, residuals)) / count, 1.0)

    def penalty(residuals: Array) -> tuple[float, Array]:
        slopes = residuals / (square := variance(residuals))
        return (float(np.vdot(slopes, residuals)) + count * math.log(square)) / 2, slopes

    return ErrorModel(penalty, penalty, lambda each: np.full_like(each, 1 / variance(each)))
