"""Climbing to a mode by BFGS on forward differences, and the Laplace approximation there.

A *climb* is one run of BFGS from a starting point, a *peak* is the maximum at which it ends, and a
*height* is a log density.
"""

import itertools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from firnfleet.ensemble.model.variables import Array

LogDensity = Callable[[Array], float]

LEVEL = 0.01
"""The gain in log density below which a climb has converged."""

_DIFFERENCE = 1e-5  # along the columns of the metric's factor
_FIRST_STEP = 1e-3  # which keeps a climb in the basin where it starts


class Status(IntEnum):
    NEW = 0
    CLIMBING = 1
    SMOOTH = 2
    STALLED = 3
    """At an edge, or on a rough density."""


class Climb(NamedTuple):
    """A run of BFGS: its position, the log density and gradient there, and the inverse Hessian."""

    position: Array
    height: float
    slope: Array
    metric: Array
    status: Status

    @classmethod
    def new(cls, position: Array, height: float) -> Self:
        return cls(position, height, 0 * position, np.eye(position.size), Status.NEW)

    def pack(self) -> Array:
        """Return all the numbers in one row."""
        return np.r_[self.position, self.slope, self.metric.ravel(), self.height, self.status]

    @classmethod
    def unpack(cls, row: Array, size: int) -> Self:
        position, slope, metric = np.split(row[:-2].copy(), [size, 2 * size])
        return cls(position, float(row[-2]), slope, metric.reshape(size, size), Status(row[-1]))


def stride(log_density: LogDensity, climb: Climb) -> Climb:
    """Take one step of BFGS, with a line search that backtracks or else extends the step."""
    position, height, slope, metric, status = climb
    if is_new := status == Status.NEW:
        slope = _slope(log_density, position, height, metric)
    direction = metric @ slope
    promise, longest = float(slope @ direction), _FIRST_STEP if is_new else math.sqrt(position.size)
    length = min(1.0, longest / (float(np.linalg.norm(direction)) + 1e-300))
    for _ in range(12 if promise > 1e-6 else 0):
        reached = position + length * direction
        gain = log_density(reached) - height
        if gain > 1e-4 * length * promise:
            break
        vertex = length * promise / (2 * (length * promise - gain))
        length *= min(0.5, max(0.1, vertex)) if math.isfinite(gain) else 0.25
    else:
        return climb._replace(status=Status.SMOOTH if promise < 10 * LEVEL else Status.STALLED)
    while (is_new or length >= 1) and length < 100 and gain > 0.7 * length * promise:
        further = position + 3 * length * direction
        if np.linalg.norm(further - position) > 3 * math.sqrt(position.size):
            break
        if not (more := log_density(further) - height) > gain:
            break
        reached, gain, length = further, more, 3 * length
    if max(gain, promise / 2) < LEVEL / 10:
        return Climb(reached, height + gain, slope, metric, Status.SMOOTH)
    new_slope = _slope(log_density, reached, height + gain, metric)
    metric = _bfgs(metric, reached - position, slope - new_slope)
    return Climb(reached, height + gain, new_slope, metric, Status.CLIMBING)


def has_valley(log_density: LogDensity, one: Climb, other: Climb) -> bool:
    """Say whether the density dips on the straight line between two climbs' ends."""
    between = (one.position + part * (other.position - one.position) for part in (0.5, 0.2, 0.8))
    return not all(log_density(x) > min(one.height, other.height) - 0.5 for x in between)


def laplace_factor(log_density: LogDensity, peak: Climb) -> Array:
    """Return a factor of the Laplace approximation's covariance, by steps of about one s.d."""

    def fall(step: Array) -> float:
        """Return the second difference or, at an edge, twice the drop on the other side."""
        drops = [peak.height - log_density(peak.position + sign * step) for sign in (1, -1)]
        return sum(drops) if math.isfinite(sum(drops)) else 2 * min(drops)

    steps, falls = np.linalg.cholesky(peak.metric).T.copy(), np.ones(peak.position.size)
    for axis, step in enumerate(steps):
        step /= max(1.0, float(np.linalg.norm(step)))
        for attempt in range(8):
            falls[axis] = fall(step)
            if 0.05 < falls[axis] < 2 or attempt == 7:
                break
            step *= np.clip(np.sqrt(0.5 / max(falls[axis], 1e-9)), 0.1, 5)
    curvature = np.diag(falls)
    for i, j in itertools.combinations(range(len(steps)), 2):
        curvature[i, j] = curvature[j, i] = (fall(steps[i] + steps[j]) - falls[i] - falls[j]) / 2
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < -0.1:
        return np.array(steps.T, float)
    values, axes = np.linalg.eigh(curvature)
    return steps.T @ (axes / np.sqrt(np.maximum(np.abs(values), 1e-3)))


def _slope(log_density: LogDensity, position: Array, height: float, metric: Array) -> Array:
    """Return the gradient by forward differences, or by backward ones at an edge."""
    rises, factor = np.zeros(position.size), np.linalg.cholesky(metric)
    for axis, step in enumerate(_DIFFERENCE * factor.T):
        for sign in (1, -1):
            if math.isfinite(rise := log_density(position + sign * step) - height):
                rises[axis] = sign * rise
                break
    return np.asarray(np.linalg.solve(factor.T, rises / _DIFFERENCE), float)


def _bfgs(metric: Array, step: Array, change: Array) -> Array:
    """Update the inverse Hessian, unless that would leave it indefinite."""
    if not (bend := step @ change) > 0:
        return metric
    projection = np.eye(len(step)) - np.outer(step, change) / bend
    updated = projection @ metric @ projection.T + np.outer(step, step) / bend
    try:
        return updated if np.isfinite(np.linalg.cholesky(updated)).all() else metric
    except np.linalg.LinAlgError:
        return metric
