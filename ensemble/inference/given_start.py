"""Starting each chain near a point that the user gives."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from firnfleet.ensemble.design.distributions import Choice, Integers
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.vectors import element_of
from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

_WIDEST = 0.1  # in normal scores, of which the prior has a standard deviation of 1
_SHRINKAGE, _MOST_SHRINKAGES = 3.0, 20


def start_scores(joint: JointPrior, start: Mapping[str, Any]) -> Array:
    """Return the normal scores of the given values, with NaN for the other parameters."""
    scores = np.full(joint.size, np.nan)
    for name, value in start.items():
        if name not in joint.priors:
            raise InputError(
                f"chains.start.{name}: no such parameter has a prior. {nearest(name, joint.priors)}"
            )
        prior = joint.priors[name]
        try:
            scores[joint.places[name]] = prior.to_normal(value)
        except (TypeError, ValueError):
            form = f"a list of {prior.shape[0]} values" if prior.shape else "one value"
            raise InputError(
                f"chains.start.{name}: give {form} that its prior allows, not {value!r}."
            ) from None
        if not np.isfinite(scores[joint.places[name]]).all():
            raise InputError(
                f"chains.start.{name}: {value!r} is outside its prior, or at the very end of it."
            )
    return scores


def starting_near(target: Target, joint: JointPrior, start: Mapping[str, Any]) -> Target:
    """Return a `black_box` target whose chains start scattered about `start`.

    What that leaves out is drawn from the prior, and a choice is taken as given. The scatter
    shrinks until the density is not far below that at the point, however wide the priors are.
    """
    scores = start_scores(joint, start)
    given = np.isfinite(scores)
    scattered = given.copy()
    for name in start:
        element = element_of(joint.priors[name])
        if isinstance(element, Choice) and not isinstance(element, Integers):
            scattered[joint.places[name]] = False

    def draw(rng: np.random.Generator) -> Array:
        centre = np.where(given, scores, target.start(rng))
        offset = _WIDEST * scattered * rng.standard_normal(joint.size)
        floor = target.log_density(centre) - 5 - 2 * scattered.sum()
        if not math.isfinite(floor):  # the point may lie on the edge of what is possible
            return centre + offset / _SHRINKAGE ** rng.integers(_MOST_SHRINKAGES // 2)
        for _ in range(_MOST_SHRINKAGES):
            if target.log_density(centre + offset) > floor:
                return centre + offset
            offset /= _SHRINKAGE
        return centre

    return replace(target, start=draw)
