"""Metropolis-Hastings with independent proposals, for a few parameters and no gradient."""

import math
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import State, Statistics, Target
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis, best_acceptance

FREEDOM = 4.0
"""The degrees of freedom of the Student-t proposal, whose tails should outlast the target's."""
WALK_EVERY = 3
"""One step in so many is a random walk's, which moves on where the proposal fits badly."""

_WALK = AdaptiveMetropolis()


@dataclass(frozen=True)
class IndependenceMetropolis:
    """Proposes from a Student-t density that is fitted in warm-up (Tierney 1994).

    The first third of warm-up is the search of `AdaptiveMetropolis`. The rest learns the mean of
    the draws, `centre`, and a root of their covariance, `factor`, with its `inverse`.
    """

    def start(self, target: Target, rng: np.random.Generator) -> State:
        return _centred(_WALK.start(target, rng))

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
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
                state = state | {"scale": state["scale"] * growth}
        return _learn(state, index - searched) if index < warmup else state, statistics


def _centred(state: State) -> State:
    return state | {"centre": state["position"], "inverse": np.linalg.inv(state["factor"])}


def _independent_step(
    target: Target, state: State, rng: np.random.Generator
) -> tuple[State, Statistics]:
    """Accept by the ratio of the weights, target over proposal, at the two points."""
    here = state["inverse"].dot(state["position"] - state["centre"])
    there = rng.standard_normal(target.size) * math.sqrt(FREEDOM / rng.chisquare(FREEDOM))
    proposal = state["centre"] + state["factor"].dot(there)
    log_density = float(target.log_density(proposal))
    rarer = math.log((FREEDOM + there.dot(there)) / (FREEDOM + here.dot(here)))
    log_ratio = log_density - state["log_density"] + (FREEDOM + target.size) / 2 * rarer
    accepted, probability = metropolis_rule(log_ratio, rng)
    if accepted:
        state = state | {"position": proposal, "log_density": log_density}
    return state, {"lp": state["log_density"], "acceptance_rate": probability}


def _learn(state: State, count: int) -> State:
    """Update the covariance to (1 − r)(Σ + r δ δᵀ), for a draw δ away from the running mean.

    The rate r makes the weight of a draw grow with its number, so that a late arrival fades.
    """
    factor, away = state["factor"], state["position"] - state["centre"]
    rate = 2 / (count + 20 * away.size)
    white = state["inverse"].dot(away)
    stretch, kept = math.sqrt(1 + rate * white.dot(white)), math.sqrt(1 - rate)
    along = white * (rate / (1 + stretch))
    factor = kept * (factor + factor.dot(white)[:, None] * along)
    centre = state["centre"] + rate * away
    return state | {"centre": centre, "factor": factor, "inverse": np.linalg.inv(factor)}
