"""Densification in two stages, each with dρ/dt = c (ρ_i − ρ), integrated in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import ICE_DENSITY, MELTING_POINT, SEALING_DENSITY
from firnfleet.physics.firn.rates import (
    HERRON_LANGWAY,
    LI_ZWALLY,
    LIGTENBERG,
    SIMONSEN,
    RateLaw,
    Rates,
    herron_langway_rates,
    li_zwally_ratio,
)

CRITICAL_DENSITY = 550.0
"""kg/m³, where the second stage begins."""
_SHORT_OF_CLOSE_OFF = 10.0


class Column(NamedTuple):
    """What a law of densification says of a firn column."""

    lock_in_depth: Array
    """m"""
    ice_age: Array
    """The age of the ice at the lock-in depth, in years."""
    diffusion_integral: Array
    """∫ 2 (ρ/ρ_i)² (1/ρ − 1/ρ_i) / τ dt until the pores seal, in yr m³/kg.

    Times an isotope's `vapour_transport` it is the squared diffusion length in m of ice (Eq. 6).
    """


Law = Callable[[Values, Values, Values], Column]
"""The column for a temperature (°C), accumulation (m of ice/yr) and surface density (kg/m³)."""


def close_off_density(temperature: Values) -> Values:
    """Return ρ_co from 1/ρ_co = 1/ρ_i + 6.95e-7 T − 4.3e-5 (Martinerie et al. 1994).

    `temperature` is in °C, and the result in kg/m³.
    """
    return 1 / (6.95e-7 * temperature + (1 / ICE_DENSITY + 6.95e-7 * MELTING_POINT - 4.3e-5))


def lock_in_density(temperature: Values) -> Values:
    """Return the density at which air stops mixing: 10 kg/m³ short of close-off.

    `temperature` is in °C, and the result in kg/m³.
    """
    return close_off_density(temperature) - _SHORT_OF_CLOSE_OFF


def herron_langway(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column of Herron and Langway (1980).

    `temperature` is in °C, `accumulation` in m of ice a year and `surface_density` in kg/m³.
    """
    rates = herron_langway_rates(temperature, accumulation)
    return _two_stages(rates, temperature, accumulation, surface_density)


def ligtenberg(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column of Ligtenberg et al. (2011).

    With B the accumulation in kg/(m² yr) and E = g B exp(−17600/RT), the rates are
    c₀ = 0.07 E max(0.25, 1.435 − 0.151 ln B) and c₁ = 0.03 E max(0.25, 2.366 − 0.293 ln B).

    `temperature` is in °C, `accumulation` in m of ice a year and `surface_density` in kg/m³.
    """
    rates = LIGTENBERG.rates(temperature, accumulation)
    return _two_stages(rates, temperature, accumulation, surface_density)


def simonsen(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column of Simonsen et al. (2013), with the Community Firn Model's two factors.

    With B and E as in `ligtenberg`, the rates are c₀ = 0.8 × 0.07 E and c₁ = 1.25 γ × 0.03 E, where
    γ = 61.7 exp(−3800/RT)/√B.

    `temperature` is in °C, `accumulation` in m of ice a year and `surface_density` in kg/m³.
    """
    rates = SIMONSEN.rates(temperature, accumulation)
    return _two_stages(rates, temperature, accumulation, surface_density)


def li_zwally(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column of Li and Zwally (2015), or NaN where a rate is not positive.

    With A the accumulation in m of water a year and T in °C, the rates are c = 8.36 β A (−T)^−2.061
    for β₁ = −1.218 − 0.403 T and β₂ = β₁ (0.792 − 1.080 A + 0.00465 T). See `li_zwally_holds`.

    `temperature` is in °C, `accumulation` in m of ice a year and `surface_density` in kg/m³.
    """
    rates = LI_ZWALLY.rates(temperature, accumulation)
    return _two_stages(rates, temperature, accumulation, surface_density)


def li_zwally_holds(temperature: Values, accumulation: Values) -> NDArray[np.bool_] | bool:
    """Say whether a climate is clear of those in which the fits of β₁ and β₂ fall to zero.

    Above −6 °C the law makes warmer firn densify more slowly. Below β₂/β₁ = 0.2, which is a
    judgement, it deepens the firn without bound as accumulation rises.

    `temperature` is in °C and `accumulation` in m of ice a year.
    """
    return (temperature <= -6) & (li_zwally_ratio(temperature, accumulation) >= 0.2)


def herron_langway_density(
    depth: Values, temperature: Values, accumulation: Values, surface_density: Values
) -> Array:
    """Return the density at `depth`. In each stage ln[ρ/(ρ_i − ρ)] rises by c/ḃ a metre.

    `depth` is in m, `temperature` in °C, `accumulation` in m of ice a year and `surface_density` in
    kg/m³. The result is in kg/m³.
    """
    upper, lower = herron_langway_rates(temperature, accumulation)
    in_upper = np.minimum(depth, _critical_depth(upper, accumulation, surface_density))
    rise = (upper * in_upper + lower * (depth - in_upper)) / accumulation
    return ICE_DENSITY / (1 + np.exp(-_log_odds(surface_density) - rise))


def herron_langway_ice_depth(
    depth: Values, temperature: Values, accumulation: Values, surface_density: Values
) -> Array:
    """Return the ice-equivalent depth ∫ ρ/ρ_i dz at `depth`.

    `depth` is in m, `temperature` in °C, `accumulation` in m of ice a year and `surface_density` in
    kg/m³. The result is in m of ice.
    """
    upper, lower = herron_langway_rates(temperature, accumulation)
    in_upper = np.minimum(depth, _critical_depth(upper, accumulation, surface_density))
    top = _log_odds(surface_density)
    middle = top + upper * in_upper / accumulation
    bottom = middle + lower * (depth - in_upper) / accumulation
    at_top, at_middle, at_bottom = (np.logaddexp(0, odds) for odds in (top, middle, bottom))
    return accumulation * ((at_middle - at_top) / upper + (at_bottom - at_middle) / lower)


TWO_STAGE_LAWS: dict[Law, RateLaw] = {
    herron_langway: HERRON_LANGWAY,
    ligtenberg: LIGTENBERG,
    simonsen: SIMONSEN,
    li_zwally: LI_ZWALLY,
}


def two_stage_slopes(
    law: RateLaw, temperature: Array, accumulation: Array, surface_density: float, by_density: bool
) -> tuple[Column, Array]:
    """Return the column, and its derivatives along (quantity, cause, time).

    The causes are `temperature` (°C), the logarithm of `accumulation` (m of ice a year) and, if
    `by_density`, `surface_density` (kg/m³). A stage's share of a quantity goes as 1/c.
    """
    rates = law.rates(temperature, accumulation)
    close_off = close_off_density(temperature)
    lock_in = close_off - _SHORT_OF_CLOSE_OFF
    upper, lower = np.array([*zip(*_shares(rates, lock_in, surface_density), strict=True)])
    depth, age, integral = upper + lower
    column = Column(accumulation * depth, age, integral)
    slopes = np.empty((len(column), 2 + by_density, temperature.size))
    of_upper, of_lower = law.slopes(temperature, accumulation)
    for cause in range(2):
        slopes[:, cause] = -of_upper[cause] * upper - of_lower[cause] * lower
    slopes[0, :2] *= accumulation
    slopes[0, 1] += column.lock_in_depth

    # Each end of the column moves by the time, and the depth, that a unit of density takes there.
    later = -6.95e-7 * close_off**2 / (rates[1] * (ICE_DENSITY - lock_in))
    slopes[0, 0] += later * ICE_DENSITY * accumulation / lock_in
    slopes[1, 0] += later
    if by_density:
        rate = rates[0] if surface_density < CRITICAL_DENSITY else rates[1]
        relative = surface_density / ICE_DENSITY
        slopes[1, 2] = -1 / (rate * (ICE_DENSITY - surface_density))
        slopes[0, 2] = slopes[1, 2] * accumulation / relative
        slopes[2, 2] = -2 * relative * (1 - 1.3 * relative**2) / ICE_DENSITY**2 / rate
    return column, slopes


def _two_stages(
    rates: Rates, temperature: Values, accumulation: Values, surface_density: Values
) -> Column:
    shares = _shares(rates, lock_in_density(temperature), surface_density)
    depth, age, integral = (upper + lower for upper, lower in shares)
    return Column(accumulation * depth, age, integral)


def _shares(rates: Rates, lock_in: Values, surface_density: Values) -> list[tuple[Array, Array]]:
    """Return the two stages' shares of the depth over the accumulation, the age and the integral.

    Each is the rise of a function of ρ, divided by c.
    """
    critical = np.maximum(surface_density, CRITICAL_DENSITY)

    def rises(function: Callable[[Values], Values], end: Values) -> tuple[Array, Array]:
        between = function(critical)
        upper, lower = between - function(surface_density), function(end) - between
        return upper / rates[0], lower / rates[1]

    return [
        rises(_log_odds, lock_in),
        rises(lambda density: -np.log(ICE_DENSITY - density), lock_in),
        rises(_diffusion_antiderivative, SEALING_DENSITY),
    ]


def _critical_depth(upper_rate: Array, accumulation: Values, surface_density: Values) -> Array:
    rise = np.maximum(_log_odds(CRITICAL_DENSITY) - _log_odds(surface_density), 0)
    return accumulation / upper_rate * rise


def _log_odds(density: Values) -> Values:
    return np.log(density / (ICE_DENSITY - density))


def _diffusion_antiderivative(density: Values) -> Values:
    """Return [(ρ/ρ_i)² − 0.65 (ρ/ρ_i)⁴]/ρ_i, whose rise over c is the diffusion integral's."""
    squared = (density / ICE_DENSITY) ** 2
    return squared * (1 - 0.65 * squared) / ICE_DENSITY
