"""The No-U-Turn sampler, with jumps between the modes that the search of the prior found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from firnfleet.ensemble.inference.proposals.mixture import LONGEST_JUMP, Mixture
from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian, HamiltonianState
from firnfleet.ensemble.inference.samplers.trajectory import whitened_force
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.model.variables import Array

_NUTS = Hamiltonian()
_MOST_JUMPS = 3  # before each trajectory


@dataclass(frozen=True)
class JumpingHamiltonian:
    """Starts from a draw of the modes. If there are several, it also proposes from them."""

    state_type: ClassVar = HamiltonianState
    findings: Callable[[], Findings | None]

    def start(self, target: Target, rng: np.random.Generator) -> HamiltonianState:
        if found := self.findings():
            target = replace(target, start=lambda rng: found.modes.draw(1, rng)[0])
        return _NUTS.start(target, rng)

    def step(
        self,
        target: Target,
        state: HamiltonianState,
        rng: np.random.Generator,
        index: int,
        warmup: int,
    ) -> tuple[HamiltonianState, Statistics]:
        with np.errstate(all="ignore"):
            if found := self.findings():
                for _ in range(min(len(found.modes.modes) - 1, _MOST_JUMPS)):
                    state = _jump(target, state, found.modes, rng)
            if target.periodic:
                state = _try(target, state, target.mirrored(state.position, rng), 0, rng)
        return _NUTS.step(target, state, rng, index, warmup)


def _jump(
    target: Target, state: HamiltonianState, modes: Mixture, rng: np.random.Generator
) -> HamiltonianState:
    """Take a Metropolis-Hastings step whose proposal is an independent draw of the `modes`."""
    proposal = modes.draw(1, rng)[0]
    if not np.abs(proposal - state.position).max() < LONGEST_JUMP:
        return state
    here, there = modes.locate(np.array([state.position, proposal])).log_density
    return _try(target, state, proposal, here - there, rng)


def _try(
    target: Target,
    state: HamiltonianState,
    proposal: Array,
    log_hastings_ratio: float,
    rng: np.random.Generator,
) -> HamiltonianState:
    log_density, gradient = target.differentiate(proposal)
    if not (math.isfinite(log_density) and np.isfinite(gradient).all()):
        return state
    if not metropolis_rule(log_density - state.log_density + log_hastings_ratio, rng)[0]:
        return state
    force = np.array(whitened_force(state.metric.factor, gradient))
    return replace(state, position=proposal, log_density=log_density, force=force)
