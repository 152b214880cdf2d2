"""The posterior of some unknowns, given a forward model and observations.

A study states those three things, and picks the class that suits its unknowns:

| Class | Unknowns | The model gives |
|---|---|---|
| `DenseProblem` | `Scores` of scalars and curves | Predictions |
| `AdjointProblem` | The same | Predictions and an adjoint |
| `HistoryProblem` | `Histories`, seen one time at a time | Predictions and their slopes |
| `BoundedProblem` | `Bounded` arrays | Predictions and an adjoint |
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from firnfleet.ensemble.inference.inverse.laplace import LaplaceApproximation, Modes
from firnfleet.ensemble.inference.inverse.mode_search import (
    TOLERANCE,
    ModeNotFound,
    Quadratic,
    find_mode,
)
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.unknowns import DenseUnknowns, Unknowns, Values
from firnfleet.ensemble.inference.inverse.whitening import DenseWhitening
from firnfleet.ensemble.model.variables import Array

Stages = Sequence[tuple[float, float]]
"""For each stage of a search, the factor on every error and the tolerance that ends it."""

DIRECT: Stages = ((1.0, TOLERANCE),)
GRADUAL: Stages = ((8.0, 4.0), (4.0, 4.0), (2.0, 4.0), (1.0, 0.04))
"""Matches the broad features of the data first, so that noise does not hold the search."""


class ForwardModel(Protocol):
    def predict(self, values: Values) -> Values:
        """Return the prediction of each kind of observations, or NaN where there is no answer."""


class AdjointModel(ForwardModel, Protocol):
    def adjoint(self, values: Values) -> tuple[Values, Callable[[Values], Values]]:
        """Return the predictions, and the map from gradients by them to gradients by `values`."""


U = TypeVar("U", bound=Unknowns)
M = TypeVar("M", bound=ForwardModel)


class InverseProblem(ABC, Generic[U, M]):
    """The density over positions of the `unknowns`, and the search for its modes."""

    def __init__(self, unknowns: U, model: M, observations: Mapping[str, Observations]) -> None:
        self.unknowns, self.model, self.observations = unknowns, model, observations
        self.size = unknowns.centre.size

    def gradient(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient. Only chains need this."""
        raise NotImplementedError

    @abstractmethod
    def quadratic(self, position: Array, inflation: float) -> Quadratic:
        """Return Gauss-Newton's approximation, with every error multiplied by `inflation`."""

    def residuals(self, position: Array) -> list[Array]:
        """Return the residuals of each kind of observations."""
        return self._residuals_of(self.model.predict(self.unknowns.values(position)))

    def log_density(self, position: Array) -> float:
        """Return the log posterior density, up to a constant."""
        misfit, _ = self.misfit(self.residuals(position))
        return finite_or_zero_density(self.unknowns.log_prior(position)[0] - misfit)

    def misfit(self, residuals: Iterable[Array], smooth: bool = False) -> tuple[float, list[Array]]:
        """Return minus the log likelihood, and its gradient by each kind of residuals."""
        penalties = [
            (each.errors.smooth_penalty if smooth else each.errors.penalty)(own)
            for each, own in zip(self.observations.values(), residuals, strict=True)
        ]
        return sum(value for value, _ in penalties), [slopes for _, slopes in penalties]

    def search(self, start: Array, stages: Stages = DIRECT) -> LaplaceApproximation:
        """Climb to a mode by Gauss-Newton steps, and return the Gaussian that fits there."""
        position = start
        for inflation, tolerance in stages:
            position, whitening = find_mode(
                position,
                partial(self._smooth_log_density, inflation=inflation),
                partial(self.quadratic, inflation=inflation),
                tolerance,
            )
        return LaplaceApproximation(self, position, whitening)

    def modes(self, searches: Iterable[tuple[Array, Stages]]) -> Modes:
        """Search from several starts, and weigh the modes that are found against each other."""
        found, failure = [], ModeNotFound()
        for start, stages in searches:
            try:
                found.append(self.search(start, stages))
            except (ModeNotFound, np.linalg.LinAlgError) as error:
                failure = ModeNotFound(str(error))
        if not found:
            raise failure
        return Modes.weighed(found)

    def _residuals_of(self, predicted: Values) -> list[Array]:
        return [each.residuals(predicted[name]) for name, each in self.observations.items()]

    def _precisions(self, residuals: Iterable[Array]) -> list[Array]:
        """Return the weight of each residual in reweighted least squares."""
        pairs = zip(self.observations.values(), residuals, strict=True)
        return [each.errors.weights(own) for each, own in pairs]

    def _smooth_log_density(self, position: Array, inflation: float) -> float:
        misfit, _ = self.misfit(self.residuals(position), smooth=True)
        return finite_or_zero_density(self.unknowns.log_prior(position)[0] - misfit / inflation**2)


D = TypeVar("D", bound=DenseUnknowns)
A = TypeVar("A", bound=AdjointModel)


class DenseProblem(InverseProblem[D, M]):
    """Takes the Jacobian from finite differences."""

    _last_jacobian = np.zeros(0), np.zeros(0)
    """With its position, since each stage of a search starts where the one before it ended."""

    def curvature(self, position: Array, inflation: float = 1.0) -> Array:
        """Return Gauss-Newton's JᵀJ plus the prior's precision."""
        precisions = np.concatenate(self._precisions(self.residuals(position)), axis=None)
        weighted = self._jacobian(position) * (np.sqrt(precisions) / inflation)
        return weighted @ weighted.T + np.diag(self.unknowns.precision)

    def quadratic(self, position: Array, inflation: float) -> Quadratic:
        if not np.isfinite(jacobian := self._jacobian(position)).all():
            raise ModeNotFound("The search for the mode left the model's range.")
        misfit, slopes = self.misfit(self.residuals(position), smooth=True)
        log_prior, gradient = self.unknowns.log_prior(position)
        return Quadratic(
            log_prior - misfit / inflation**2,
            gradient - jacobian @ np.concatenate(slopes, axis=None) / inflation**2,
            DenseWhitening.from_precision(self.curvature(position, inflation)),
        )

    def _jacobian(self, position: Array) -> Array:
        """Return the slopes of the residuals, along (unknown, residual)."""
        if not np.array_equal(position, self._last_jacobian[0]):
            steps = self.unknowns.differences(position)
            points = [position, *(position + np.diag(steps))]
            rows = np.array([np.concatenate(self.residuals(each), axis=None) for each in points])
            self._last_jacobian = position.copy(), (rows[1:] - rows[0]) / steps[:, None]
        return self._last_jacobian[1]


class AdjointProblem(DenseProblem[D, A]):
    """Takes the gradient for chains from the model's adjoint."""

    def gradient(self, position: Array) -> tuple[float, Array]:
        predicted, pull_back = self.model.adjoint(self.unknowns.values(position))
        misfit, slopes = self.misfit(self._residuals_of(predicted))
        if not math.isfinite(misfit):
            return -math.inf, np.zeros(self.size)
        pairs = zip(self.observations.items(), slopes, strict=True)
        by_values = pull_back({name: each.pull_back(own) for (name, each), own in pairs})
        log_prior, gradient = self.unknowns.log_prior(position)
        return log_prior - misfit, gradient - self.unknowns.pull_back(position, by_values)


def finite_or_zero_density(log_density: float) -> float:
    """Return minus infinity in place of NaN, where a model has no answer."""
    return log_density if math.isfinite(log_density) else -math.inf
