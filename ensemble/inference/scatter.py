"""Numerical scatter: the small differences between two calls of a likelihood at one point.

They come of threads or ranks that sum in any order, and of solvers' tolerances.
"""

import math
from collections.abc import Callable

from firnfleet.ensemble.errors import RunError

HARMLESS = 0.01
"""A scatter of the log density that no summary of the draws would show."""

_MOST_REPEATS, _REACH = 20, 10


def is_noisy(one: float, other: float) -> bool:
    """Say whether two log densities at one point differ by more than scatter."""
    return not math.isclose(one, other, rel_tol=1e-6, abs_tol=HARMLESS)


def check_unchanged(subject: str, stored: float, again: Callable[[], float]) -> None:
    """Refuse to go on if the model no longer gives a stored log density or log-likelihood.

    A small difference is allowed if further calls show that the model scatters about as much.
    """
    values = [now := again()]
    if math.isclose(stored, now, rel_tol=1e-6, abs_tol=1e-6):
        return
    while abs(stored - now) < _REACH * HARMLESS and len(values) < _MOST_REPEATS:
        values.append(again())
        if abs(stored - now) < _REACH * (max(values) - min(values)):
            return
    raise RunError(
        f"{subject} of {stored:.9g}, but the model now gives {now:.9g} there. Either the model "
        "has changed (restore it, or start a new run) or it draws random numbers that do not "
        "come from `rng`."
    )
