"""The inverse problem of smooth histories, where each observation depends on one time alone.

The precision of their posterior is banded, so all work is linear in the number of times.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import block_diag

from firnfleet.ensemble.design.distributions import Continuous
from firnfleet.ensemble.inference.inverse.gaussian_process import Process, independent_histories
from firnfleet.ensemble.inference.inverse.mode_search import Quadratic
from firnfleet.ensemble.inference.inverse.problem import (
    ForwardModel,
    InverseProblem,
    finite_or_zero_density,
)
from firnfleet.ensemble.inference.inverse.unknowns import Values
from firnfleet.ensemble.inference.inverse.whitening import BandedWhitening
from firnfleet.ensemble.model.variables import Array


class Histories:
    """Gaussian processes on the same times, and `scalars` that hold at all times.

    A position holds the interleaved histories, and then a standard normal score for each scalar
    and for each of the prior's trends.
    """

    def __init__(self, processes: Mapping[str, Process], scalars: Mapping[str, Continuous]) -> None:
        self.names, self.scalars = tuple(processes), scalars
        self.prior = independent_histories(list(processes.values()))
        self.centre = np.append(self.prior.mean, np.zeros(len(scalars) + self.prior.basis.shape[1]))

    def split(self, position: Array) -> tuple[Array, Array]:
        """Return views of the histories, along (history, time), and of the scores."""
        count = self.prior.mean.size
        return position[:count].reshape(-1, len(self.names)).T, position[count:]

    def values(self, position: Array) -> Values:
        histories, scores = self.split(position)
        scalars = zip(self.scalars.items(), scores, strict=False)
        values = {name: prior.from_normal(score) for (name, prior), score in scalars}
        return dict(zip(self.names, histories, strict=True)) | values

    def coefficients(self, position: Array) -> dict[str, float]:
        """Return the coefficient of each of the prior's trends."""
        return self.prior.coefficients(self.split(position)[1][len(self.scalars) :])

    def log_prior(self, position: Array) -> tuple[float, Array]:
        prior, count = self.prior, self.prior.mean.size
        scores, first_trend = position[count:], count + len(self.scalars)
        departure = position[:count] - prior.mean - prior.basis @ position[first_trend:]
        pull = prior.precision @ departure
        gradient = -np.concatenate([pull, scores])
        gradient[first_trend:] += pull @ prior.basis
        return -float(departure @ pull + scores @ scores) / 2, gradient

    @cached_property
    def precision(self) -> tuple[Array, Array, Array]:
        """The prior's band, its border with the trends, and its corner for all the scores."""
        border, corner = self.prior.trend_precision()
        band = np.asfortranarray(self.prior.precision_band())
        return band, border, block_diag(np.eye(len(self.scalars)), corner)


class LocalModel(ForwardModel, Protocol):
    """A model whose prediction at each time depends on the histories at no other."""

    def slopes(self, values: Values) -> tuple[Values, Array]:
        """Return the predictions, and their derivatives along (series, history or scalar, time)."""


L = TypeVar("L", bound=LocalModel)


class HistoryProblem(InverseProblem[Histories, L]):
    """Each kind of observations is a series along the histories' times."""

    def gradient(self, position: Array) -> tuple[float, Array]:
        return self.gradient_from(position, *self.linearise(position))

    def quadratic(self, position: Array, inflation: float) -> Quadratic:
        residuals, jacobian = self.linearise(position)
        misfit, slopes = self.misfit(residuals, smooth=True)
        log_prior, gradient = self.unknowns.log_prior(position)
        return Quadratic(
            finite_or_zero_density(log_prior - misfit / inflation**2),
            gradient - self.pull_back(np.array(slopes), jacobian) / inflation**2,
            self.whitening(jacobian, np.array(self._precisions(residuals)) / inflation**2),
        )

    def linearise(self, position: Array) -> tuple[Array, Array]:
        """Return the residuals, and their Jacobian along (series, history or score, time)."""
        unknowns = self.unknowns
        predicted, jacobian = self.model.slopes(unknowns.values(position))
        jacobian = jacobian * self._weights
        for index, prior in enumerate(unknowns.scalars.values()):
            score = position[unknowns.prior.mean.size + index]
            jacobian[:, len(unknowns.names) + index] *= prior.slope(score)
        return np.array(self._residuals_of(predicted)), jacobian

    def gradient_from(
        self, position: Array, residuals: Array, jacobian: Array
    ) -> tuple[float, Array]:
        """Return the log density and its gradient, from what `linearise` gave."""
        misfit, slopes = self.misfit(residuals)
        log_prior, gradient = self.unknowns.log_prior(position)
        gradient -= self.pull_back(np.array(slopes), jacobian)
        return finite_or_zero_density(log_prior - misfit), gradient

    def pull_back(self, slopes: Array, jacobian: Array) -> Array:
        """Turn a gradient with respect to the residuals into one with respect to the position."""
        count, end = len(self.unknowns.names), self.unknowns.prior.mean.size
        by_time = np.einsum("st,sut->tu", slopes, jacobian)
        gradient = np.zeros(self.size)
        gradient[:end] = by_time[:, :count].ravel()
        if scalars := len(self.unknowns.scalars):
            gradient[end : end + scalars] = by_time[:, count:].sum(axis=0)
        return gradient

    def whitening(self, jacobian: Array, precisions: Array) -> BandedWhitening:
        """Factor the prior's precision plus that of residuals with these slopes and precisions."""
        curvature = np.einsum("st,sut,svt->tuv", precisions, jacobian, jacobian)
        count, scalars = len(self.unknowns.names), len(self.unknowns.scalars)
        band, border, corner = self.unknowns.precision
        band = band.copy(order="F")
        for column in range(count):
            band[-1 - column :, column::count] += curvature[:, : column + 1, column].T
        if scalars:
            with_scalars = curvature[:, :count, count:].reshape(-1, scalars)
            border, corner = np.hstack([with_scalars, border]), corner.copy()
            corner[:scalars, :scalars] += curvature[:, count:, count:].sum(axis=0)
        return BandedWhitening.from_precision(band, border, corner)

    @cached_property
    def _weights(self) -> Array:
        return np.array([each.weights for each in self.observations.values()])[:, None]
