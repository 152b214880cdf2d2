"""Streamlines of a map of surface velocity, traced upstream (Gerber et al. 2021, Sect. 2.1).

A place is the complex number z = x + iy (m), and a velocity is v = vx + i vy (m/yr), which is
bilinear between the map's nodes. Along the distance s (m) upstream of a site,

    dz/ds = −v/|v|    and    dt/ds = 1/|v|,

where t (yr) is the time that surface ice takes from there to the site. With e along the flow and n
across it, the strain rates (1/yr) are e·∇v·e = −d|v|/ds and n·∇v·n. Their sum is the divergence.
"""

import cmath
import math
from bisect import bisect_right
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array

Ending = Literal["length", "divide", "gap", "edge"]

LONGEST_STEP, SHORTEST_STEP = 0.5, 1e-3
"""In cells of the map. A line ends where it cannot take the shortest."""
MOST_CHANGE = 0.2
"""The fraction by which the velocity may change in a step. Steps thus shrink with the speed, so
that they never cross a divide, and the travel time stays accurate as it grows without bound."""
_STAGES = ((0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6), (None, 0))
"""Where the classical scheme's later stages lie, and their weights. The last checks the end."""
_ROUNDING = 1e-3  # m, by which a place may lie off the map
_NOWHERE = complex(math.nan, math.nan)


class Nodes(Protocol):
    """Values by [row, column], which is [y, x]: an array, or a map that is read on demand."""

    def __getitem__(self, node: tuple[int, int], /) -> Any: ...


class Bilinear:
    """A field on rising axes (m). It is NaN off the map, and in a cell with a NaN at a corner."""

    def __init__(self, x: Array, y: Array, values: Nodes) -> None:
        self._x, self._y, self._values = x.tolist(), y.tolist(), values
        self._origin, self._width, self._height = _NOWHERE, 1.0, 1.0
        self._corners = [_NOWHERE] * 4

    def covers(self, place: complex) -> bool:
        """Say whether a place is within the map's edges."""
        x, y = self._x, self._y
        return (
            x[0] - _ROUNDING <= place.real <= x[-1] + _ROUNDING
            and y[0] - _ROUNDING <= place.imag <= y[-1] + _ROUNDING
        )

    def __call__(self, place: complex) -> complex:
        offset = place - self._origin
        across, up = offset.real / self._width, offset.imag / self._height
        if not (0 <= across < 1 and 0 <= up < 1):
            if not self.covers(place):
                return _NOWHERE
            across, up = self._enter(place)
        a, b, c, d = self._corners
        return (a + (b - a) * across) * (1 - up) + (c + (d - c) * across) * up

    def cell(self, place: complex) -> tuple[float, float]:
        """Return the shorter side (m) of the cell at a place, and the field's steepest slope."""
        self(place)
        (a, b, c, d), width, height = self._corners, self._width, self._height
        by_x, by_y = max(abs(b - a), abs(d - c)) / width, max(abs(c - a), abs(d - b)) / height
        return min(width, height), max(by_x, by_y)

    def _enter(self, place: complex) -> tuple[float, float]:
        """Keep the cell of a place for the next calls. Return the place as fractions of it."""
        x, y = self._x, self._y
        i = bisect_right(x, place.real, 1, len(x) - 1) - 1
        j = bisect_right(y, place.imag, 1, len(y) - 1) - 1
        self._corners = [complex(self._values[j + up, i + on]) for up in (0, 1) for on in (0, 1)]
        self._origin = complex(x[i], y[j])
        self._width, self._height = x[i + 1] - x[i], y[j + 1] - y[j]
        return (place.real - x[i]) / self._width, (place.imag - y[j]) / self._height


class Streamline(NamedTuple):
    """Places and travel times, which are NaN beyond the `reach` (m), where the line has its end."""

    places: NDArray[np.complex128]
    travel_time: Array
    reach: float
    end: complex
    ending: Ending


def trace(velocity: Bilinear, site: complex, distances: Array, bias: complex = 0) -> Streamline:
    """Follow the map's velocity plus `bias` upstream, through `distances` (m) that rise from 0.

    Where slow ice is noisy, a map has eddies. A line that has turned full circle, and is not back
    at its site, is caught in one. That counts as a divide.
    """
    places, times = np.full(len(distances), _NOWHERE), np.full(len(distances), np.nan)
    place, time, reach, turned = site, 0.0, 0.0, 0.0
    for row, distance in enumerate(distances.tolist()):
        while reach < distance:
            if abs(turned) >= math.tau:
                return Streamline(places, times, reach, place, "divide")
            step = _step(velocity, bias, place, distance - reach)
            if isinstance(step, str):
                return Streamline(places, times, reach, place, step)
            length, place, duration, turn = step
            reach = distance if length == distance - reach else reach + length
            time, turned = time + duration, turned + turn
            if abs(place - site) < 2 * length:
                turned = math.remainder(turned, math.tau)
        places[row], times[row] = place, time
    return Streamline(places, times, reach, place, "length")


def _step(
    velocity: Bilinear, bias: complex, start: complex, remaining: float
) -> tuple[float, complex, float, float] | Ending:
    """Take a Runge-Kutta step. Return its length, end, duration and turn, or why there is none."""
    first = velocity(start) + bias
    if cmath.isnan(first):
        return _obstacle(velocity, start)
    side, slope = velocity.cell(start)
    limit = min(LONGEST_STEP * side, MOST_CHANGE * abs(first) / slope if slope else math.inf)
    ending: Ending = "divide"
    while first and limit >= SHORTEST_STEP * side:
        length = remaining / math.ceil(remaining / limit)
        stage, heading, slowness = first, first / abs(first) / 6, 1 / abs(first) / 6
        for fraction, weight in _STAGES:
            place = start - length * (fraction * stage / abs(stage) if fraction else heading)
            stage = velocity(place) + bias
            if not abs(stage - first) <= 2 * MOST_CHANGE * abs(first):  # the next cell may differ
                break
            heading += weight * stage / abs(stage)
            slowness += weight / abs(stage)
        else:
            return length, place, length * slowness, cmath.phase(stage / first)
        ending = _obstacle(velocity, place) if cmath.isnan(stage) else "divide"
        limit = length / 2
    return ending


def _obstacle(velocity: Bilinear, place: complex) -> Ending:
    return "gap" if velocity.covers(place) else "edge"


def strain_rates(
    velocity: Bilinear, place: complex, bias: complex = 0, span: float = 0.0
) -> tuple[float, float]:
    """Return the strain rates (1/yr) along and across the flow, at a place where the ice moves.

    They are centred differences over two cells, or over `span` (m) if that is more. Beside a gap
    or an edge they are one-sided.
    """
    here = velocity(place)
    offset = max(velocity.cell(place)[0], span / 2)

    def derivative(axis: complex) -> complex:
        sides = [(velocity(place + way * axis) - here) / way for way in (offset, -offset)]
        known = [side for side in sides if not cmath.isnan(side)]
        return sum(known) / len(known) if known else _NOWHERE

    by_x, by_y, heading = derivative(1), derivative(1j), (here + bias) / abs(here + bias)
    along = ((by_x * heading.real + by_y * heading.imag) / heading).real
    return along, by_x.real + by_y.imag - along
