"""Drawing a starting point at which the log density is finite."""

import math

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

TRIES = 1000


class NoStart(RunError):
    """The log density was not finite at any starting point that was tried."""


def starting_point(
    target: Target, rng: np.random.Generator, *, with_gradient: bool = False
) -> tuple[Array, float]:
    """Draw starts until one has a finite log density, and return the two."""
    for _ in range(TRIES):
        position = np.array(target.start(rng), dtype=float)
        with np.errstate(all="ignore"):
            if with_gradient and target.gradient is not None:
                log_density, gradient = target.gradient(position)
            else:
                log_density, gradient = target.log_density(position), np.zeros(0)
        if math.isfinite(log_density) and np.isfinite(gradient).all():
            return position, float(log_density)
    raise NoStart(
        f"A chain could not start: the log density{' or its gradient' if with_gradient else ''} "
        f"was infinite or NaN at each of {TRIES} starting points. Check the model at a plausible "
        "point, and narrow the priors to where it is defined."
    )
