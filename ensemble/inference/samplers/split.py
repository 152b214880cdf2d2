"""Hamiltonian Monte Carlo for a density that is close to a standard normal."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from firnfleet.ensemble.inference.samplers.acceptance import DIVERGENCE, metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.starting import starting_point
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.variables import Array

MOST_STEPS = 128


@dataclass(frozen=True)
class SplitState(State):
    force: Array
    """The gradient of the log density, less that of the standard normal."""
    step_size: float


@dataclass(frozen=True)
class SplitHamiltonian:
    """Split HMC (Shahbaba et al. 2014): exact for any density, and fast near N(0, I).

    The motion in the standard normal is a rotation, which is followed exactly. Only the force that
    is left over is applied in kicks, weighted by Simpson's rule. The nearer the density is to the
    normal, the fewer the steps, down to one step of two gradients a draw. Warm-up tunes their size.
    """

    state_type: ClassVar = SplitState
    target_acceptance: float = 0.85
    angles: tuple[float, float] = (0.45 * math.pi, 0.65 * math.pi)
    """The range of a trajectory's length. A quarter turn draws a Gaussian independently."""
    long_every: int = 0
    """One trajectory in so many makes a further whole turn, which crosses a flat tail in one go."""

    def start(self, target: Target, rng: np.random.Generator) -> SplitState:
        position, _ = starting_point(target, rng, with_gradient=True)
        log_density, force = _density_and_force(target, position)
        return SplitState(position, log_density, force, step_size=1.0)

    def step(
        self, target: Target, state: SplitState, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[SplitState, Statistics]:
        is_long = self.long_every and index >= warmup and index % self.long_every == 0
        angle = rng.uniform(*self.angles) + 2 * math.pi * is_long
        steps = math.ceil(angle / state.step_size)
        momentum = rng.standard_normal(target.size)
        energy = float(momentum @ momentum) / 2 - state.log_density
        with np.errstate(all="ignore"):
            proposal, final_energy = _trajectory(target, state, momentum, angle / steps, steps)
        diverging = not final_energy - energy < DIVERGENCE
        accepted, acceptance = metropolis_rule(energy - final_energy, rng)
        if accepted:
            state, energy = proposal, final_energy
        statistics = {
            "lp": state.log_density,
            "acceptance_rate": acceptance,
            "diverging": diverging,
            "energy": energy,
            "step_size": angle / steps,
            "n_steps": steps,
        }
        if index < warmup:
            growth = math.exp((acceptance - self.target_acceptance) * 2 / math.sqrt(index + 4))
            size = min(max(state.step_size * growth, self.angles[1] / MOST_STEPS), math.pi)
            state = replace(state, step_size=size)
        return state, statistics


def _trajectory(
    target: Target, state: SplitState, momentum: Array, size: float, steps: int
) -> tuple[SplitState, float]:
    """Return the end of a trajectory, and the energy there."""
    position, force = state.position, state.force
    cosine, sine = math.cos(size / 2), math.sin(size / 2)
    momentum = momentum + size / 6 * force
    for weight in [4, 2] * (steps - 1) + [4, 1]:
        position, momentum = (
            cosine * position + sine * momentum,
            cosine * momentum - sine * position,
        )
        log_density, force = _density_and_force(target, position)
        if not math.isfinite(log_density):
            return state, math.inf
        momentum += weight * size / 6 * force
    end = SplitState(position, log_density, force, state.step_size)
    return end, float(momentum @ momentum) / 2 - log_density


def _density_and_force(target: Target, position: Array) -> tuple[float, Array]:
    log_density, gradient = target.differentiate(position)
    return log_density, gradient + position
