"""The posterior of smooth histories, where each observation depends on one time alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from firnfleet.ensemble.design.distributions import Continuous
from firnfleet.ensemble.inference.gaussian_process import HistoryPrior
from firnfleet.ensemble.inference.laplace import LaplaceApproximation
from firnfleet.ensemble.inference.mode_search import Quadratic, find_mode
from firnfleet.ensemble.inference.penalties import ErrorModel, Penalty
from firnfleet.ensemble.inference.whitening import BandedWhitening
from firnfleet.ensemble.model.variables import Array

Linearise = Callable[[Array], tuple[Array, Array]]


class HistoryDensity(ABC):
    """The posterior density of a vector of unknowns. A subclass gives `residuals` and `slopes`.

    The vector holds the prior's interleaved histories, and then a standard normal score for each
    of the `scalars`, which are parameters that hold at all times, and for each of the prior's
    trends. All work is linear in the times.
    """

    def __init__(
        self, prior: HistoryPrior, scalars: Mapping[str, Continuous], errors: ErrorModel
    ) -> None:
        self.prior = prior
        self.scalars = scalars
        self.errors = errors
        self.size = prior.mean.size + len(scalars) + prior.basis.shape[1]

    @abstractmethod
    def residuals(self, histories: Array, parameters: Mapping[str, float]) -> Array:
        """Return predicted less observed over its s.d., along (series, time); 0 in gaps.

        `histories` lie along (history, time). A residual must depend on the histories at no other
        time than its own.
        """

    @abstractmethod
    def slopes(self, histories: Array, parameters: Mapping[str, float]) -> tuple[Array, Array]:
        """Return the residuals, and a new array of their derivatives.

        It lies along (series, history or parameter, time).
        """

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """Return views of the histories, along (history, time), and of the scores."""
        count = self.prior.mean.size
        return unknowns[:count].reshape(-1, self.prior.histories).T, unknowns[count:]

    def parameters_at(self, scores: Array) -> dict[str, float]:
        """Return the value of each scalar."""
        pairs = zip(self.scalars.items(), scores[: len(self.scalars)], strict=True)
        return {name: prior.from_normal(score) for (name, prior), score in pairs}

    def coefficients_at(self, scores: Array) -> dict[str, float]:
        """Return the coefficient of each of the prior's trends."""
        return self.prior.coefficients(scores[len(self.scalars) :])

    def log_density(self, unknowns: Array) -> float:
        """Return the log posterior density, up to a constant."""
        return self._log_density(unknowns, self.errors.penalty)

    def gradient(self, unknowns: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        return self.gradient_from(unknowns, *self.linearise(unknowns), self.errors.penalty)

    def approximate(self, linearise: Linearise | None = None) -> LaplaceApproximation:
        """Climb from the prior's mean to the mode, by Gauss-Newton steps.

        `linearise` stands in for the method of that name during the climb.
        """
        mode, whitening = find_mode(
            np.append(self.prior.mean, np.zeros(self.size - self.prior.mean.size)),
            lambda unknowns: self._log_density(unknowns, self.errors.smooth_penalty),
            partial(self._quadratic, linearise or self.linearise),
        )
        return LaplaceApproximation(self, mode, whitening)

    def _log_density(self, unknowns: Array, penalty: Penalty) -> float:
        histories, scores = self.split(unknowns)
        misfit, _ = penalty(self.residuals(histories, self.parameters_at(scores)))
        return _finite_or_zero_density(-misfit - self._prior_penalty(unknowns)[0])

    def linearise(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the residuals, and their Jacobian along (series, history or score, time)."""
        histories, scores = self.split(unknowns)
        residuals, jacobian = self.slopes(histories, self.parameters_at(scores))
        for index, prior in enumerate(self.scalars.values()):
            jacobian[:, len(histories) + index] *= prior.slope(scores[index])
        return residuals, jacobian

    def gradient_from(
        self, unknowns: Array, residuals: Array, jacobian: Array, penalty: Penalty
    ) -> tuple[float, Array]:
        """Return the log density under `penalty` and its gradient, from what `linearise` gave."""
        misfit, slopes = penalty(residuals)
        prior_penalty, gradient = self._prior_penalty(unknowns)
        gradient += self.carry_back(slopes, jacobian)
        return _finite_or_zero_density(-misfit - prior_penalty), -gradient

    def carry_back(self, slopes: Array, jacobian: Array) -> Array:
        """Return a gradient with respect to the residuals as one with respect to the unknowns."""
        count, end = self.prior.histories, self.prior.mean.size
        by_time = np.einsum("st,sut->tu", slopes, jacobian)
        gradient = np.zeros(self.size)
        gradient[:end] = by_time[:, :count].ravel()
        if self.scalars:
            gradient[end : end + len(self.scalars)] = by_time[:, count:].sum(axis=0)
        return gradient

    def _quadratic(self, linearise: Linearise, unknowns: Array) -> Quadratic:
        residuals, jacobian = linearise(unknowns)
        height, gradient = self.gradient_from(
            unknowns, residuals, jacobian, self.errors.smooth_penalty
        )
        return Quadratic(height, gradient, self.whitening(jacobian, self.errors.weights(residuals)))

    def whitening(self, jacobian: Array, weights: Array) -> BandedWhitening:
        """Factor the prior's precision plus that of residuals with these slopes and weights."""
        curvature = np.einsum("st,sut,svt->tuv", weights, jacobian, jacobian)
        count, scalars = self.prior.histories, len(self.scalars)
        band, border, corner = self._prior_precision
        band = band.copy(order="F")
        for column in range(count):
            band[-1 - column :, column::count] += curvature[:, : column + 1, column].T
        if scalars:
            with_scalars = curvature[:, :count, count:].reshape(-1, scalars)
            border, corner = np.hstack([with_scalars, border]), corner.copy()
            corner[:scalars, :scalars] += curvature[:, count:, count:].sum(axis=0)
        return BandedWhitening.from_precision(band, border, corner)

    @cached_property
    def _prior_precision(self) -> tuple[Array, Array, Array]:
        """Its band, its border with the trends, and its corner for all the scores."""
        border, corner = self.prior.trend_precision()
        band = np.asfortranarray(self.prior.precision_band())
        return band, border, block_diag(np.eye(len(self.scalars)), corner)

    def _prior_penalty(self, unknowns: Array) -> tuple[float, Array]:
        prior, count = self.prior, self.prior.mean.size
        scores, first_trend = unknowns[count:], count + len(self.scalars)
        departure = unknowns[:count] - prior.mean - prior.basis @ unknowns[first_trend:]
        of_histories = prior.precision @ departure
        gradient = np.concatenate([of_histories, scores])
        gradient[first_trend:] -= of_histories @ prior.basis
        return float(departure @ of_histories + scores @ scores) / 2, gradient


def _finite_or_zero_density(log_density: float) -> float:
    return log_density if math.isfinite(log_density) else -math.inf
