"""A glacier whose thickness follows its accumulation: the forward model and its inverse.

Each year a layer b is added to the thickness H, and the top then sinks by w_s = K H⁵ (Eq. 12).
The layers below sink with it along Eq. 4, which keeps their thickness in the stretched coordinate,
so no layer is ever moved and the cost is linear in the years. The flow constant K is calibrated so
that the glacier ends at its measured thickness.

A law that departs from Eq. 4 places the layers by its own stretched coordinate. That is exact while
the thickness is constant, and the effect of a changing thickness remains that of Eq. 4.

Inside, lengths are fractions of that thickness, and `flow` is K H⁴ in 1/yr.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.compiled import compiled
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.stretching import stretched_depth

MAX_RELATIVE_ACCUMULATION = 0.2
"""The ratio b/H above which a yearly step overshoots: the relaxation time H/5b is then a year."""


class ImpossibleGlacier(ArithmeticError):
    """No glacier of the measured thickness has this history."""


class Past(NamedTuple):
    """What came before the first layer: bare rock, and then `years` of `rate` m of ice a year."""

    rate: float
    years: float = math.inf


BARE_ROCK = Past(0.0, 0.0)


class Glacier(NamedTuple):
    """A glacier's layers today, and its history."""

    boundaries: Array
    """The depths between layers in m of ice, from the bottom of the oldest to the surface."""
    accumulation: Array
    """m of ice a year"""
    thinning: Array
    """The fraction of its initial thickness that each layer keeps."""
    thickness: Array
    """At the end of each year, in m of ice."""
    flow_constant: float
    """K, in 1/(m⁴ yr)."""


class Destrained(NamedTuple):
    """The history that gives a set of measured layers exactly."""

    accumulation: Array
    """m of ice a year"""
    thickness: Array
    """At the end of each year, in m of ice."""
    flow_constant: float
    """K, in 1/(m⁴ yr)."""
    log_layer_jacobian: Array
    """ln ∂b/∂e for each layer: b is its accumulation, and e the height of its boundary."""
    log_flow_jacobian: float
    """ln |∂ ln K/∂ ln H| for the final thickness H."""


def grow(accumulation: Array, thickness: float, law: FlowLaw, past: Past = BARE_ROCK) -> Glacier:
    """Return the glacier that each year's `accumulation` builds.

    `accumulation` is in m of ice a year. `thickness` is today's, in m of ice.
    """
    added = accumulation / thickness
    surface = np.empty(added.size + 1)

    def final(flow: float) -> float:
        return _pile_up(_spin_up(past, thickness, flow), added, flow, surface)

    flow, _ = _calibrate(final, guess=_recent_mean(added))
    before, exponent = surface[:-1], law.exponent
    widths = stretched_depth(before, exponent) - stretched_depth(before + added, exponent)
    heights = law.height(np.concatenate((widths[::-1].cumsum()[::-1], [0.0])))
    return Glacier(
        boundaries=thickness * (1 - heights),
        accumulation=accumulation,
        thinning=(heights[1:] - heights[:-1]) / added,
        thickness=thickness * surface[1:],
        flow_constant=flow / thickness**4,
    )


def destrain(stretched: Array, thickness: float, law: FlowLaw, past: Past) -> Destrained:
    """Return the accumulation that `grow` turns into layers with these boundaries.

    `stretched` gives them in the stretched coordinate, from the bottom of the oldest to 0. It has
    no unit. `thickness` is today's, in m of ice.
    """
    widths = stretched[:-1] - stretched[1:]
    added, surface = np.empty(widths.size), np.empty(widths.size + 1)

    def final(flow: float) -> float:
        start = _spin_up(past, thickness, flow)
        return _restore(start, widths, law.exponent - 1.0, flow, added, surface)

    flow, slope = _calibrate(final, guess=_recent_mean(widths))
    at_deposition = law.exponent * np.log(surface[:-1] + added)
    return Destrained(
        accumulation=thickness * added,
        thickness=thickness * surface[1:],
        flow_constant=flow / thickness**4,
        log_layer_jacobian=at_deposition - law.log_speed(stretched[:-1]),
        log_flow_jacobian=-math.log(-slope),
    )


def _calibrate(final: Callable[[float], float], guess: float) -> tuple[float, float]:
    """Return the flow that makes `final` 1, and d ln(final)/d ln(flow) there.

    The thickness goes nearly as flow^(−1/5), so secants of the logarithms need about five calls,
    half as many as a bracketing method. The last call is at the root.
    """
    flow, slope, step, previous = guess, -0.2, 0.0, 0.0
    for _ in range(60):
        thickness = final(flow)
        if not 0 < thickness < math.inf:
            break
        excess = math.log(thickness)
        if abs(step) > 1e-7:
            slope = (excess - previous) / step
        if not slope < 0:
            break
        if abs(excess) < 1e-11:
            return flow, slope
        step, previous = max(-2.0, min(2.0, -excess / slope)), excess
        flow *= math.exp(step)
    raise ImpossibleGlacier("no flow constant gives the glacier its measured thickness")


def _recent_mean(layers: Array) -> float:
    recent = layers[-50:]
    return float(recent.sum()) / recent.size


def _spin_up(past: Past, thickness: float, flow: float) -> float:
    """Return the thickness that `past` leaves. In equilibrium b = K (H + b)⁵."""
    added = past.rate / thickness
    if past.years == math.inf:
        return (added / flow) ** 0.2 - added
    if not past.years:
        return 0.0
    years = int(past.years)
    return _pile_up(0.0, np.full(years, added), flow, np.empty(years + 1))


@compiled
def _pile_up(height: float, added: Array, flow: float, surface: Array) -> float:
    """Fill `surface` with the first `height` and that after each year, and return the last."""
    surface[0] = height
    for year in range(added.size):
        height += added[year]
        squared = height * height
        height -= flow * height * (squared * squared)
        surface[year + 1] = height
    return height


@compiled
def _restore(
    height: float, widths: Array, power: float, flow: float, added: Array, surface: Array
) -> float:
    """As `_pile_up`, but fill `added` too, with the layers that have these stretched `widths`."""
    surface[0] = height
    for year in range(widths.size):
        added[year] = height * _rise(widths[year] * math.exp(power * math.log(height)), power)
        height += added[year]
        squared = height * height
        height -= flow * height * (squared * squared)
        surface[year + 1] = height
    return height


@compiled
def _rise(width: float, power: float) -> float:
    """Return b/H = (1 − p x)^(−1/p) − 1, for a layer of stretched `width` x in units of H.

    The binomial series of a thin layer is as accurate as logarithms, and faster.
    """
    if abs(width) * max(power, 1.0) > 0.05:
        return math.expm1(-math.log1p(-power * width) / power if power else width)
    term = total = width
    for order in range(1, 12):
        term *= width * ((1 + order * power) / (order + 1))
        total += term
    return total
