"""Vapour as it leaves the ocean (Sect. A2.1).

Each function takes a vector of air temperatures, `air`, in °C. Isotopologues are as in `water`.
"""

from dataclasses import replace

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.constants import MELTING_POINT
from firnfleet.physics.isotopes import water
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import OXYGEN_17_SLOPE

GLOBAL_EVAPORATION = np.array([[1.0045], [1.0267]])
"""The ratio in the ocean over that in the global mean evaporate, for ¹⁸O and D."""


def sea_temperature(model: Model, air: Array) -> Array:
    """Return the sea surface temperature in °C under `air` (°C), prescribed or climatological."""
    if model.sea_temperature is None:
        return model.climatology.sea_temperature(air)
    return np.full(air.shape, model.sea_temperature)


def relative_humidity(model: Model, air: Array) -> Array:
    """Return the relative humidity, a fraction, of `air` (°C), prescribed or climatological."""
    if model.relative_humidity is None:
        return model.climatology.relative_humidity(air)
    return np.full(air.shape, model.relative_humidity)


def normalised_humidity(model: Model, air: Array) -> Array:
    """Return h = RH e(T_air) / e(T_sea), the humidity relative to the sea surface (Eq. A1).

    `air` is T_air in °C. The published model was tuned with another function in place of e. A
    prescribed humidity always takes the physical one, as it does in the authors' program.
    """
    published = model.humidity == "published" and model.relative_humidity is None
    pressure = _published_pressure if published else water.liquid_vapour_pressure
    return relative_humidity(model, air) * pressure(air) / pressure(sea_temperature(model, air))


def _published_pressure(temperature: Array) -> Array:
    """Return e up to a factor, as the authors' program has it: with °C − 273.15 for kelvin."""
    mirrored = MELTING_POINT - temperature
    return np.exp(5432 / mirrored + 5.23523 * np.log(mirrored) + 0.013658 * mirrored)


def kinetic_factors(model: Model, air: Array) -> Array:
    """Return α_diff under `air` (°C).

    That of D is 1 + φ (¹⁸α_diff − 1), where φ falls as the sea warms.
    """
    if model.evaporation_diffusivity == "hellmann_harvey":
        oxygen, deuterium, _ = water.hellmann_harvey_ratios(air) ** model.turbulence_exponent
    else:
        sea = sea_temperature(model, air)
        oxygen = np.full(air.shape, model.alpha_diff)
        ratio = np.where(sea < 20.1, 1.2778 - 0.0218 * sea, 0.9318 - 0.0046 * sea)
        deuterium = 1 + ratio * (oxygen - 1)
    return np.array([oxygen, deuterium, oxygen**water.KINETIC_17_EXPONENT])


def ocean_ratios(d18O: float) -> Array:
    """Return R of sea water from its δ¹⁸O in ‰. δD is the authors' fit to the GISS database."""
    oxygen = 1 + d18O / 1000
    deuterium = 1 + (7.486928162 * d18O - 0.419985850) / 1000
    return np.array([[oxygen], [deuterium], [oxygen**OXYGEN_17_SLOPE]])


def initial_vapour(model: Model, air: Array) -> Array:
    """Return R of the vapour over the sea, where the air temperature is `air` (°C).

    The evaporate has R_e = (R_o/α − h R_v) / (α_diff (1 − h)) (Eq. A6). A closure says how R_v
    depends on it: locally R_v = R_e (Eq. A7); globally R_e is the world's mean (Eq. A8); and when
    mixed R_v = (1 − θ) R_e + θ R_distal.
    """
    ocean = ocean_ratios(model.seawater_d18O)
    equilibrium = ocean / water.liquid_fractionation(air)
    humidity = normalised_humidity(model, air)
    deficit = kinetic_factors(model, air) * (1 - humidity)
    local = equilibrium / (deficit + humidity)
    if model.closure == "local":
        return local
    if model.closure == "global":
        evaporate = ocean[:2] / GLOBAL_EVAPORATION
        oxygen, deuterium = (equilibrium[:2] - deficit[:2] * evaporate) / humidity
        # No global mean is known for ¹⁷O, which keeps the excess of the local closure.
        return np.array([oxygen, deuterium, local[2] * (oxygen / local[0]) ** OXYGEN_17_SLOPE])
    near, far = 1 - model.distal_fraction, model.distal_fraction * deficit
    return (near * equilibrium + far * _distal_vapour(model, air)) / (deficit + near * humidity)


def _distal_vapour(model: Model, air: Array) -> Array:
    """Return R of vapour from a distant source, which stays within the climatology."""
    climatology = model.climatology
    distant = np.clip(air + model.distal_offset, climatology.coldest, climatology.warmest)
    return initial_vapour(replace(model, closure="local"), distant)
