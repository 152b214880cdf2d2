"""Whether a model fits its observations, and if not, where it misses them."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from firnfleet.ensemble.inference.inverse.error_models import LAPLACE
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.model.variables import Array

WORST_MISFIT, WORST_STRETCH = 1.5, 2.5
"""In allowed errors, root mean square: of all the values, and of `STRETCH` neighbours."""
STRETCH = 10
LEAST_TAIL = 0.001
"""The least chance of a larger χ² at which a model still fits."""


class Misfit(NamedTuple):
    """By how many stated errors (rms) a model misses, and which values. None means all."""

    size: float
    where: NDArray[np.bool_] | None


def find_misfit(
    observed: Observations, predicted: Array, worst: float = WORST_MISFIT
) -> Misfit | None:
    """Judge the fit of all the values, and then of each stretch of a series.

    Stretches are not judged where errors are correlated, or outliers are expected. A prediction
    that is NaN counts as a misfit.
    """
    if not (size := observed.misfit(predicted)) <= worst * observed.error_scale:
        return Misfit(size, None)
    seen, is_plain = observed.seen.copy(), observed.errors is not LAPLACE
    is_plain &= observed.whitener is None
    if seen.ndim > 1 or seen.sum() <= STRETCH or np.min(observed.counts) < 1 or not is_plain:
        return None
    squares = ((predicted - observed.values) / observed.sd)[seen] ** 2
    local = np.sqrt(sliding_window_view(squares, STRETCH).mean(axis=1))
    missed = local > WORST_STRETCH * worst / WORST_MISFIT * observed.error_scale
    if not missed.any():
        return None
    seen[seen] = np.convolve(missed, np.ones(STRETCH)) > 0
    return Misfit(float(local.max()), seen)


def tail_probability(
    observed: Observations, chi_squares: Array, weights: Array | None = None
) -> float:
    """Return the chance that the errors alone give a larger χ², averaged over draws."""
    tails = scipy.special.chdtrc(observed.total_count, chi_squares)
    return float(np.average(tails, weights=weights))
