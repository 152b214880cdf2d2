"""Backward trajectories of a core's ice, which give where and when it fell as snow."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array
from firnfleet.physics.compiled import compiled
from firnfleet.physics.flowline.climate import Clock
from firnfleet.physics.flowline.line import (
    ACCUMULATION,
    KINK_HEIGHT,
    MELT,
    SLIDING,
    Line,
    profile,
    shape,
)

STEP = 0.02
"""The most by which one step changes a path's height or speed, as a fraction of itself."""
LAYER = 0.02
"""The thickness (m) of the layer that is traced to find the thinning."""
AT_SURFACE = 1e-4
SHORTEST = 1e-7
CALENDAR_BINS = 4096
STAGNANT = 1e7
"""The age (yr) of ice whose path takes longer than this, or leads into a frozen bed."""


class Sources(NamedTuple):
    """Of the ice at each depth: its age (yr) and where it fell (m along the line).

    `accumulation` (m/yr) is today's value at that place, and `factor` is ξ at that time, so that
    the model's a_m is their product. `thinning` is λ_m/a_m, the fraction of a layer that remains;
    the γ of Eq. 25 is one minus it. It is negative where the layers are upside down.

    Ice is `accreted` if it froze on at the bed, where the melt is negative. `distance` is then
    where it did so, and the rest is as for stagnant ice.
    """

    time: Array
    distance: Array
    accumulation: Array
    factor: Array
    thinning: Array
    accreted: NDArray[np.bool_]


class Flow(NamedTuple):
    """A line with its fields. `calendar` holds the time at equal steps `width` of flow time.

    Melt acts for that time, or for the flow time itself if it is scaled with the climate.
    """

    line: Line
    fields: Array
    calendar: Array
    width: float


def make_flow(line: Line, fields: Array, clock: Clock, *, scale_melt: bool) -> Flow:
    """Join a line to its `fields` (m/yr, m/yr, m, 1) and its climate."""
    width = clock.flow_time[-2] / CALENDAR_BINS
    flow_times = width * np.arange(CALENDAR_BINS + 2)
    return Flow(line, fields, flow_times if scale_melt else clock.to_time(flow_times), width)


def trace(
    flow: Flow, clock: Clock, position: float, depths: Array, refinement: float = 1.0
) -> Sources:
    """Trace the ice at `depths` (m of ice, above the bed) of a core at `position` (m).

    `refinement` (a factor) divides the steps.
    """
    step = STEP / refinement
    distance, flow_time = _trace(flow, position, depths, step, np.inf)[:2]
    deeper = _trace(flow, position, depths + LAYER, step, np.inf)[1]
    accumulation, melt = flow.fields[[ACCUMULATION, MELT]][:, flow.line.segment_at(distance)]
    accreted = np.isinf(flow_time) & (melt < 0)
    time = np.minimum(clock.to_time(flow_time), STAGNANT)
    moving = (time < STAGNANT) & np.isfinite(deeper)
    thinning = np.zeros(len(depths))
    thinning[moving] = LAYER / (deeper[moving] - flow_time[moving]) / accumulation[moving]
    thinning[depths == 0] = 1.0
    return Sources(time, distance, accumulation, clock.factor(time), thinning, accreted)


def trajectories(flow: Flow, position: float, depths: Array, points: int) -> tuple[Array, Array]:
    """Return the distance and the depth (m) along each path, at equal steps from core to source.

    The paths end at `depths` (m of ice) in a core at `position` (m), and have `points` points each.
    """
    sources = _trace(flow, position, depths, STEP, np.inf)[0]
    reaches = np.outer(position - sources, np.linspace(0, 1, points))
    along = [
        [_trace(flow, position, depths[path : path + 1], STEP, reach)[2, 0] for reach in row]
        for path, row in enumerate(reaches)
    ]
    return position - reaches, np.maximum(along, 0)


class _Cell(NamedTuple):
    """The fields in a cell, and the geometry at its downstream node with its slopes."""

    accumulation: float
    melt: float
    kink_height: float
    sliding: float
    distance: float
    thickness: float
    speed: float
    surface_slope: float
    bed_slope: float
    speed_slope: float


@compiled
def _cell(line: Line, fields: Array, node: int) -> _Cell:
    part, before = line.segment[node], max(node - 1, 0)
    per_metre = 1 / (line.distance[node] - line.distance[before]) if node else 0.0
    return _Cell(
        fields[ACCUMULATION, part],
        fields[MELT, part],
        fields[KINK_HEIGHT, part],
        fields[SLIDING, part],
        line.distance[node],
        line.surface[node] - line.bed[node],
        line.speed[node],
        (line.surface[node] - line.surface[before]) * per_metre,
        (line.bed[node] - line.bed[before]) * per_metre,
        (line.speed[node] - line.speed[before]) * per_metre,
    )


@compiled
def _thickness(cell: _Cell, x: float) -> float:
    return cell.thickness + (cell.surface_slope - cell.bed_slope) * (x - cell.distance)


@compiled
def _motion(cell: _Cell, x: float, depth: float, melt: float) -> tuple[float, float, float]:
    """Return dx/dτ and d(depth)/dτ (m/yr), and the rate (1/yr) at which they change."""
    thickness, thickening = _thickness(cell, x), cell.surface_slope - cell.bed_slope
    surface_speed = cell.speed + cell.speed_slope * (x - cell.distance)
    kink, shear, deficit = profile(cell.kink_height, cell.sliding, thickness)
    fraction, flux = shape(thickness - depth, kink, shear, deficit)
    basal = (1 - shear * kink) * surface_speed * cell.bed_slope - melt
    strain = (basal + cell.accumulation - surface_speed * cell.surface_slope) / (
        thickness - deficit
    )
    speed = surface_speed * fraction
    rising = basal - strain * flux - speed * cell.bed_slope
    rate = abs(rising) / max(thickness - depth, LAYER) + fraction * (
        cell.accumulation / thickness + abs(cell.speed_slope)
    )
    return speed, speed * thickening - rising, rate


@compiled
def _time(calendar: Array, place: float) -> float:
    low = int(min(place, len(calendar) - 2))
    return calendar[low] + (place - low) * (calendar[low + 1] - calendar[low])


@compiled
def _trace(flow: Flow, position: float, depths: Array, step: float, reach: float) -> Array:
    """Follow paths upstream to the surface, or for `reach` metres, in midpoint steps in x.

    Return rows of the distance, the flow time and the depth where they end. Steps stop on the
    nodes. Near the surface each aims at it, as in Newton's method. A path that leads into the bed
    ends there, with an infinite flow time.
    """
    line, fields, calendar, width = flow
    ends = np.empty((3, len(depths)))
    core_node = int(np.searchsorted(line.distance[:-1], position))
    for path, depth in enumerate(depths):
        x, flow_time, node, factor = position, 0.0, core_node, (calendar[1] - calendar[0]) / width
        cell = _cell(line, fields, node)
        while depth > AT_SURFACE and x > position - reach:
            if depth >= _thickness(cell, x) - LAYER or flow_time > 100 * STAGNANT:
                flow_time = np.inf
                break
            speed, sinking, rate = _motion(cell, x, depth, cell.melt * factor)
            years = min(step / rate, depth / sinking) if sinking > 0 else step / rate
            edge = line.distance[node - 1] if node else -np.inf
            goal = max(x - max(speed * years, SHORTEST), edge, position - reach)
            years = (x - goal) / speed
            if years > width * 1e-3:
                later = _time(calendar, (flow_time + years) / width)
                factor = (later - _time(calendar, flow_time / width)) / years
            middle = depth - sinking * years / 2
            speed, sinking, _ = _motion(cell, (x + goal) / 2, middle, cell.melt * factor)
            years = (x - goal) / speed
            x, depth, flow_time = goal, depth - sinking * years, flow_time + years
            if x == edge and depth > AT_SURFACE:
                node -= 1
                cell = _cell(line, fields, node)
        if depth <= AT_SURFACE:
            years = depth / cell.accumulation
            speed = cell.speed + cell.speed_slope * (x - cell.distance)
            x, depth, flow_time = x - speed * years, 0.0, flow_time + years
        ends[0, path], ends[1, path], ends[2, path] = x, flow_time, depth
    return ends
