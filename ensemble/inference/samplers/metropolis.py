"""Random-walk Metropolis samplers, for a density that has no gradient."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import State, Statistics, Target
from firnfleet.ensemble.inference.samplers.starting import covariance_factor, starting_point
from firnfleet.ensemble.model.variables import Array

GREATEST_STRETCH = 10.0
"""The most by which one look at the curvature may lengthen an axis of the proposal."""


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
    log_density = float(target.log_density(proposal))
    accepted, probability = metropolis_rule(log_density - state["log_density"], rng)
    if accepted:
        state = state | {"position": proposal, "log_density": log_density}
    return state, {"lp": state["log_density"], "acceptance_rate": probability}


@dataclass(frozen=True)
class AdaptiveMetropolis:
    """Metropolis with a Gaussian proposal whose size and shape are learnt in warm-up.

    The first half of warm-up is a search: the proposal shrinks or grows geometrically with the
    acceptance, and takes its shape from the curvature of the log density, since the draws of a
    chain that is still far away say nothing of it. The second half learns the covariance of the
    draws (Haario et al. 2001).

    The proposal is `scale` × `factor` × a standard normal vector. `offset` is the distance of the
    chain from its running mean, whitened by `factor`.
    """

    def start(self, target: Target, rng: np.random.Generator) -> State:
        position, log_density = starting_point(target, rng)
        guess = np.eye(target.size) if target.covariance is None else target.covariance
        return {
            "position": position,
            "log_density": log_density,
            "factor": covariance_factor(guess),
            "scale": 2.38 / math.sqrt(target.size),  # best for a Gaussian, given its covariance
            "offset": np.zeros(target.size),
        }

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        jump = state["scale"] * rng.standard_normal(target.size)
        proposal = state["position"] + state["factor"].dot(jump)
        state, statistics = _accept_or_reject(target, state, proposal, rng)
        if index >= warmup:
            return state, statistics
        surplus = statistics["acceptance_rate"] - best_acceptance(target.size)
        if index < warmup // 2:
            return state | _search(target, state, surplus, index), statistics
        offset = state["offset"] + jump if state["position"] is proposal else state["offset"]
        return state | _learn(state, offset, surplus, index - warmup // 2), statistics


def best_acceptance(size: int) -> float:
    """Return that of a random walk, which falls from 0.44 in one dimension to 0.234 in many."""
    return 0.234 + 0.206 / size


def _search(target: Target, state: State, surplus: float, index: int) -> State:
    """Resize the proposal, and reshape it so often that this at most doubles the cost."""
    factor = state["factor"] * math.exp(surplus / math.sqrt(1 + target.size))
    if (index + 1) % max(20, target.size * (target.size + 1)) == 0:
        curvature = _curvature(target, state, state["scale"] * factor)
        if np.isfinite(curvature).all() and curvature.any():
            values, axes = np.linalg.eigh(curvature)
            stiffness = np.abs(values) / np.abs(values).mean()
            factor = factor @ (axes / np.sqrt(np.maximum(stiffness, GREATEST_STRETCH**-2)))
    return {"factor": factor}


def _curvature(target: Target, state: State, steps: Array) -> Array:
    """Return the second differences of the log density along the columns of `steps`."""

    def bend(step: Array) -> float:
        ends = (float(target.log_density(state["position"] + sign * step)) for sign in (1, -1))
        return sum(ends) - 2 * state["log_density"]

    bends = [bend(step) for step in steps.T]
    curvature = np.diag(bends)
    for i, j in itertools.combinations(range(target.size), 2):
        mixed = bend(steps[:, i] + steps[:, j]) - bends[i] - bends[j]
        curvature[i, j] = curvature[j, i] = mixed / 2
    return curvature


def _learn(state: State, offset: Array, surplus: float, count: int) -> State:
    """Update the covariance to (1 − r)(Σ + r δ δᵀ), for a draw δ away from the running mean.

    The rate r makes the weight of a draw grow as the square of its number, so that a late arrival
    is forgotten. The search counts for as many steps as a random walk needs to do as well.
    """
    factor = state["factor"]
    rate = 3 / (count + 30 * offset.size**2)
    stretch = math.sqrt(1 + rate * offset.dot(offset))
    factor = factor + np.outer(factor.dot(offset), offset * (rate / (1 + stretch)))
    return {
        "factor": math.sqrt(1 - rate) * factor,
        "offset": math.sqrt(1 - rate) / stretch * offset,
        "scale": state["scale"] * math.exp(surplus * (count + 10) ** -0.6),
    }
