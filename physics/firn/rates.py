"""The rates c₀ and c₁ of the laws with dρ/dt = c (ρ_i − ρ), in 1/yr, and their derivatives.

`temperature` is in °C and `accumulation` in m of ice a year. `densification` states each law.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import (
    GAS_CONSTANT,
    GRAVITY,
    ICE_DENSITY,
    MELTING_POINT,
    WATER_DENSITY,
)

Rates = tuple[Array, Array]
"""Those of the upper stage and the lower."""


class LogSlopes(NamedTuple):
    """The derivatives of ln c."""

    temperature: Values
    log_accumulation: Values


class RateLaw(NamedTuple):
    """A law's rates and their derivatives, each from a temperature and an accumulation."""

    rates: Callable[[Values, Values], Rates]
    slopes: Callable[[Values, Values], tuple[LogSlopes, LogSlopes]]


def herron_langway_rates(temperature: Values, accumulation: Values) -> Rates:
    """Return c₀ = 11 exp(−10160/RT) A and c₁ = 575 exp(−21400/RT) √A, with A in m of water.

    `temperature` is in °C, `accumulation` in m of ice a year and the rates in 1/yr.
    """
    inverse_rt = 1 / GAS_CONSTANT / (temperature + MELTING_POINT)
    water = ICE_DENSITY / WATER_DENSITY * accumulation
    upper = 11 * water * np.exp(-10160 * inverse_rt)
    return upper, 575 * np.sqrt(water) * np.exp(-21400 * inverse_rt)


def _herron_langway_slopes(temperature: Values, _: Values) -> tuple[LogSlopes, LogSlopes]:
    arrhenius = _arrhenius_slope(temperature)
    return LogSlopes(10160 * arrhenius, 1.0), LogSlopes(21400 * arrhenius, 0.5)


def _ligtenberg_rates(temperature: Values, accumulation: Values) -> Rates:
    mass = ICE_DENSITY * accumulation
    creep, (upper, lower) = _arthern_creep(temperature, mass), _ligtenberg_factors(mass)
    return 0.07 * creep * upper, 0.03 * creep * lower


def _ligtenberg_slopes(temperature: Values, accumulation: Values) -> tuple[LogSlopes, LogSlopes]:
    creep = 17600 * _arrhenius_slope(temperature)
    upper, lower = _ligtenberg_factors(ICE_DENSITY * accumulation)
    return (
        LogSlopes(creep, 1 - (upper > 0.25) * 0.151 / upper),
        LogSlopes(creep, 1 - (lower > 0.25) * 0.293 / lower),
    )


def _ligtenberg_factors(mass: Values) -> tuple[Array, Array]:
    log_mass = np.log(mass)
    return np.maximum(0.25, 1.435 - 0.151 * log_mass), np.maximum(0.25, 2.366 - 0.293 * log_mass)


def _simonsen_rates(temperature: Values, accumulation: Values) -> Rates:
    mass = ICE_DENSITY * accumulation
    creep = _arthern_creep(temperature, mass)
    gamma = 61.7 / np.sqrt(mass) * np.exp(-3800 / GAS_CONSTANT / (temperature + MELTING_POINT))
    return 0.8 * 0.07 * creep, 1.25 * gamma * 0.03 * creep


def _simonsen_slopes(temperature: Values, _: Values) -> tuple[LogSlopes, LogSlopes]:
    arrhenius = _arrhenius_slope(temperature)
    return LogSlopes(17600 * arrhenius, 1.0), LogSlopes((17600 + 3800) * arrhenius, 0.5)


def _li_zwally_rates(temperature: Values, accumulation: Values) -> Rates:
    beta, ratio = _li_zwally_beta(temperature), li_zwally_ratio(temperature, accumulation)
    below_melting = np.where((beta > 0) & (ratio > 0), -temperature, np.nan)
    upper = 8.36 * beta * ICE_DENSITY / WATER_DENSITY * accumulation * below_melting**-2.061
    return upper, ratio * upper


def _li_zwally_slopes(temperature: Values, accumulation: Values) -> tuple[LogSlopes, LogSlopes]:
    upper = -0.403 / _li_zwally_beta(temperature) - 2.061 / temperature
    water = ICE_DENSITY / WATER_DENSITY * accumulation
    ratio = li_zwally_ratio(temperature, accumulation)
    return LogSlopes(upper, 1.0), LogSlopes(upper + 0.00465 / ratio, 1 - 1.080 * water / ratio)


def _li_zwally_beta(temperature: Values) -> Values:
    return -1.218 - 0.403 * temperature


def li_zwally_ratio(temperature: Values, accumulation: Values) -> Values:
    """Return β₂/β₁. `temperature` is in °C and `accumulation` in m of ice a year."""
    return 0.792 - 1.080 * ICE_DENSITY / WATER_DENSITY * accumulation + 0.00465 * temperature


def _arthern_creep(temperature: Values, mass: Values) -> Array:
    """Return E = g B exp(−17600/RT) of Arthern et al. (2010), with B in kg/(m² yr)."""
    return GRAVITY * mass * np.exp(-17600 / GAS_CONSTANT / (temperature + MELTING_POINT))


def _arrhenius_slope(temperature: Values) -> Values:
    """Return 1/RT², which times an activation energy Q is the slope in T of −Q/RT."""
    return 1 / GAS_CONSTANT / (temperature + MELTING_POINT) ** 2


HERRON_LANGWAY = RateLaw(herron_langway_rates, _herron_langway_slopes)
LIGTENBERG = RateLaw(_ligtenberg_rates, _ligtenberg_slopes)
SIMONSEN = RateLaw(_simonsen_rates, _simonsen_slopes)
LI_ZWALLY = RateLaw(_li_zwally_rates, _li_zwally_slopes)
