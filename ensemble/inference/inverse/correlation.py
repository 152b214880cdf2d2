"""How many independent observations correlated values are worth, from the residuals of a fit."""

from dataclasses import replace

import numpy as np
from scipy.signal import correlate

from firnfleet.ensemble.inference.inverse.error_models import ERROR_MODELS
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.model.variables import Array

SIGNIFICANT = 2.0
"""A correlation is taken for chance until it is so many standard errors above 0."""
ABSORBED = 1.5
"""The errors' correlation over that of the residuals, as a fit absorbs their slowest part."""
SMALL_RESIDUALS = 0.5
"""Residuals below this fraction of the stated errors show that those are too large."""


def with_correlation(observed: Observations, predicted: Array) -> Observations:
    """Lower the counts of a series, or of rows of series, to what their residuals are worth.

    `predicted` is a best fit. Independent errors are returned as they are, and the rows count
    as one each at least. Scaled errors are held at their size in this fit: with fewer observations
    than unknowns, they would grow without end.
    """
    residuals = np.atleast_2d((predicted - observed.values) / (observed.sd * observed.error_scale))
    if not (variance := np.nanmean(residuals**2)):
        return observed
    redundancy = 1 + ABSORBED * (values_alike(residuals) - 1)
    redundancy *= min(variance / SMALL_RESIDUALS**2, 1)
    redundancy = min(redundancy, observed.seen.sum() / len(residuals))
    # Rounding keeps processors that differ in the last digits of the fit on one likelihood.
    worth = float(f"{1 / redundancy:.2g}")
    if worth >= np.max(observed.counts):
        return observed
    counts = np.minimum(observed.counts, worth)
    if observed.errors in ERROR_MODELS.values():
        return replace(observed, counts=counts)
    scale = round(observed.fitted_scale(predicted), 2)
    return Observations(observed.values, observed.sd, scale, counts)


def values_alike(residuals: Array) -> float:
    """Return how many values err as one, along and across rows with NaN in gaps."""
    along, sums = _correlation_length(residuals), np.nansum(residuals, axis=0)
    across = float(np.sum(sums**2) / np.nansum(residuals**2))
    if across < 1 + SIGNIFICANT * np.sqrt(max(along, 2) / len(sums)):
        return along
    return across * max(along, _correlation_length(sums[None]))


def _correlation_length(residuals: Array) -> float:
    """Return the integrated autocorrelation along rows with NaN in gaps, in values.

    It is 1 + 2 Σ ρₖ over the first lags that are significant.
    """
    rows = [row[np.isfinite(row)] for row in residuals]
    sums = np.zeros(residuals.shape[1] + 1)
    for row in filter(len, rows):
        sums[: len(row)] += correlate(row, row)[len(row) - 1 :]
    correlations = sums[1:] / sums[0]
    lags = np.argmax(correlations < SIGNIFICANT / np.sqrt(sum(map(len, rows))))
    return float(1 + 2 * correlations[:lags].sum())
