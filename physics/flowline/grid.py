"""The steps in which paths are marched down a line.

They depend on the geometry alone, so that the isochrones are smooth functions of the fields.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.flowline.line import Line

SAME_PLACE = 1e-3
"""Positions closer than this (m) are taken as one."""


class Grid(NamedTuple):
    """Steps that end on every node and every position asked for.

    Step 0 lies upstream of the line and is repeated as often as the oldest layer needs. A step
    takes `duration` years at the surface. A path starts at the surface where `release` is true
    for the step that ends there, at least `spacing` years after the last. `outputs` are the steps
    that end on the positions.
    """

    duration: Array
    bed_rise: Array
    surface_rise: Array
    end_thickness: Array
    segment: Indices
    release: NDArray[np.bool_]
    outputs: Indices
    spacing: float


def travel_time(distance: Array, speed: Array) -> Array:
    """Return ∫ dx/u (yr) between nodes at `distance` (m), for a linear `speed` (m/yr)."""
    growth = np.diff(speed) / speed[:-1]
    slowing = np.divide(np.log1p(growth), growth, out=np.ones(len(growth)), where=growth != 0)
    return np.diff(distance) / speed[:-1] * slowing


def make_grid(
    line: Line, positions: Array, longest_step: float, spacing: float, refinement: float
) -> Grid:
    """Divide a line into steps of at most `longest_step` years, and each into `refinement`.

    Steps also end on the `positions` (m). Paths start `spacing` years apart, over `refinement`.
    """
    stations, spacing = _stations(line, positions, longest_step, refinement), spacing / refinement
    surface, bed, speed = (
        np.interp(stations, line.distance, values)
        for values in (line.surface, line.bed, line.speed)
    )
    duration = np.concatenate([[spacing], travel_time(stations, speed)])
    return Grid(
        duration=duration,
        bed_rise=np.diff(bed, prepend=bed[0]),
        surface_rise=np.diff(surface, prepend=surface[0]),
        end_thickness=surface - bed,
        segment=line.segment_at(stations - SAME_PLACE),
        release=_releases(duration, spacing),
        outputs=np.searchsorted(stations, positions - SAME_PLACE),
        spacing=spacing,
    )


def _stations(line: Line, positions: Array, longest_step: float, refinement: float) -> Array:
    """Cut each cell into parts that take equal times, over which the speed grows geometrically."""
    ends = np.union1d(line.distance, positions)
    ends = ends[np.diff(ends, prepend=-np.inf) > SAME_PLACE]
    speed = np.interp(ends, line.distance, line.speed)
    parts = np.ceil(np.ceil(travel_time(ends, speed) / longest_step) * refinement).astype(np.int64)
    cell = np.repeat(np.arange(len(parts)), parts)
    elapsed = (np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
    growth = np.log(speed[1:] / speed[:-1])[cell]
    covered = np.divide(
        np.expm1(growth * elapsed), np.expm1(growth), out=elapsed.copy(), where=growth != 0
    )
    return np.append(ends[cell] + covered * np.diff(ends)[cell], ends[-1])


def _releases(duration: Array, spacing: float) -> NDArray[np.bool_]:
    release = np.zeros(len(duration), dtype=bool)
    waited = 0.0
    for step, years in enumerate(duration):
        waited += years
        if waited >= spacing:
            release[step], waited = True, 0.0
    return release
