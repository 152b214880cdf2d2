"""Saturated air cooling along pseudo-adiabats (Sects. A1.2 and A2.3).

Many paths share one falling sequence of temperatures, the nodes, and each joins it at a node of
its own. Arrays are indexed [node, path], and are NaN before a path starts.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled
from firnfleet.physics.constants import DRY_AIR_GAS_CONSTANT, MELTING_POINT
from firnfleet.physics.isotopes import water
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.water import AIR_HEAT_CAPACITY, MASS_RATIO

SURFACE_PRESSURE = 101.325  # kPa
STEPS_PER_DEGREE = 10
"""This is part of the model's definition: ten times as many steps move d_ln by up to 0.3 ‰."""


@dataclass(frozen=True)
class Paths:
    """The state of the air along each path.

    `temperature` is in °C, `pressure` in kPa and `mixing_ratio` in kg/kg. `start` is each path's
    first node, and `saturation` the ratio over ice, S.
    """

    temperature: Array
    start: Indices
    pressure: Array
    mixing_ratio: Array
    saturation: Array


def nodes_through(temperatures: Array) -> Array:
    """Return the given temperatures (°C) and every tenth of a degree between, in falling order."""
    given = np.round(temperatures, 9)
    first, last = np.ceil(given.min() * STEPS_PER_DEGREE), np.floor(given.max() * STEPS_PER_DEGREE)
    return np.union1d(np.arange(first, last + 1) / STEPS_PER_DEGREE, given)[::-1].copy()


def node_at(nodes: Array, temperatures: Array) -> Indices:
    """Return the index of the first node that is no warmer than each temperature, all in °C."""
    return np.searchsorted(-nodes, -np.round(temperatures, 9))


def cool(
    model: Model, temperature: Array, start: Indices, pressure: Array | float = SURFACE_PRESSURE
) -> Paths:
    """Follow air from the nodes `start`, where it has `pressure` (kPa), to the last node.

    `temperature` is that of the nodes in °C.

    Below freezing S = max(1, 1 − b T − c T²). Above it, S is that of air which is saturated over
    the mixed condensate, along a path of its own. S multiplies the mixing ratio over ice.
    """
    start_pressure = np.full(start.shape, pressure)
    hashable = (tuple(each.tolist()) for each in (temperature, start, start_pressure))
    over_ice, heat, capacity_ratio, warm = _saturated_air(*hashable)
    cold = temperature[len(warm) :, None]
    slope = model.supersaturation_slope + model.supersaturation_curvature * cold
    saturation = np.empty((temperature.size, start.size))
    saturation[: len(warm)], saturation[len(warm) :] = warm, np.maximum(1, 1 - slope * cold)
    air = temperature, heat, capacity_ratio, start, start_pressure
    pressures, mixing_ratio = _pseudo_adiabat(over_ice, saturation, *air)
    return Paths(temperature, start, pressures, mixing_ratio, saturation)


@lru_cache(maxsize=4)
def _saturated_air(
    nodes: tuple[float, ...], starts: tuple[int, ...], start_pressures: tuple[float, ...]
) -> tuple[Array, Array, Array, Array]:
    """Return the vapour pressure over ice (kPa), L (J/kg) and κ at each node, and S above freezing.

    The arguments are those of `cool`, in °C and kPa. No option of the model changes the result, so
    the members of a sweep share it.
    """
    temperature, start, pressure = np.array(nodes), np.array(starts), np.array(start_pressures)
    liquid = water.liquid_fraction(temperature)
    over_ice = water.ice_vapour_pressure(temperature)
    heat = water.latent_heat(temperature, liquid)
    capacity_ratio = water.heat_capacity_ratio(temperature, liquid)
    warm = slice(np.count_nonzero(temperature > 0))
    over_liquid = water.liquid_vapour_pressure(temperature[warm])
    over_both = liquid[warm] * over_liquid + (1 - liquid[warm]) * over_ice[warm]
    air = temperature, heat, capacity_ratio, start, pressure
    pressures, ratio = _pseudo_adiabat(over_both, np.ones((over_both.size, start.size)), *air)
    saturation = ratio * (pressures / over_ice[warm, None] - 1) / MASS_RATIO
    return over_ice, heat, capacity_ratio, saturation


@compiled
def _pseudo_adiabat(
    vapour_pressure: Array,
    saturation: Array,
    temperature: Array,
    latent_heat: Array,
    heat_capacity_ratio: Array,
    start: Indices,
    start_pressure: Array,
) -> tuple[Array, Array]:
    """Return pressure P and mixing ratio r = S ε e / (P − e), by forward Euler steps of

    dP/dT = P (c_p/β + L² r ε / (R K²)) / (R K + L r),  β = (1 + r/ε) / (1 + r/κ)

    (Bakhshaii & Stull 2013). The paths are the inner loop, so that it vectorises.
    """
    nodes, paths = saturation.shape
    pressures, ratios = np.empty((nodes, paths)), np.empty((nodes, paths))
    carried = np.empty(paths)
    for node in range(nodes):
        step = temperature[min(node + 1, nodes - 1)] - temperature[node]
        kelvin, heat = temperature[node] + MELTING_POINT, latent_heat[node]
        release = heat * heat * MASS_RATIO / (DRY_AIR_GAS_CONSTANT * kelvin * kelvin)
        vapour, wet_capacity = vapour_pressure[node], 1 / heat_capacity_ratio[node]
        for path in range(paths):
            if node <= start[path]:
                carried[path] = start_pressure[path] if node == start[path] else np.nan
        for path in range(paths):
            pressure = carried[path]
            ratio = saturation[node, path] * MASS_RATIO * vapour / (pressure - vapour)
            pressures[node, path], ratios[node, path] = pressure, ratio
            # Numerator and denominator are multiplied by 1 + r/ε, which saves a division.
            moist = 1 + ratio * (1 / MASS_RATIO)
            capacity = AIR_HEAT_CAPACITY * (1 + ratio * wet_capacity) + release * ratio * moist
            lapse = capacity / ((DRY_AIR_GAS_CONSTANT * kelvin + heat * ratio) * moist)
            carried[path] = pressure + step * pressure * lapse
    return pressures, ratios
