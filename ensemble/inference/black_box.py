"""A posterior from named priors and a likelihood that has no gradient."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.design.distributions import Distribution
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

Values = dict[str, Any]


def black_box(
    priors: Mapping[str, Distribution], log_likelihood: Callable[[Values], float]
) -> tuple[Target, Callable[[Array], Values]]:
    """Return the posterior, and the function that gives the parameters at one of its positions.

    `log_likelihood` takes a dict of the parameters. The chain moves among their normal scores,
    where every prior is a standard normal and has no bounds, and starts from a draw of the prior.
    """
    joint = JointPrior(priors)

    def log_density(position: Array) -> float:
        values = joint.values_at(position)
        if not joint.contains(values):
            return -math.inf
        return float(log_likelihood(values)) - 0.5 * float(position.dot(position))

    def start(rng: np.random.Generator) -> Array:
        return rng.standard_normal(joint.size)

    return Target(joint.size, log_density, start, periodic=joint.periodic_axes()), joint.values_at
