"""Random-walk Metropolis samplers, for a density that has no gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ensemble.samplers.base import State, Statistics, Target
from ensemble.samplers.starting import covariance_factor, starting_point
from ensemble.variables import Array


@dataclass(frozen=True)
class Metropolis:
    """Metropolis with a given proposal, which must be symmetric and return a new array."""

    propose: Callable[[Array, np.random.Generator], Array]

    def start(self, target: Target, rng: np.random.Generator) -> State:
        position, log_density = starting_point(target, rng)
        return {"position": position, "log_density": log_density}

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        return _accept_or_reject(target, state, self.propose(state["position"], rng), rng)


def _accept_or_reject(
    target: Target, state: State, proposal: Array, rng: np.random.Generator
) -> tuple[State, Statistics]:
    """Apply the Metropolis rule. A log density that is not finite is a rejection."""
    log_density = float(target.log_density(proposal))
    gain = log_density - state["log_density"]
    probability = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if rng.random() < probability:
        state = state | {"position": proposal, "log_density": log_density}
    return state, {"lp": state["log_density"], "acceptance_rate": probability}


@dataclass(frozen=True)
class AdaptiveMetropolis:
    """Metropolis with a Gaussian proposal whose size and shape are learnt in warm-up."""

    def start(self, target: Target, rng: np.random.Generator) -> State:
        position, log_density = starting_point(target, rng)
        guess = np.eye(target.size) if target.covariance is None else target.covariance
        return {
            "position": position,
            "log_density": log_density,
            "factor": covariance_factor(guess),
            "mean": position,
            "scale": 1.0,
        }

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        noise = rng.standard_normal(target.size)
        jump = state["factor"].dot(noise)
        state, statistics = _accept_or_reject(target, state, state["position"] + jump, rng)
        if index < warmup:
            gain = min(1.0, target.size * (1 + index / 50) ** (-2 / 3))
            stretch = math.sqrt(1 + gain * (statistics["acceptance_rate"] - 0.25)) - 1
            change = np.outer(jump, noise * (stretch / noise.dot(noise)))
            state = state | {"factor": state["factor"] + change}
        return state, statistics
