"""Searching for the modes of a density that has no gradient, in moves that can be stored.

A climb is BFGS on forward differences, from one of the target's starts. Its state is `climb`, the
position, with `height`, `slope`, and `metric`, the guess at the inverse curvature. The ends of the
climbs are the `peaks`, with their `peak_heights`, `peak_factors` (of the metric) and `peak_smooth`,
which is false where a climb stalled at an edge or on rough ground.
"""

import itertools
import math

import numpy as np

from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.samplers.base import State, Target
from firnfleet.ensemble.model.variables import Array

_DIFFERENCE = 1e-5  # along the columns of the metric's factor
_LEVEL = 0.01  # the gain in log density below which a climb has arrived


def no_peaks(size: int) -> State:
    """Return the state of a search that has not begun."""
    empty = {"peaks": (0, size), "peak_factors": (0, size, size), "peak_heights": 0}
    arrays = {name: np.empty(shape) for name, shape in empty.items()}
    return arrays | {"peak_smooth": np.empty(0, bool), "climbs": 0, "strides": 0}


def begin_climb(target: Target, position: Array, height: float) -> State:
    metric: Array = (
        np.eye(target.size) if target.covariance is None else np.array(target.covariance)
    )
    slope = _slope(target, position, height, metric)
    return {"climb": position, "height": height, "slope": slope, "metric": metric, "strides": 1}


def stride(target: Target, state: State) -> State:
    """Take one step uphill. `strides` returns to zero when the climb has ended."""
    position, height, slope, metric = (state[k] for k in ("climb", "height", "slope", "metric"))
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
        return end_climb(target, state, smooth=promise < 10 * _LEVEL)
    while length >= 1 and length < 100 and gain > 0.7 * length * promise:
        further = position + 3 * length * direction
        if not (more := target.log_density(further) - height) > gain:
            break
        reached, gain, length = further, more, 3 * length
    state = state | {"climb": reached, "height": height + gain, "strides": state["strides"] + 1}
    if _is_on_a_peak(state):
        return state | {"strides": 0, "climbs": state["climbs"] + 1}
    if max(gain, promise / 2) < _LEVEL / 10 or state["strides"] > 50 + 10 * target.size:
        return end_climb(target, state, smooth=promise / 2 < _LEVEL)
    new_slope = _slope(target, reached, state["height"], metric)
    return state | {
        "slope": new_slope,
        "metric": _bfgs(metric, reached - position, slope - new_slope),
    }


def end_climb(target: Target, state: State, *, smooth: bool) -> State:
    """Add the climb's end to the peaks. Of two with no valley between them, the higher stays."""
    position, height, heights = state["climb"], state["height"], state["peak_heights"]
    state = state | {"strides": 0, "climbs": state["climbs"] + 1}
    kept = np.ones(len(heights), bool)
    for peak in np.argsort(np.linalg.norm(state["peaks"] - position, axis=1))[:2]:
        between = (position + part * (state["peaks"][peak] - position) for part in (0.5, 0.2, 0.8))
        if all(target.log_density(x) > min(height, heights[peak]) - 0.5 for x in between):
            if heights[peak] + _LEVEL * (1 - 2 * smooth) >= height:
                return state
            kept[peak] = False
    new = {
        "peaks": position,
        "peak_heights": height,
        "peak_factors": np.linalg.cholesky(state["metric"]),
        "peak_smooth": smooth,
    }
    return state | {name: np.concatenate([state[name][kept], [new[name]]]) for name in new}


def rises_to_a_peak(target: Target, state: State, position: Array, height: float) -> bool:
    """Say whether the ground rises towards the nearest peak, so that a climb may not pay."""
    offsets = state["peaks"] - position
    nearest = offsets[np.linalg.norm(offsets, axis=1).argmin()]
    return target.log_density(position + 0.01 * nearest) > height


def laplace(target: Target, peak: Array, height: float, factor: Array) -> Transport:
    """Return the Gaussian that has the curvature at a peak, measured over about its own width."""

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


def _is_on_a_peak(state: State) -> bool:
    """Say whether the climb has come to the top of a peak that is known."""
    offsets = np.linalg.solve(state["peak_factors"], (state["climb"] - state["peaks"])[..., None])
    below, size = state["peak_heights"] - state["height"], len(state["climb"])
    near = (offsets**2).sum(axis=(1, 2)) < 2 * size
    return bool((state["peak_smooth"] & near & (below > -_LEVEL) & (below < size)).any())


def _slope(target: Target, position: Array, height: float, metric: Array) -> Array:
    rises, factor = np.zeros(target.size), np.linalg.cholesky(metric)
    for axis, step in enumerate(_DIFFERENCE * factor.T):
        for sign in (1, -1):
            if math.isfinite(rise := target.log_density(position + sign * step) - height):
                rises[axis] = sign * rise
                break
    return np.asarray(np.linalg.solve(factor.T, rises / _DIFFERENCE), float)


def _bfgs(metric: Array, step: Array, change: Array) -> Array:
    """Update the inverse curvature, unless that would leave it indefinite."""
    if not (bend := step @ change) > 0:
        return metric
    projection = np.eye(len(step)) - np.outer(step, change) / bend
    updated = projection @ metric @ projection.T + np.outer(step, step) / bend
    try:
        return updated if np.isfinite(np.linalg.cholesky(updated)).all() else metric
    except np.linalg.LinAlgError:
        return metric
