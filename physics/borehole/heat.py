"""Today's temperature in an ice sheet, from the history of its surface.

    ρ c (∂T/∂t + v ∂T/∂m) = ∂/∂m (k r eᶠ ∂T/∂m) + ρ g b D 5σ⁴/H

Here v is that of `sinking`, ρ is the density of ice and r the relative density. The conductivity is
k = 9.828 exp(−0.0057 T) r^(2 − r/2) W/(m K) (Schwander et al. 1997), which may be wrong by eᶠ. The
heat capacity is c = 152.5 + 7.122 T J/(kg K) (Cuffey and Paterson 2010), with T in K. The last term
is the heat of deformation, in which D is about the height that the ice has lost since the summit.

A melting bed has a fixed temperature. A frozen bed lies on rock, with a fixed flux at its foot.
Space is cut into central finite volumes. Time is stepped by second-order backward differences,
with k and c at the extrapolated temperature, from the steady state of the mean climate.
"""

import math
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.borehole.sinking import Flow, History, velocity
from firnfleet.physics.compiled import compiled
from firnfleet.physics.constants import GRAVITY, ICE_DENSITY, MELTING_POINT, SECONDS_A_YEAR

LATENT_HEAT = 333_500.0
"""J/kg"""
ROCK_CONDUCTIVITY = 3.0
"""W/(m K)"""
ROCK_CAPACITY = 2e6
"""J/(m³ K)"""
ROCK = 20 * 1.4 ** np.arange(14)
"""The distance from each node in the rock to the one above, in m."""

_STEADY_ITERATIONS = 25


class Ice(NamedTuple):
    """The ice on its nodes. Its k r eᶠ is `conductivity` × exp(−`decay` T), with T in K."""

    sigma: Array
    """Of each node, from 0 to 1."""
    conductivity: Array
    """Midway between the nodes, in W/(m K)."""
    height_lost: float
    """D, in m."""
    decay: float = 0.0057
    """1/K"""
    capacity: tuple[float, float] = (152.5, 7.122)
    """The constant and the slope of c."""


class Bed(NamedTuple):
    """A frozen bed has a `flux`, in W/m², and a melting one a `temperature`, in °C."""

    is_frozen: bool
    flux: float = math.nan
    temperature: float = math.nan


def nodes(cells: int = 100) -> Array:
    """Return σ = (i/`cells`)^1.5, which is finest where the quickest changes arrive."""
    return np.linspace(0, 1, cells + 1) ** 1.5


def years_ago(steps: int = 280) -> Array:
    """Return 200 (4001^(n/`steps`) − 1) yr, which runs from 0 to 800,000."""
    return 200 * (4001 ** np.linspace(0, 1, steps + 1) - 1)


def firn_conductivity(relative_density: Array) -> Array:
    """Return 9.828 r^(3 − r/2) W/(m K), the `conductivity` of `Ice` with f = 0."""
    return 9.828 * relative_density ** (3 - relative_density / 2)


def basal_melting_point(thickness: float) -> float:
    """Return −8.7e-4 H °C, for air-saturated ice (Cuffey and Paterson 2010). H is in m of ice."""
    return -8.7e-4 * thickness


def temperature_profile(ice: Ice, flow: Flow, bed: Bed, history: History) -> tuple[Array, float]:
    """Return today's temperature at each node, in °C, and the geothermal flux, in W/m².

    That of a melting bed is the heat that is conducted away, plus that which melts the ice.
    """
    times, surface, accumulation, thickness = history
    shares = np.convolve(np.diff(times), [0.5, 0.5]) / times[-1]
    thickening = -np.gradient(thickness, times)
    # The steady state is one more time, before the oldest.
    steady = (shares @ surface, shares @ accumulation, thickness[-1], 0.0)
    forcing = np.vstack([np.column_stack([surface, accumulation, thickness, thickening]), steady])
    temperature, conducted = _conduct(ice, flow, bed, times, forcing)
    melting = ICE_DENSITY * LATENT_HEAT * flow.melt / SECONDS_A_YEAR
    return temperature[: ice.sigma.size], bed.flux if bed.is_frozen else conducted + melting


@compiled
def _conduct(ice: Ice, flow: Flow, bed: Bed, times: Array, forcing: Array) -> tuple[Array, float]:
    size, last = ice.sigma.size + bed.is_frozen * ROCK.size, times.size - 1
    now, before, guess, stored = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    bands, conducted, ratio = np.empty((4, size)), 0.0, 1.0
    now[:] = forcing[-1, 0]
    for _ in range(_STEADY_ITERATIONS):
        conducted = _step(ice, flow, bed, forcing[-1], now, 0.0, stored, bands)
        for i in range(size):
            before[i] = now[i] = bands[3, i]
    for n in range(last - 1, -1, -1):
        step = times[n + 1] - times[n]
        if n + 1 < last:
            ratio = step / (times[n + 2] - times[n + 1])
        for i in range(size):
            guess[i] = now[i] + ratio * (now[i] - before[i])
            stored[i] = ((1 + ratio) * now[i] - ratio**2 / (1 + ratio) * before[i]) / step
        rate = (1 + 2 * ratio) / (1 + ratio) / step
        conducted = _step(ice, flow, bed, forcing[n], guess, rate, stored, bands)
        for i in range(size):
            before[i], now[i] = now[i], bands[3, i]
    return now, conducted


@compiled
def _step(
    ice: Ice,
    flow: Flow,
    bed: Bed,
    forcing: Array,
    guess: Array,
    rate: float,
    stored: Array,
    bands: Array,
) -> float:
    """Solve for the T at which ∂T/∂t is `rate` T − `stored`, and leave it in `bands[3]`.

    Each node's equation is its budget of heat, in J/(m² yr). Return what a melting bed must give
    to balance the last of them, in W/m².
    """
    surface, accumulation, thickness, thickening = forcing[0], forcing[1], forcing[2], forcing[3]
    above, own, below, heat = bands[0], bands[1], bands[2], bands[3]
    sigma, cells, last = ice.sigma, ice.sigma.size - 1, guess.size - 1
    bands[:] = 0.0
    for i in range(last):  # conduction from each node to the next, and the rock's capacity
        if i < cells:
            kelvin = MELTING_POINT + (guess[i] + guess[i + 1]) / 2
            distance = thickness * (sigma[i + 1] - sigma[i])
            conductance = ice.conductivity[i] * math.exp(-ice.decay * kelvin) / distance
        else:
            conductance = ROCK_CONDUCTIVITY / ROCK[i - cells]
            for node in (i, i + 1):
                own[node] += ROCK_CAPACITY * ROCK[i - cells] / 2 * rate
                heat[node] += ROCK_CAPACITY * ROCK[i - cells] / 2 * stored[node]
        below[i] = above[i + 1] = -SECONDS_A_YEAR * conductance
    deformation = ICE_DENSITY * GRAVITY * accumulation * ice.height_lost
    for i in range(1, cells + 1):  # the ice's capacity, advection and heat of deformation
        top, foot = (sigma[i - 1] + sigma[i]) / 2, (sigma[i] + sigma[min(i + 1, cells)]) / 2
        capacity = ICE_DENSITY * (ice.capacity[0] + ice.capacity[1] * (MELTING_POINT + guess[i]))
        own[i] += capacity * thickness * (foot - top) * rate
        heat[i] += capacity * thickness * (foot - top) * stored[i]
        heat[i] += deformation * (foot**5 - top**5)
        carried = capacity * velocity(flow, sigma[i], accumulation, thickening) / 2
        above[i] -= carried
        below[i] += carried if i < cells else 0.0
    for i in range(1, last + 1):
        own[i] -= above[i] + below[i]
    budget = above[last], own[last], heat[last]
    own[0], below[0], heat[0] = 1.0, 0.0, surface
    if bed.is_frozen:
        heat[last] += SECONDS_A_YEAR * bed.flux
    else:
        above[last], own[last], heat[last] = 0.0, 1.0, bed.temperature
    _solve_tridiagonal(above, own, below, heat)
    return (budget[0] * heat[last - 1] + budget[1] * heat[last] - budget[2]) / SECONDS_A_YEAR


@compiled
def _solve_tridiagonal(above: Array, own: Array, below: Array, values: Array) -> None:
    own[0] = 1 / own[0]  # the diagonal becomes its reciprocal
    for i in range(1, own.size):
        factor = above[i] * own[i - 1]
        own[i] = 1 / (own[i] - factor * below[i - 1])
        values[i] -= factor * values[i - 1]
    values[-1] *= own[-1]
    for i in range(own.size - 2, -1, -1):
        values[i] = (values[i] - below[i] * values[i + 1]) * own[i]
