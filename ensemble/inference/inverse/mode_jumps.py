"""Sampling a posterior with rival modes, by jumps between their Laplace approximations.

A point is a position w in the whitened units of one mode, followed by that mode's number k. Its
density is the posterior's at x = mode + U⁻¹w, divided by |U|. Whatever k is, x then follows the
posterior exactly. A jump changes k and keeps w, and so lands at the like place in another mode.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from firnfleet.ensemble.inference.inverse.laplace import Modes
from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian, SplitState
from firnfleet.ensemble.model.variables import Array


class ModeJumps:
    """Proposes a jump to another mode, then takes a step of `SplitHamiltonian` within the mode."""

    state_type: ClassVar = SplitState

    def __init__(self, modes: Modes, kernel: SplitHamiltonian) -> None:
        self._modes, self._kernel = modes.approximations, kernel
        log_volumes = -np.array([each.whitening.log_determinant() for each in self._modes])
        self._log_volumes = log_volumes - log_volumes[0]

    def target(self) -> Target:
        """Return the density of points. Chains start in every mode alike."""

        def start(rng: np.random.Generator) -> Array:
            return np.append(self._modes[0].dispersed(rng), rng.integers(len(self._modes)))

        size = self._modes[0].mode.size + 1
        return Target(size, lambda point: self._gradient(point)[0], start, self._gradient)

    def position(self, point: Array) -> Array:
        """Return the problem's position at a point."""
        return self._modes[int(point[-1])].position(point[:-1])

    def start(self, target: Target, rng: np.random.Generator) -> SplitState:
        state = self._kernel.start(target, rng)
        return replace(state, force=state.force[:-1])

    def step(
        self, target: Target, state: SplitState, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[SplitState, Statistics]:
        white, number, count = state.position[:-1], state.position[-1], len(self._modes)
        other = (number + rng.integers(count)) % count  # its own too, or two would only alternate
        if other != number:
            log_density, gradient = _within(target, other).differentiate(white)
            if metropolis_rule(log_density - state.log_density, rng)[0]:
                number = other
                state = replace(state, log_density=log_density, force=gradient + white)
        state, statistics = self._kernel.step(
            _within(target, number), replace(state, position=white), rng, index, warmup
        )
        point = np.append(state.position, number)
        return replace(state, position=point), {**statistics, "mode": int(number)}

    def _gradient(self, point: Array) -> tuple[float, Array]:
        number = int(point[-1])
        log_density, gradient = self._modes[number].whitened().differentiate(point[:-1])
        return log_density + self._log_volumes[number], np.append(gradient, 0)


def _within(target: Target, number: float) -> Target:
    """Return the density of the whitened position in one mode."""

    def gradient(white: Array) -> tuple[float, Array]:
        log_density, slopes = target.differentiate(np.append(white, number))
        return log_density, slopes[:-1]

    return replace(target, size=target.size - 1, gradient=gradient)
