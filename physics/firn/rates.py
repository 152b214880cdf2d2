"""The rates c₀ and c₁ of the laws with dρ/dt = c (ρ_i − ρ), in 1/yr, and their derivatives.

`temperature` is in °C and `accumulation` in m of ice a year. Each `NAME_slopes` returns the
derivatives of the logarithms of `NAME_rates`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import (
    GAS_CONSTANT,
    GRAVITY,
    ICE_DENSITY,
    MELTING_POINT,
    WATER_DENSITY,
)

Rates = tuple[Array, Array]
"""c₀ of the upper stage, and c₁ of the lower."""


class LogSlopes(NamedTuple):
    """The derivatives of ln c."""

    temperature: Values
    log_accumulation: Values


def herron_langway_rates(temperature: Values, accumulation: Values) -> Rates:
    """Herron and Langway (1980): c₀ = 11 exp(−10160/RT) A and c₁ = 575 exp(−21400/RT) √A.

    A is the accumulation in m of water a year.
    """
    inverse_rt = 1 / GAS_CONSTANT / (temperature + MELTING_POINT)
    water = ICE_DENSITY / WATER_DENSITY * accumulation
    upper = 11 * water * np.exp(-10160 * inverse_rt)
    return upper, 575 * np.sqrt(water) * np.exp(-21400 * inverse_rt)


def herron_langway_slopes(temperature: Values, _: Values) -> tuple[LogSlopes, LogSlopes]:
    arrhenius = _arrhenius_slope(temperature)
    return LogSlopes(10160 * arrhenius, 1.0), LogSlopes(21400 * arrhenius, 0.5)


def ligtenberg_rates(temperature: Values, accumulation: Values) -> Rates:
    """Ligtenberg et al. (2011), with B the accumulation in kg/(m² yr) and E = g B exp(−17600/RT).

    c₀ = 0.07 E max(0.25, 1.435 − 0.151 ln B) and c₁ = 0.03 E max(0.25, 2.366 − 0.293 ln B).
    """
    mass = ICE_DENSITY * accumulation
    creep, (upper, lower) = _arthern_creep(temperature, mass), _ligtenberg_factors(mass)
    return 0.07 * creep * upper, 0.03 * creep * lower


def ligtenberg_slopes(temperature: Values, accumulation: Values) -> tuple[LogSlopes, LogSlopes]:
    creep = 17600 * _arrhenius_slope(temperature)
    upper, lower = _ligtenberg_factors(ICE_DENSITY * accumulation)
    return (
        LogSlopes(creep, 1 - (upper > 0.25) * 0.151 / upper),
        LogSlopes(creep, 1 - (lower > 0.25) * 0.293 / lower),
    )


def _ligtenberg_factors(mass: Values) -> tuple[Array, Array]:
    log_mass = np.log(mass)
    return np.maximum(0.25, 1.435 - 0.151 * log_mass), np.maximum(0.25, 2.366 - 0.293 * log_mass)


def simonsen_rates(temperature: Values, accumulation: Values) -> Rates:
    """Simonsen et al. (2013), with the Community Firn Model's two factors, and B and E as above.

    c₀ = 0.8 × 0.07 E and c₁ = 1.25 γ × 0.03 E, where γ = 61.7 exp(−3800/RT)/√B.
    """
    mass = ICE_DENSITY * accumulation
    creep = _arthern_creep(temperature, mass)
    gamma = 61.7 / np.sqrt(mass) * np.exp(-3800 / GAS_CONSTANT / (temperature + MELTING_POINT))
    return 0.8 * 0.07 * creep, 1.25 * gamma * 0.03 * creep


def simonsen_slopes(temperature: Values, _: Values) -> tuple[LogSlopes, LogSlopes]:
    arrhenius = _arrhenius_slope(temperature)
    return LogSlopes(17600 * arrhenius, 1.0), LogSlopes((17600 + 3800) * arrhenius, 0.5)


def li_zwally_rates(temperature: Values, accumulation: Values) -> Rates:
    """Li and Zwally (2015): c = 8.36 β A (−T)^−2.061, or NaN where a rate is not positive.

    A is in m of water a year, T in °C, β₁ = −1.218 − 0.403 T and β₂/β₁ is `_li_zwally_ratio`.
    """
    beta, ratio = _li_zwally_beta(temperature), _li_zwally_ratio(temperature, accumulation)
    below_melting = np.where((beta > 0) & (ratio > 0), -temperature, np.nan)
    upper = 8.36 * beta * ICE_DENSITY / WATER_DENSITY * accumulation * below_melting**-2.061
    return upper, ratio * upper


def li_zwally_slopes(temperature: Values, accumulation: Values) -> tuple[LogSlopes, LogSlopes]:
    upper = -0.403 / _li_zwally_beta(temperature) - 2.061 / temperature
    water = ICE_DENSITY / WATER_DENSITY * accumulation
    ratio = _li_zwally_ratio(temperature, accumulation)
    return LogSlopes(upper, 1.0), LogSlopes(upper + 0.00465 / ratio, 1 - 1.080 * water / ratio)


def li_zwally_holds(temperature: Values, accumulation: Values) -> NDArray[np.bool_] | bool:
    """Say whether a climate is within the range of the Li-Zwally law.

    Above −6 °C the law makes warmer firn densify more slowly. Below β₂/β₁ = 0.2, which is a
    judgement, it deepens the firn without bound as accumulation rises.
    """
    return (temperature <= -6) & (_li_zwally_ratio(temperature, accumulation) >= 0.2)


def _li_zwally_beta(temperature: Values) -> Values:
    return -1.218 - 0.403 * temperature


def _li_zwally_ratio(temperature: Values, accumulation: Values) -> Values:
    """Return β₂/β₁ = 0.792 − 1.080 A + 0.00465 T."""
    return 0.792 - 1.080 * ICE_DENSITY / WATER_DENSITY * accumulation + 0.00465 * temperature


def _arthern_creep(temperature: Values, mass: Values) -> Array:
    """Return E = g B exp(−17600/RT) of Arthern et al. (2010), with B in kg/(m² yr)."""
    return GRAVITY * mass * np.exp(-17600 / GAS_CONSTANT / (temperature + MELTING_POINT))


def _arrhenius_slope(temperature: Values) -> Values:
    """Return 1/RT², which times an activation energy Q is the slope in T of −Q/RT."""
    return 1 / GAS_CONSTANT / (temperature + MELTING_POINT) ** 2
