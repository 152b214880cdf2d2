"""The time by which a call must end, in seconds since 1970, so that it holds on every node."""

import math
import os
import time

DEADLINE = "FIRNFLEET_DEADLINE"
"""The environment variable that tells a process of its deadline."""


def own_deadline() -> float:
    """Return the deadline that this process was given, which may be infinite."""
    return float(os.environ.get(DEADLINE, math.inf))


def seconds_left(time_limit: float | None) -> float:
    """Return how long a call that begins now may run."""
    return max(0.0, min(own_deadline() - time.time(), time_limit or math.inf))
