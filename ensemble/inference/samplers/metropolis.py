"""Random-walk Metropolis samplers, for a density that has no gradient."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import S, Statistics, Target
from firnfleet.ensemble.inference.samplers.starting import starting_point
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.variables import Array

GREATEST_STRETCH = 10.0
"""The most by which one estimate of the curvature may lengthen an axis of the proposal."""


@dataclass(frozen=True)
class Metropolis:
    """Metropolis with a given proposal, which must be symmetric and return a new array."""

    state_type: ClassVar = State
    propose: Callable[[Array, np.random.Generator], Array]

    def start(self, target: Target, rng: np.random.Generator) -> State:
        return State(*starting_point(target, rng))

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        return _accept_or_reject(target, state, self.propose(state.position, rng), rng)


def _accept_or_reject(
    target: Target, state: S, proposal: Array, rng: np.random.Generator
) -> tuple[S, Statistics]:
    log_density = float(target.log_density(proposal))
    accepted, probability = metropolis_rule(log_density - state.log_density, rng)
    if accepted:
        state = replace(state, position=proposal, log_density=log_density)
    return state, {"lp": state.log_density, "acceptance_rate": probability}


@dataclass(frozen=True)
class WalkTuning:
    """A random walk's jump is `scale` × `factor` × a standard normal vector."""

    factor: Array
    scale: float
    offset: Array
    """The distance of the chain from its running mean, whitened by `factor`."""


@dataclass(frozen=True)
class WalkState(State):
    walk: WalkTuning


W = TypeVar("W", bound=WalkState)


class AdaptiveMetropolis:
    """Metropolis with a Gaussian proposal whose size and shape are learnt in warm-up.

    The first half of warm-up is a search: the proposal shrinks or grows geometrically with the
    acceptance, and takes its shape from the curvature of the log density, since the draws of a
    chain that is still far away say nothing of it. The second half learns the covariance of the
    draws (Haario et al. 2001).
    """

    state_type: ClassVar = WalkState

    def start(self, target: Target, rng: np.random.Generator) -> WalkState:
        scale = 2.38 / math.sqrt(target.size)  # best for a Gaussian, given its covariance
        walk = WalkTuning(np.eye(target.size), scale, offset=np.zeros(target.size))
        return WalkState(*starting_point(target, rng), walk)

    def step(
        self, target: Target, state: W, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[W, Statistics]:
        if target.periodic:
            state = _accept_or_reject(target, state, target.mirrored(state.position, rng), rng)[0]
        walk = state.walk
        jump = walk.scale * rng.standard_normal(target.size)
        proposal = state.position + walk.factor.dot(jump)
        state, statistics = _accept_or_reject(target, state, proposal, rng)
        if index >= warmup:
            return state, statistics
        surplus = statistics["acceptance_rate"] - best_acceptance(target.size)
        if index < warmup // 2:
            walk = _search(target, state, surplus, index)
        else:
            offset = walk.offset + jump if state.position is proposal else walk.offset
            walk = _learn(walk, offset, surplus, index - warmup // 2)
        return replace(state, walk=walk), statistics


def best_acceptance(size: int) -> float:
    """Return a random walk's best acceptance rate: 0.44 in one dimension, 0.234 in many."""
    return 0.234 + 0.206 / size


def _search(target: Target, state: WalkState, surplus: float, index: int) -> WalkTuning:
    """Resize the proposal, and reshape it seldom enough that this at most doubles the cost."""
    walk = state.walk
    factor = walk.factor * math.exp(surplus / math.sqrt(1 + target.size))
    if (index + 1) % max(20, target.size * (target.size + 1)) == 0:
        curvature = _curvature(target, state, walk.scale * factor)
        if np.isfinite(curvature).all() and curvature.any():
            values, axes = np.linalg.eigh(curvature)
            stiffness = np.abs(values) / np.abs(values).mean()
            factor = factor @ (axes / np.sqrt(np.maximum(stiffness, GREATEST_STRETCH**-2)))
    return WalkTuning(factor, walk.scale, walk.offset)


def _curvature(target: Target, state: State, steps: Array) -> Array:
    """Return the second differences of the log density along the columns of `steps`."""

    def second_difference(step: Array) -> float:
        ends = (float(target.log_density(state.position + sign * step)) for sign in (1, -1))
        return sum(ends) - 2 * state.log_density

    diagonal = [second_difference(step) for step in steps.T]
    curvature = np.diag(diagonal)
    for i, j in itertools.combinations(range(target.size), 2):
        mixed = second_difference(steps[:, i] + steps[:, j]) - diagonal[i] - diagonal[j]
        curvature[i, j] = curvature[j, i] = mixed / 2
    return curvature


def _learn(walk: WalkTuning, offset: Array, surplus: float, count: int) -> WalkTuning:
    """Update the covariance to (1 − r)(Σ + r δ δᵀ), for a draw δ away from the running mean.

    The rate r makes the weight of a draw grow as the square of its number, so that a late arrival
    is forgotten. The search counts for as many steps as a random walk needs to do as well.
    """
    rate = 3 / (count + 30 * offset.size**2)
    stretch = math.sqrt(1 + rate * offset.dot(offset))
    factor = walk.factor + np.outer(walk.factor.dot(offset), offset * (rate / (1 + stretch)))
    return WalkTuning(
        factor=math.sqrt(1 - rate) * factor,
        scale=walk.scale * math.exp(surplus * (count + 10) ** -0.6),
        offset=math.sqrt(1 - rate) / stretch * offset,
    )
