"""Sampling histories under Laplace errors, which are Gaussian errors of random variance.

The corner of each Laplace error forces short steps on a Hamiltonian sampler. But such an error is
a Gaussian whose variance is exponential with a mean of 1 (Andrews & Mallows 1974). Given the
variances, the posterior is smooth and nearly Gaussian; given the residuals, the variances can be
drawn exactly (Park & Casella 2008). Taking the two in turn leaves the posterior exact.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from firnfleet.ensemble.inference.inverse.error_models import LAPLACE, Penalty
from firnfleet.ensemble.inference.inverse.histories import HistoryProblem
from firnfleet.ensemble.inference.inverse.laplace import LaplaceApproximation
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian, SplitState
from firnfleet.ensemble.inference.samplers.starting import starting_point
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.variables import Array

_ROUNDING_COST = 0.003
"""δ³ times the number of residuals: about a quarter of the variance that δ adds to the energy."""
_OUTLYING = 2.0
"""The residual, in standard deviations, beyond which a variance is mirrored rather than drawn."""
_ANGLES = (0.55 * math.pi, 0.7 * math.pi)
"""Well past a quarter turn, to offset the pull of the variances back to the last residuals."""
_ACCEPTANCE = 0.93
"""High, since a rejection wastes the whitening too, which costs as much as two gradients."""


@dataclass(frozen=True)
class MixtureState(State):
    """A position with the model linearised there, and the errors' variances of the last step."""

    gradient: Array
    residuals: Array
    jacobian: Array
    step_size: float = 1.0
    variances: Array | None = None


class ScaleMixture:
    """Draws the errors' variances, then takes a step of `SplitHamiltonian` given them.

    Positions are the density's own unknowns, since each step whitens them anew.
    """

    state_type: ClassVar = MixtureState

    def __init__(self, density: HistoryProblem[Any], approximation: LaplaceApproximation) -> None:
        self._density, self._approximation = density, approximation
        self._latest: tuple[Array, ...] = ()
        self._mode = self._visit(self.target(), approximation.mode)
        self._kernel = SplitHamiltonian(_ACCEPTANCE, _ANGLES)

    def target(self) -> Target:
        """Return the density that this sampler draws from."""
        density, approximation = self._density, self._approximation
        return Target(
            density.size,
            density.log_density,
            lambda rng: approximation.position(approximation.dispersed(rng)),
            self._gradient,
        )

    def start(self, target: Target, rng: np.random.Generator) -> MixtureState:
        position, _ = starting_point(target, rng, with_gradient=True)
        return self._visit(target, position)

    def step(
        self, target: Target, state: MixtureState, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[MixtureState, Statistics]:
        density, mode, position = self._density, self._mode, state.position
        rounding = (_ROUNDING_COST / state.residuals.size) ** (1 / 3)
        variances = _next_variances(state, rounding, rng)
        weights = 1 / variances
        penalty = _given_variances(weights, rounding)
        # The Gaussian is fitted about the mode: one fitted here would differ on the way back.
        whitening = density.whitening(mode.jacobian, weights)

        def conditional(at: MixtureState) -> tuple[float, Array]:
            """Swap the Laplace penalty for that given the variances."""
            laplace, laplace_slopes = LAPLACE.penalty(at.residuals)
            misfit, slopes = penalty(at.residuals)
            change = density.pull_back(laplace_slopes - slopes, at.jacobian)
            height = at.log_density + laplace - misfit
            return height, whitening.whiten_gradient(at.gradient + change)

        white = whitening.whiten(position - mode.position) - conditional(mode)[1]
        end = state

        def gradient(moved: Array) -> tuple[float, Array]:
            nonlocal end
            end = self._visit(target, position + whitening.unwhiten(moved - white))
            return conditional(end)

        height, slope = conditional(state)
        given = SplitState(white, height, slope + white, state.step_size)
        after, statistics = self._kernel.step(
            replace(target, gradient=gradient), given, rng, index, warmup
        )
        if after.position is not white:
            state = end
        state = replace(state, step_size=after.step_size, variances=variances)
        return state, {**statistics, "lp": state.log_density}

    def _visit(self, target: Target, position: Array) -> MixtureState:
        """Linearise the model at a position, through `target`, which counts and times the call."""
        height, gradient = target.differentiate(position)
        residuals, jacobian = map(np.ascontiguousarray, self._latest)
        return MixtureState(position, height, gradient, residuals, jacobian)

    def _gradient(self, position: Array) -> tuple[float, Array]:
        density = self._density
        self._latest = residuals, jacobian = density.linearise(position)
        return density.gradient_from(position, residuals, jacobian)


def _next_variances(state: MixtureState, rounding: float, rng: np.random.Generator) -> Array:
    """Draw the variances for ρ = √(r² + δ²), not r: tiny ones would make trajectories diverge."""
    rounded = np.sqrt(state.residuals**2 + rounding**2)
    variances = draw_variances(rounded, rng)
    if state.variances is not None:
        outliers = rounded > _OUTLYING
        variances[outliers] = mirror_variances(state.variances[outliers], rounded[outliers], rng)
    return variances


def _given_variances(weights: Array, rounding: float) -> Penalty:
    """Return the penalty on residuals, given the inverses w of variances of ρ = √(r² + δ²).

    It is exactly w r²/2 + √2 (|r| − ρ). Its last term decides on acceptance, but is left out of
    the slope that steers.
    """

    def penalty(moved: Array) -> tuple[float, Array]:
        corner = np.abs(moved) - np.sqrt(moved**2 + rounding**2)
        slope = weights * moved
        return float(np.vdot(slope, moved) / 2 + math.sqrt(2) * corner.sum()), slope

    return penalty


def draw_variances(residuals: Array, rng: np.random.Generator) -> Array:
    """Draw the variance behind each residual r: its inverse is inverse Gaussian, of mean √2/|r|.

    This is the method of Michael et al. (1976), in a form that holds at r = 0.
    """
    size = np.abs(residuals) / math.sqrt(2)
    square = rng.standard_normal(size.shape) ** 2 / 4
    larger = size + square + np.sqrt(square * (square + 2 * size))
    return np.where(rng.random(size.shape) * (larger + size) <= larger, larger, size**2 / larger)


def mirror_variances(variances: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Move each variance v to r²/2v by Metropolis's rule, which keeps its law given the residual r.

    An outlier and its variance hold each other in place, so fresh draws move both by a slow random
    walk. A jump to the other side of the variance's distribution carries the last move on.
    """
    size = np.abs(residuals) / math.sqrt(2)
    return np.where(rng.random(size.shape) * variances < size, size**2 / variances, variances)
