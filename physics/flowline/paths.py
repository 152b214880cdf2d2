"""Paths of the ice, marched downstream from the surface, and the layers that they carry.

All paths take each step together, which the processor does several at a time. A layer lies where
the flow time elapsed since the surface equals its own, by cubic interpolation across the paths.
No value is ever interpolated along the line, so nothing is smeared.

Melt that does not follow the climate is b/ξ in flow time. `melting` then holds 1/ξ in bins of flow
time as wide as the grid's spacing, and a family of paths serves one layer only.

Indices in the inner loops are unsigned. Numba would otherwise test each for a negative value,
which rules out SIMD.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from physics.arrays import Array
from physics.compiled import vectorised
from physics.flowline.grid import Grid
from physics.flowline.line import Indices, shape
from physics.flowline.steps import Step, slope, step_at

STENCIL = 4
Four = tuple[float, float, float, float]


class Paths(NamedTuple):
    """The height and the elapsed flow time of the live paths, in a row for the end of each step.

    Row r fills `begin[r]:begin[r + 1]`, from its oldest path, number `first[r]`, to the surface.
    Row `lead` is at the start of the line.
    """

    height: Array
    elapsed: Array
    begin: Indices
    first: Indices
    lead: int


@vectorised
def melt_bin(
    step: Step, height: float, remaining: float, bins: int, per_year: float
) -> tuple[int, float]:
    """Locate the middle of a path's step among the bins of `melting`, whose first is the future."""
    speed, _ = shape(height, step.kink, step.shear, step.deficit)
    place = (remaining - step.duration / (2 * speed)) * per_year + 0.5
    place = min(place, bins - 1.5) if place > 0 else 0.0
    return int(place), place - int(place)


@vectorised
def melt_factor(melting: Array, low: int, part: float) -> float:
    return melting[unsigned(low)] * (1 - part) + melting[unsigned(low + 1)] * part


@vectorised
def march(grid: Grid, steps: Array, oldest: float, melting: Array | None) -> Paths:
    """Follow paths down the line until they are two beyond the flow time `oldest`."""
    release, thickness, per_year = grid.release, grid.end_thickness, 1 / grid.spacing
    lead = int(oldest * per_year) + STENCIL
    rows, widest = lead + len(steps), lead + STENCIL
    height, elapsed, melts = np.empty(rows * widest), np.empty(rows * widest), np.empty(widest)
    begin, first = np.zeros(rows + 1, np.int64), np.zeros(rows, np.int64)
    height[0], elapsed[0], begin[1] = thickness[0], 0.0, 1
    for row in range(1, rows):
        index = max(row - lead, 0)
        step = step_at(steps, index)
        source, goal = begin[row - 1], begin[row]
        end = goal if release[max(index - 1, 0)] else goal - 1
        while end - source >= STENCIL and not elapsed[source + 2] < oldest:
            source += 1
        if melting is not None:
            for path in range(end - source):
                at = unsigned(source + path)
                low, part = melt_bin(step, height[at], oldest - elapsed[at], len(melting), per_year)
                melts[path] = step.melt * melt_factor(melting, low, part)
        for path in range(end - source):
            at, to = unsigned(source + path), unsigned(goal + path)
            melt = step.melt if melting is None else melts[path]
            start, time = height[at], elapsed[at]
            gain, slowness = slope(step, start + slope(step, start, melt)[0] / 2, melt)
            height[to], elapsed[to] = start + gain, time + step.duration * slowness
        surface = goal + end - source
        height[surface], elapsed[surface] = thickness[index], 0.0
        begin[row + 1], first[row] = surface + 1, first[row - 1] + source - begin[row - 1]
    return Paths(height, elapsed, begin, first, lead)


@vectorised
def four(values: Array, at: int) -> Four:
    """Read a stencil from its youngest path, since the oldest may have stalled on the bed."""
    return (
        values[unsigned(at + 3)],
        values[unsigned(at + 2)],
        values[unsigned(at + 1)],
        values[unsigned(at)],
    )


@vectorised
def differences(t: Four, z: Four) -> tuple[float, float, float]:
    """Return Newton's divided differences of the cubic through four points."""
    left = (z[1] - z[0]) / (t[1] - t[0])
    middle = (z[2] - z[1]) / (t[2] - t[1])
    right = (z[3] - z[2]) / (t[3] - t[2])
    second = (middle - left) / (t[2] - t[0])
    return left, second, ((right - middle) / (t[3] - t[1]) - second) / (t[3] - t[0])


@vectorised
def interpolate(grid: Grid, paths: Paths, targets: Array, depths: Array, stencils: Indices) -> None:
    """Fill in the depth of each layer at each output, and where its stencil starts."""
    height, elapsed, begin, first, lead = paths
    oldest_used = np.zeros(len(targets), np.int64)
    for output, index in enumerate(grid.outputs):
        row, thickness = lead + index, grid.end_thickness[index]
        start, last, shift = begin[row], begin[row + 1] - STENCIL, begin[row] - first[row]
        for layer in range(len(targets)):
            target, at = targets[layer], min(max(oldest_used[layer] + shift, start), last)
            while at < last and elapsed[unsigned(at + 2)] >= target:
                at += 1
            oldest_used[layer], stencils[layer, output] = at - shift, at
            t, z = four(elapsed, at), four(height, at)
            linear, square, cube = differences(t, z)
            rate = linear + (target - t[1]) * (square + (target - t[2]) * cube)
            depths[layer, output] = thickness - z[0] - (target - t[0]) * rate
