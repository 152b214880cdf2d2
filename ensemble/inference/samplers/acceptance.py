"""The Metropolis rule, which accepts or rejects a proposal."""

import math

import numpy as np

DIVERGENCE = 1000.0
"""The error in energy at which a Hamiltonian trajectory counts as divergent."""


def metropolis_rule(log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
    """Return whether to accept a proposal, and the probability of that, min(1, ratio).

    `log_ratio` is the proposal's log density less that of the present point. One that is not
    finite is a rejection. One random number is drawn in every case.
    """
    probability = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    return rng.random() < probability, probability
