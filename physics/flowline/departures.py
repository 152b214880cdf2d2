"""Departures from the model that isochrones do not reveal, and what they do to a core's ice.

The velocity profile may have another shape, above all below the oldest isochrone. The speed, which
the model scales with the accumulation of the moment, may follow it only as fast as the thickness
does. And the years of the timescale may be too many or too few.
"""

from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.compiled import compiled
from firnfleet.physics.flowline.climate import Clock
from firnfleet.physics.flowline.grid import travel_time
from firnfleet.physics.flowline.line import ACCUMULATION, Line
from firnfleet.physics.flowline.trajectories import STAGNANT, Flow, Sources

FLUX_EXPONENT = 8
"""The flux of a Vialov ice sheet goes as H^(2n + 2), with Glen's n = 3."""
BASAL_LAYER = 0.1
"""The profile departs no further below this fraction of the oldest isochrone's height."""
FAR_UPSTREAM = 1e8
"""How far (m) the line's first column continues."""


class Departure(NamedTuple):
    """How far the ice departs from the model, for which all but `times` are 0."""

    times: Array
    """The isochrones' rising ages (yr)."""
    misdating: Array
    """The logarithm of each true age over that one."""
    exponent: float
    """That of `with_other_profile`."""
    shear: float
    """Ice that is now at the depth d has moved exp(`shear` d/H) times as fast."""
    strain: float
    """It fell exp(`strain` d/H) times as thick, and has thinned that much more."""
    lag: float
    """At 1, the speed follows the accumulation with the response time H/8a."""


def departed(
    flow: Flow, clock: Clock, sources: Sources, position: float, depths: Array, by: Departure
) -> Sources:
    """Correct the `sources` of the ice at rising `depths` (m) of a core at `position` (m).

    Ice that is stagnant or accreted stays as it is.
    """
    line, accumulation, moving = flow.line, flow.fields[ACCUMULATION], sources.thinning != 0
    relative_depth = depths[moving] / np.interp(position, line.distance, line.thickness)
    before, oldest = clock.to_flow_time(sources.time[moving]), clock.to_flow_time(by.times)[-1]
    slowing, thinning = with_other_profile(
        1 - relative_depth, before, sources.thinning[moving], oldest, by.exponent
    )
    time = clock.to_time(before * slowing)
    true_years = np.exp(np.interp(time, by.times, by.misdating))
    response_time = line.thickness.mean() / accumulation[line.segment].mean() / FLUX_EXPONENT
    lagging = travel_with_lag(clock, time, response_time) ** by.lag
    stretch = slowing * true_years * lagging * np.exp(by.shear * relative_depth)
    distance = _further_upstream(line, position, sources.distance[moving], stretch)
    thicker = np.exp(by.strain * relative_depth)

    moved = Sources._make(each.copy() for each in sources)
    moved.time[moving] = np.minimum(time * true_years, STAGNANT)
    moved.distance[moving] = distance
    moved.accumulation[moving] = accumulation[line.segment_at(distance)] / true_years
    moved.factor[moving] = clock.factor(time) * thicker
    moved.thinning[moving] = thinning / thicker
    return moved


def with_other_profile(
    heights: Array, flow_time: Array, thinning: Array, oldest: float, exponent: float
) -> tuple[Array, Array]:
    """Return the factor on the `flow_time` (yr), and the new `thinning`, at falling `heights`.

    Below the height z₀ at which the flow time is `oldest` (yr), the vertical velocity, and so the
    thinning, is multiplied by (z/z₀)^`exponent`. That leaves no layer less thinned than at z₀.
    """
    rising = np.maximum.accumulate(flow_time)
    top, at_top = np.interp(oldest, rising, heights), np.interp(oldest, rising, np.abs(thinning))
    factor = np.clip(heights / top, BASAL_LAYER, 1) ** exponent
    factor = np.minimum(factor, np.maximum(at_top / np.abs(thinning), 1))
    beyond = np.maximum(rising, oldest)
    delays = (1 / np.sqrt(factor[:-1] * factor[1:]) - 1) * np.diff(beyond)
    return 1 + np.append(0, np.cumsum(delays)) / beyond, thinning * factor


def travel_with_lag(clock: Clock, time: Array, response_time: float) -> Array:
    """Return ∫ v/v(0) dt over ∫ ξ dt, back to each `time` (yr), for a speed factor v that lags.

    The thickness changes by a (ξ − v) a year, and v goes as H⁸. With the `response_time` T = H/8a
    (yr), and t counting back, T d(ln v)/dt = v − ξ. So ∫ v dt = τ + T ln(v/v(0)).
    """
    speed, time = _lagging_speed(clock.time, clock.flow_time, response_time), np.maximum(time, 1)
    travel = (clock.flow_time + response_time * np.log(speed / speed[0])) / speed[0]
    return np.interp(time, clock.time, travel) / clock.to_flow_time(time)


@compiled
def _lagging_speed(time: Array, flow_time: Array, response_time: float) -> Array:
    """Return v at each of a clock's times. In flow time, 1/v relaxes exponentially to 1/ξ."""
    steady = np.diff(time) / np.diff(flow_time)
    slowness = np.full(len(time), steady[-1])
    for young in range(len(steady) - 1, -1, -1):
        memory = np.exp((flow_time[young] - flow_time[young + 1]) / response_time)
        slowness[young] = steady[young] + memory * (slowness[young + 1] - steady[young])
    return 1 / slowness


def _further_upstream(line: Line, position: float, distance: Array, stretch: Array) -> Array:
    """Move each `distance` (m), so that the surface takes `stretch` times as long to `position`."""
    nodes = np.append(line.distance[0] - FAR_UPSTREAM, line.distance)
    years = np.append(0, np.cumsum(travel_time(nodes, np.append(line.speed[0], line.speed))))
    years -= np.interp(position, nodes, years)
    moved = np.interp(stretch * np.interp(distance, nodes, years), years, nodes)
    return np.minimum(moved, position)
