"""The search for the mode of a smooth density, by Newton or Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.inverse.whitening import Whitening
from firnfleet.ensemble.model.variables import Array

MOST_STEPS = 500
MOST_HALVINGS = 40
TOLERANCE = 1e-4
"""The search ends at a step whose squared length, in standard deviations, is less."""


class ModeNotFound(RunError):
    """The density was still rising after the last step."""


class Quadratic(NamedTuple):
    """A log density near a point. Its curvature there, or a stand-in, is the whitening's UᵀU."""

    log_density: float
    gradient: Array
    whitening: Whitening


def find_mode(
    start: Array,
    log_density: Callable[[Array], float],
    quadratic: Callable[[Array], Quadratic],
    tolerance: float = TOLERANCE,
) -> tuple[Array, Whitening]:
    """Return the mode and the whitening there. Each step is halved until the density rises."""
    position = start
    for _ in range(MOST_STEPS):
        height, gradient, whitening = quadratic(position)
        white = whitening.whiten_gradient(gradient)
        if white @ white < tolerance:
            return position, whitening
        step = whitening.unwhiten(white)
        trials = (position + step / 2**halvings for halvings in range(MOST_HALVINGS))
        with np.errstate(all="ignore"):
            higher = next((each for each in trials if log_density(each) > height), None)
        if higher is None:  # rounding hides any further rise
            return position, whitening
        position = higher
    raise ModeNotFound(f"The search for the mode did not end in {MOST_STEPS} steps.")
