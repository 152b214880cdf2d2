"""Measured values with their errors, and the residuals of a prediction of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.inference.inverse.error_models import GAUSSIAN, ErrorModel, scaled_gaussian
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class Observations:
    """One kind of data. `values` has NaN in its gaps, and `sd` is their stated error."""

    values: Array
    sd: Array | float
    error_scale: float = 1.0
    """The error that the fit allows, over the stated one."""
    counts: Array | float = 1.0
    """How many independent observations each value is worth. See `effective_counts`."""
    errors: ErrorModel = GAUSSIAN
    whitener: Any = None
    """For a series with correlated errors: a matrix, dense or sparse, that makes errors of one s.d.
    independent. It has a row for each value that is not a gap."""

    @classmethod
    def with_covariance(cls, values: Array, covariance: Array, error_scale: float) -> Observations:
        """Return a series whose Gaussian errors have any covariance."""
        sd, seen = np.sqrt(covariance.diagonal()), ~np.isnan(values)
        factor = np.linalg.cholesky((covariance / np.outer(sd, sd))[np.ix_(seen, seen)])
        whitener = np.linalg.solve(factor, np.eye(seen.size)[seen])
        return cls(values, sd, error_scale, whitener=whitener)

    @cached_property
    def weights(self) -> Array:
        """The factors that turn differences into residuals, which are 0 in the gaps."""
        weights = np.sqrt(self.counts) / (self.error_scale * self.sd)
        return np.where(self.seen, weights, 0)

    @cached_property
    def seen(self) -> NDArray[np.bool_]:
        """Which of the values are not gaps."""
        return ~np.isnan(self.values)

    @property
    def total_count(self) -> float:
        """How many independent observations all the values are worth."""
        return float(np.sum(self.seen * self.counts))

    def with_scaled_errors(self) -> Observations:
        """Return these observations with Gaussian errors that grow where the model misses them."""
        return replace(self, errors=scaled_gaussian(self.total_count))

    def residuals(self, predicted: Array) -> Array:
        """Return predicted less observed, weighted so that each counts as one independent error."""
        residuals = np.where(self.seen, predicted - self.values, 0) * self.weights
        return residuals if self.whitener is None else (self.whitener @ residuals.T).T

    def pull_back(self, by_residuals: Array) -> Array:
        """Turn a gradient with respect to the residuals into one with respect to the prediction."""
        if self.whitener is not None:
            by_residuals = self.whitener.T @ by_residuals
        return by_residuals * self.weights

    def fitted_scale(self, predicted: Array) -> float:
        """Return the factor on the stated error at this prediction, for Gaussian errors."""
        return self.error_scale * float(
            self.errors.weights(self.residuals(predicted)).max() ** -0.5
        )

    def misfit(self, predicted: Array) -> float:
        """Return the root mean square of predicted less observed, in independent stated errors."""
        errors = np.where(self.seen, predicted - self.values, 0) / self.sd
        errors = errors[self.seen] if self.whitener is None else self.whitener @ errors
        return float(np.sqrt(np.mean(errors**2)))


def effective_counts(times: Array, timescale: float) -> Array:
    """Return 1 / Σⱼ exp(−|tᵢ − tⱼ|/ℓ) at each of the ascending `times`, with ℓ the `timescale`.

    Independent errors that count for so little say as much about a slow change as errors with that
    correlation do.
    """
    scaled = (times - times[0]) / timescale
    before = np.logaddexp.accumulate(scaled) - scaled
    after = np.logaddexp.accumulate(-scaled[::-1])[::-1] + scaled
    return 1 / (np.exp(before) + np.exp(after) - 1)
