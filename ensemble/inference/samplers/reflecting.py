"""Hamiltonian Monte Carlo for bounded parameters, with trajectories that reflect off the bounds.

The usual way with bounds is to stretch each interval over the real line. That bends every ridge
which runs into a bound, and a stiff density then needs tiny steps. Reflection (Neal 2011, "MCMC
using Hamiltonian dynamics", section 5.1) leaves the ridges as straight as they were.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.samplers.acceptance import DIVERGENCE, metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.starting import starting_point
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.variables import Array

WINDOW_ENDS = (0.04, 0.12, 0.3, 0.85)
"""The fractions of the warm-up at which the metric is renewed."""
CURVATURES = 16
"""The most draws of a window at which the curvature is taken."""
WINDOW_DRAWS = 500
"""The most draws that a window keeps, which bounds the size of the state."""
WALL_WEIGHT = 1.5
"""The precision that a bound adds, by which a uniform density gets its true variance."""
MOST_BOUNCES = 10
"""For each coordinate in one step. A trajectory that needs more is rejected."""
LONGEST_STEP = 0.25
"""Keeps the leapfrog stable in tails that are some forty times stiffer than the metric."""


@dataclass(frozen=True)
class Metric:
    """A covariance, the Cholesky factor of its inverse, and the draws gathered for the next."""

    covariance: Array
    factor: Array
    window: Array


@dataclass(frozen=True)
class ReflectingState(State):
    force: Array
    """The gradient of the log density."""
    step_size: float
    metric: Metric


@dataclass(frozen=True, eq=False)
class ReflectingHamiltonian:
    """Leapfrog trajectories of random length between the bounds `low` and `high`.

    `curvature` gives a positive semi-definite approximation to minus the Hessian of the log
    density, such as Gauss-Newton's JᵀJ. The metric is its mean over recent draws, which is known
    long before their covariance is. It is stiffened where the draws press against a wall, and
    loosened where they spread further than it allows. Without `curvature`, the identity is used.

    A trajectory lasts about `duration` in the units of that metric, by default longer the more
    unknowns there are, and has at most `max_steps`.
    """

    state_type: ClassVar = ReflectingState
    low: Array | float = -math.inf
    high: Array | float = math.inf
    curvature: Callable[[Array], Array] | None = None
    duration: float | None = None
    max_steps: int = 400
    target_acceptance: float = 0.75

    def start(self, target: Target, rng: np.random.Generator) -> ReflectingState:
        position, log_density = starting_point(target, rng, with_gradient=True)
        force, metric = target.differentiate(position)[1], self._metric(position[None])
        return ReflectingState(position, log_density, force, step_size=0.1, metric=metric)

    def step(
        self,
        target: Target,
        state: ReflectingState,
        rng: np.random.Generator,
        index: int,
        warmup: int,
    ) -> tuple[ReflectingState, Statistics]:
        step_size = state.step_size * rng.uniform(0.6, 1.2)
        duration = self.duration or _usual_duration(target.size)
        steps = min(math.ceil(duration * rng.uniform(0.5, 1.5) / step_size), self.max_steps)
        noise = rng.standard_normal(target.size)
        energy = float(noise @ noise) / 2 - state.log_density
        with np.errstate(all="ignore"):
            momentum = state.metric.factor @ noise
            end, end_energy = self._trajectory(target, state, momentum, step_size, steps)
        diverging = not abs(end_energy - energy) < DIVERGENCE
        accepted, acceptance = metropolis_rule(energy - end_energy, rng)
        if accepted:
            state, energy = end, end_energy
        if index < warmup:
            state = self._tune(state, acceptance, index, warmup)
        return state, {
            "lp": state.log_density,
            "diverging": diverging,
            "energy": energy,
            "step_size": step_size,
            "n_steps": steps,
            "acceptance_rate": acceptance,
        }

    def _trajectory(
        self, target: Target, state: ReflectingState, momentum: Array, step_size: float, steps: int
    ) -> tuple[ReflectingState, float]:
        """Return the end of a trajectory and its energy, which is infinite if it diverged."""
        position, force, covariance = state.position, state.force, state.metric.covariance
        for step in range(steps):
            momentum += (step_size if step else step_size / 2) * force
            moved = self._drift(position, momentum, covariance, step_size)
            if moved is None:
                return state, math.inf
            position = moved
            log_density, force = target.differentiate(position)
            if not math.isfinite(log_density + force.sum()):
                return state, math.inf
        momentum += step_size / 2 * force
        end = replace(state, position=position, log_density=log_density, force=force)
        return end, float(momentum @ covariance @ momentum) / 2 - log_density

    def _drift(
        self, position: Array, momentum: Array, covariance: Array, time: float
    ) -> Array | None:
        """Move in straight lines from wall to wall, turning `momentum` at each."""
        velocity = covariance @ momentum
        for _ in range(MOST_BOUNCES * len(position)):
            arrivals = np.abs((np.where(velocity > 0, self.high, self.low) - position) / velocity)
            wall = arrivals.argmin()
            if not arrivals[wall] < time:
                return np.minimum(np.maximum(position + time * velocity, self.low), self.high)
            position, time = position + arrivals[wall] * velocity, time - arrivals[wall]
            impulse = 2 * velocity[wall] / covariance[wall, wall]
            momentum[wall] -= impulse
            velocity -= impulse * covariance[wall]
        return None

    def _tune(
        self, state: ReflectingState, acceptance: float, index: int, warmup: int
    ) -> ReflectingState:
        """Nudge the step size, ever more gently within a window, and renew the metric after it."""
        edges = [0, *(math.ceil(fraction * warmup) for fraction in WINDOW_ENDS), warmup]
        begin = max(edge for edge in edges if edge <= index)
        end = min(edge for edge in edges if edge > index)
        gain = 2 / (index - begin + 3) ** 0.75
        step_size = state.step_size * math.exp(gain * (acceptance - self.target_acceptance))
        state = replace(state, step_size=min(step_size, LONGEST_STEP))
        if end == warmup or (end - 1 - index) % math.ceil((end - begin) / WINDOW_DRAWS):
            return state
        draws = np.vstack([state.metric.window, state.position])
        metric = self._metric(draws) if index == end - 1 else replace(state.metric, window=draws)
        return replace(state, metric=metric)

    def _metric(self, draws: Array) -> Metric:
        """Estimate the metric from a window of draws, one a row."""
        count, size = draws.shape
        mean, precision = draws.mean(axis=0), np.eye(size)
        if self.curvature:
            chosen = draws[:: -math.ceil(count / CURVATURES)]
            precision = np.mean([self.curvature(draw) for draw in chosen], axis=0)
        walls = WALL_WEIGHT * ((mean - self.low) ** -2 + (self.high - mean) ** -2)
        factor = _loosened(_cholesky(precision + np.diag(walls)), draws - mean)
        inverse = solve_triangular(factor, np.eye(size), lower=True)
        return Metric(np.ascontiguousarray(inverse.T @ inverse), factor, np.empty((0, size)))


def _usual_duration(size: int) -> float:
    """Return about a quarter of a period along the axis that the metric most underrates.

    Among more unknowns that axis is wider. A longer trajectory gains nothing along it, and puts off
    the fresh momentum by which alone the energy changes. The rule is empirical, from flow lines of
    36 to 170 unknowns.
    """
    return max(2.5, 1.1 * math.pow(size, 0.25))


def _loosened(factor: Array, offsets: Array) -> Array:
    """Widen a metric along the axes on which the draws vary by more than chance would have it.

    The variances of n white draws in d dimensions reach (1 + √(d/n))² (Marchenko and Pastur).
    """
    count, size = offsets.shape
    white = offsets @ factor
    variances, axes = np.linalg.eigh(white.T @ white / count)
    excess = np.maximum(variances / (1 + math.sqrt(size / count)) ** 2, 1)
    root = factor @ axes / np.sqrt(excess)
    return _cholesky(root @ root.T)


def _cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with L Lᵀ = `matrix`, in C order."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix)
        if np.isfinite(factor).all():
            return np.ascontiguousarray(factor)
    raise RunError(
        "A chain could not start: the first guess at the covariance is not positive definite. "
        "Check that every parameter is held by the data or by its prior."
    )
