"""Metropolis-Hastings with independent proposals, for a few parameters and no gradient."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.metropolis import (
    AdaptiveMetropolis,
    WalkState,
    best_acceptance,
)
from firnfleet.ensemble.model.variables import Array

FREEDOM = 4.0
"""The degrees of freedom of the Student-t proposal, which needs heavier tails than the target."""
WALK_EVERY = 3
"""One step in so many is a random walk, which still moves where the proposal fits badly."""

_WALK = AdaptiveMetropolis()


@dataclass(frozen=True)
class IndependenceState(WalkState):
    """The Student-t proposal has the mean `centre`, and the shape of the walk's `factor`."""

    centre: Array
    inverse: Array
    """The inverse of that factor."""


class IndependenceMetropolis:
    """Proposes from a Student-t density that is fitted in warm-up (Tierney 1994).

    The first third of warm-up is the search of `AdaptiveMetropolis`. The rest learns the mean and
    the covariance of the draws.
    """

    state_type: ClassVar = IndependenceState

    def start(self, target: Target, rng: np.random.Generator) -> IndependenceState:
        return _centred(_WALK.start(target, rng))

    def step(
        self,
        target: Target,
        state: IndependenceState,
        rng: np.random.Generator,
        index: int,
        warmup: int,
    ) -> tuple[IndependenceState, Statistics]:
        searched = warmup // 3
        if index < searched:
            state, statistics = _WALK.step(target, state, rng, index, 2 * searched)
            return _centred(state) if index == searched - 1 else state, statistics
        if index % WALK_EVERY:
            state, statistics = _independent_step(target, state, rng)
        else:
            state, statistics = _WALK.step(target, state, rng, index, warmup=0)
            if index < warmup:
                surplus = statistics["acceptance_rate"] - best_acceptance(target.size)
                growth = math.exp(surplus * ((index - searched) / WALK_EVERY + 10) ** -0.6)
                state = replace(state, walk=replace(state.walk, scale=state.walk.scale * growth))
        return _learn(state, index - searched) if index < warmup else state, statistics


def _centred(state: WalkState) -> IndependenceState:
    """Centre the Student-t proposal on the chain's position."""
    inverse = np.asarray(np.linalg.inv(state.walk.factor), float)
    return IndependenceState(state.position, state.log_density, state.walk, state.position, inverse)


def _independent_step(
    target: Target, state: IndependenceState, rng: np.random.Generator
) -> tuple[IndependenceState, Statistics]:
    """Accept by the ratio of the weights, target over proposal, at the two points."""
    here = state.inverse.dot(state.position - state.centre)
    there = rng.standard_normal(target.size) * math.sqrt(FREEDOM / rng.chisquare(FREEDOM))
    proposal = state.centre + state.walk.factor.dot(there)
    log_density = float(target.log_density(proposal))
    rarer = math.log((FREEDOM + there.dot(there)) / (FREEDOM + here.dot(here)))
    log_ratio = log_density - state.log_density + (FREEDOM + target.size) / 2 * rarer
    accepted, probability = metropolis_rule(log_ratio, rng)
    if accepted:
        state = replace(state, position=proposal, log_density=log_density)
    return state, {"lp": state.log_density, "acceptance_rate": probability}


def _learn(state: IndependenceState, count: int) -> IndependenceState:
    """Update the covariance to (1 − r)(Σ + r δ δᵀ), for a draw δ away from the running mean.

    The rate r makes the weight of a draw grow with its number, so that a late arrival fades.
    """
    factor, away = state.walk.factor, state.position - state.centre
    rate = 2 / (count + 20 * away.size)
    white = state.inverse.dot(away)
    stretch, kept = math.sqrt(1 + rate * white.dot(white)), math.sqrt(1 - rate)
    along = white * (rate / (1 + stretch))
    factor = kept * (factor + factor.dot(white)[:, None] * along)
    walk, centre = replace(state.walk, factor=factor), state.centre + rate * away
    return replace(state, walk=walk, centre=centre, inverse=np.linalg.inv(factor))
