"""The No-U-Turn sampler with a dense metric, for a density that has a gradient."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.metric import Metric, improved_factor, window
from firnfleet.ensemble.inference.samplers.starting import starting_point
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.inference.samplers.step_size import (
    DualAveraging,
    start_step_size,
    tune_step_size,
)
from firnfleet.ensemble.inference.samplers.trajectory import Trajectory, whitened_force
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class HamiltonianState(State):
    force: Array
    """The gradient of the log density, in the space that the metric whitens."""
    tuning: DualAveraging
    metric: Metric


@dataclass(frozen=True)
class Hamiltonian:
    """Multinomial NUTS, whose step size and metric are tuned in warm-up.

    The metric starts as the identity, and stays so unless `adapt_metric`. The step size is tuned
    to a mean acceptance of `target_acceptance`. A trajectory has fewer than 2**`max_depth` steps.
    """

    state_type: ClassVar = HamiltonianState
    adapt_metric: bool = True
    target_acceptance: float = 0.8
    max_depth: int = 10

    def start(self, target: Target, rng: np.random.Generator) -> HamiltonianState:
        start = State(*starting_point(target, rng, with_gradient=True))
        with np.errstate(all="ignore"):
            return _restart_tuning(target, start, None, 1.0, rng)

    def step(
        self,
        target: Target,
        state: HamiltonianState,
        rng: np.random.Generator,
        index: int,
        warmup: int,
    ) -> tuple[HamiltonianState, Statistics]:
        tuning, metric, step_size = state.tuning, state.metric, state.tuning.step_size
        with np.errstate(all="ignore"):
            path = Trajectory(target.differentiate, metric.factor, step_size, rng)
            origin = path.launch(state.position, state.force, state.log_density)
            point = path.explore(origin, self.max_depth)
            acceptance, force = path.acceptance / path.steps, point.kick / (0.5 * step_size)
            if index < warmup:
                shortfall = self.target_acceptance - acceptance
                tuning = tune_step_size(tuning, shortfall, final=index == warmup - 1)
            state = HamiltonianState(point.position, point.log_density, force, tuning, metric)
            if self.adapt_metric and (steps := window(index, warmup)):
                state = _tune_metric(target, state, rng, index, steps)
        return state, {
            "lp": point.log_density,
            "diverging": path.diverging,
            "energy": point.energy,
            "step_size": step_size,
            "n_steps": path.steps,
            "tree_depth": path.depth,
            "acceptance_rate": acceptance,
        }


def _restart_tuning(
    target: Target, state: State, factor: Array | None, guess: float, rng: np.random.Generator
) -> HamiltonianState:
    """Return the state under a new metric, with a step size to suit it and an empty window."""
    force = np.array(whitened_force(factor, target.differentiate(state.position)[1]))

    def is_safe(step_size: float) -> bool:
        path = Trajectory(target.differentiate, factor, step_size, rng)
        origin = path.launch(state.position, force, state.log_density)
        return path.leapfrog(origin).energy - origin.energy < math.log(2)

    empty = np.empty((0, target.size))
    tuning, metric = start_step_size(guess, is_safe), Metric(factor, empty, empty)
    return HamiltonianState(state.position, state.log_density, force, tuning, metric)


def _tune_metric(
    target: Target, state: HamiltonianState, rng: np.random.Generator, index: int, steps: range
) -> HamiltonianState:
    """Add the draw to the window of these `steps`, and renew the metric if that ends it."""
    stride = math.ceil(len(steps) / max(4 * target.size, 500))  # bounds the size of the state
    if (steps[-1] - index) % stride:
        return state
    positions = np.vstack([state.metric.window_positions, state.position])
    forces = np.vstack([state.metric.window_forces, state.force])
    if index < steps[-1]:
        return replace(state, metric=Metric(state.metric.factor, positions, forces))
    factor = improved_factor(state.metric.factor, positions, forces)
    return _restart_tuning(target, state, factor, state.tuning.step_size, rng)
