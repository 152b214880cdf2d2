"""The search for a density's modes by BFGS on forward differences, one storable step at a time.

A *climb* is one run of BFGS from a starting point, a *peak* is the maximum at which it ends, and a
*height* is a log density.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

_DIFFERENCE = 1e-5  # along the columns of the metric's factor
_LEVEL = 0.01  # the gain in log density below which a climb has converged


@dataclass(frozen=True)
class Climb:
    """A run of BFGS: its position, the log density and gradient there, and the inverse Hessian."""

    climb: Array
    height: float
    slope: Array
    metric: Array


@dataclass(frozen=True)
class Search:
    """The peaks so far, each with its height and the Cholesky factor of its inverse Hessian."""

    peaks: Array
    peak_heights: Array
    peak_factors: Array
    peak_smooth: NDArray[np.bool_]
    """False where the climb stalled, at an edge or on a rough density."""
    climbs: int = 0
    """The number of climbs that have ended."""
    strides: int = 0
    """The number of steps of the `latest` climb, or 0 if that has ended."""
    latest: Climb | None = None


def new_search(size: int) -> Search:
    return Search(np.empty((0, size)), np.empty(0), np.empty((0, size, size)), np.empty(0, bool))


def begin_climb(target: Target, search: Search, position: Array, height: float) -> Search:
    metric = np.eye(target.size)
    climb = Climb(position, height, _slope(target, position, height, metric), metric)
    return replace(search, latest=climb, strides=1)


def continue_climb(target: Target, search: Search, climb: Climb) -> Search:
    """Take one step of BFGS, with a line search that backtracks or else extends the step."""
    position, height, slope, metric = climb.climb, climb.height, climb.slope, climb.metric
    direction = metric @ slope
    promise = float(slope @ direction)
    length = min(1.0, math.sqrt(target.size) / (float(np.linalg.norm(direction)) + 1e-300))
    for _ in range(12 if promise > 1e-6 else 0):
        reached = position + length * direction
        gain = target.log_density(reached) - height
        if gain > 1e-4 * length * promise:
            break
        vertex = length * promise / (2 * (length * promise - gain))
        length *= min(0.5, max(0.1, vertex)) if math.isfinite(gain) else 0.25
    else:
        return end_climb(target, search, climb, smooth=promise < 10 * _LEVEL)
    while length >= 1 and length < 100 and gain > 0.7 * length * promise:
        further = position + 3 * length * direction
        if not (more := target.log_density(further) - height) > gain:
            break
        reached, gain, length = further, more, 3 * length
    climb = Climb(reached, height + gain, slope, metric)
    search = replace(search, latest=climb, strides=search.strides + 1)
    if _is_on_a_peak(search, climb):
        return replace(search, strides=0, climbs=search.climbs + 1)
    if max(gain, promise / 2) < _LEVEL / 10 or search.strides > 50 + 10 * target.size:
        return end_climb(target, search, climb, smooth=promise / 2 < _LEVEL)
    new_slope = _slope(target, reached, climb.height, metric)
    metric = _bfgs(metric, reached - position, slope - new_slope)
    return replace(search, latest=Climb(reached, climb.height, new_slope, metric))


def end_climb(target: Target, search: Search, climb: Climb, *, smooth: bool) -> Search:
    """Add the climb's end to the peaks. Of two with no valley between them, the higher stays."""
    position, height, heights = climb.climb, climb.height, search.peak_heights
    search = replace(search, strides=0, climbs=search.climbs + 1)
    kept = np.ones(len(heights), bool)
    for peak in np.argsort(np.linalg.norm(search.peaks - position, axis=1))[:2]:
        between = (position + part * (search.peaks[peak] - position) for part in (0.5, 0.2, 0.8))
        if all(target.log_density(x) > min(height, heights[peak]) - 0.5 for x in between):
            if heights[peak] + _LEVEL * (1 - 2 * smooth) >= height:
                return search
            kept[peak] = False
    factor = np.linalg.cholesky(climb.metric)
    return replace(
        search,
        peaks=np.vstack([search.peaks[kept], position]),
        peak_heights=np.append(heights[kept], height),
        peak_factors=np.concatenate([search.peak_factors[kept], factor[None]]),
        peak_smooth=np.append(search.peak_smooth[kept], smooth),
    )


def rises_to_a_peak(target: Target, search: Search, position: Array, height: float) -> bool:
    """Say whether the density rises towards the nearest peak, so that a climb may not pay."""
    offsets = search.peaks - position
    nearest = offsets[np.linalg.norm(offsets, axis=1).argmin()]
    return target.log_density(position + 0.01 * nearest) > height


def laplace(target: Target, peak: Array, height: float, factor: Array) -> Transport:
    """Return the Laplace approximation at a peak, from differences over about one s.d."""

    def fall(step: Array) -> float:
        """Return the second difference or, at an edge, twice the drop on the other side."""
        drops = [height - target.log_density(peak + sign * step) for sign in (1, -1)]
        return sum(drops) if math.isfinite(sum(drops)) else 2 * min(drops)

    steps, falls = factor.T.copy(), np.ones(target.size)
    for axis, step in enumerate(steps):
        for attempt in range(8):
            falls[axis] = fall(step)
            if 0.05 < falls[axis] < 2 or attempt == 7:
                break
            step *= np.clip(np.sqrt(0.5 / max(falls[axis], 1e-9)), 0.1, 5)
    curvature = np.diag(falls)
    for i, j in itertools.combinations(range(target.size), 2):
        curvature[i, j] = curvature[j, i] = (fall(steps[i] + steps[j]) - falls[i] - falls[j]) / 2
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < -0.1:
        return Transport(peak, steps.T.copy())
    values, axes = np.linalg.eigh(curvature)
    return Transport(peak, steps.T @ (axes / np.sqrt(np.maximum(np.abs(values), 1e-3))))


def _is_on_a_peak(search: Search, climb: Climb) -> bool:
    """Say whether the climb has come to the top of a peak that is known."""
    offsets = np.linalg.solve(search.peak_factors, (climb.climb - search.peaks)[..., None])
    below, size = search.peak_heights - climb.height, len(climb.climb)
    near = (offsets**2).sum(axis=(1, 2)) < 2 * size
    return bool((search.peak_smooth & near & (below > -_LEVEL) & (below < size)).any())


def _slope(target: Target, position: Array, height: float, metric: Array) -> Array:
    """Return the gradient by forward differences, or by backward ones at an edge."""
    rises, factor = np.zeros(target.size), np.linalg.cholesky(metric)
    for axis, step in enumerate(_DIFFERENCE * factor.T):
        for sign in (1, -1):
            if math.isfinite(rise := target.log_density(position + sign * step) - height):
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
