"""Tuning the step size of the No-U-Turn sampler by dual averaging."""

import math
from collections.abc import Callable
from dataclasses import dataclass

# The constants γ, t₀ and κ of dual averaging (Hoffman and Gelman 2014, section 3.2).
SHRINKAGE = 0.05
DELAY = 10
FORGETTING = 0.75

STEP_RANGE = 100.0
"""The logarithm of the step size stays within plus or minus this."""


@dataclass(frozen=True)
class DualAveraging:
    """A step size ε, with the paper's μ, log ε̄, H̄ and m, in that order."""

    step_size: float
    log_step_centre: float
    log_step_mean: float
    shortfall: float = 0.0
    tuning_steps: int = 0


def start_step_size(guess: float, is_safe: Callable[[float], bool]) -> DualAveraging:
    """Start tuning afresh. `is_safe` says whether one step of a size is likely to be accepted."""
    step_size = _largest_safe(guess, is_safe)
    return DualAveraging(step_size, math.log(2 * step_size), math.log(step_size))


def _largest_safe(step_size: float, is_safe: Callable[[float], bool]) -> float:
    """Double or halve the step size to the largest that is safe."""
    if is_safe(step_size):
        while math.log(step_size) < STEP_RANGE and is_safe(2 * step_size):
            step_size *= 2
        return step_size
    while math.log(step_size) > -STEP_RANGE and not is_safe(step_size / 2):
        step_size /= 2
    return step_size / 2


def tune_step_size(old: DualAveraging, shortfall: float, *, final: bool) -> DualAveraging:
    """Take one step of dual averaging, given how far the acceptance fell short of its target."""
    count = old.tuning_steps + 1
    mean_shortfall = old.shortfall + (shortfall - old.shortfall) / (count + DELAY)
    log_step = old.log_step_centre - math.sqrt(count) / SHRINKAGE * mean_shortfall
    log_step = min(max(log_step, -STEP_RANGE), STEP_RANGE)
    log_mean = old.log_step_mean + (log_step - old.log_step_mean) * count**-FORGETTING
    step_size = math.exp(log_mean if final else log_step)
    return DualAveraging(step_size, old.log_step_centre, log_mean, mean_shortfall, count)
