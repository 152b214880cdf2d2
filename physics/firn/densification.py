"""Densification in two stages, each with dρ/dt = c (ρ_i − ρ), integrated in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import ICE_DENSITY, MELTING_POINT, SEALING_DENSITY
from firnfleet.physics.firn import rates as laws
from firnfleet.physics.firn.rates import LogSlopes, Rates

CRITICAL_DENSITY = 550.0
"""kg/m³, where the second stage begins."""
_SHORT_OF_CLOSE_OFF = 10.0


class Column(NamedTuple):
    """A column of steady firn, as a law of densification gives it."""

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


@dataclass(frozen=True)
class TwoStageLaw:
    """A `Law` that is given by its two rates, and by the derivatives of their logarithms."""

    rates: Callable[[Values, Values], Rates]
    log_slopes: Callable[[Values, Values], tuple[LogSlopes, LogSlopes]]

    def __call__(
        self, temperature: Values, accumulation: Values, surface_density: Values
    ) -> Column:
        """`temperature` is in °C, `accumulation` in m of ice a year and the density in kg/m³."""
        rates = self.rates(temperature, accumulation)
        shares = _shares(rates, lock_in_density(temperature), surface_density)
        depth, age, integral = (upper + lower for upper, lower in shares)
        return Column(accumulation * depth, age, integral)


herron_langway = TwoStageLaw(laws.herron_langway_rates, laws.herron_langway_slopes)
ligtenberg = TwoStageLaw(laws.ligtenberg_rates, laws.ligtenberg_slopes)
simonsen = TwoStageLaw(laws.simonsen_rates, laws.simonsen_slopes)
li_zwally = TwoStageLaw(laws.li_zwally_rates, laws.li_zwally_slopes)


def herron_langway_density(
    depth: Values, temperature: Values, accumulation: Values, surface_density: Values
) -> Array:
    """Return the density at `depth`. In each stage ln[ρ/(ρ_i − ρ)] rises by c/ḃ a metre.

    `depth` is in m, `temperature` in °C, `accumulation` in m of ice a year and `surface_density` in
    kg/m³. The result is in kg/m³.
    """
    upper, lower = herron_langway.rates(temperature, accumulation)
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
    upper, lower = herron_langway.rates(temperature, accumulation)
    in_upper = np.minimum(depth, _critical_depth(upper, accumulation, surface_density))
    top = _log_odds(surface_density)
    middle = top + upper * in_upper / accumulation
    bottom = middle + lower * (depth - in_upper) / accumulation
    at_top, at_middle, at_bottom = (np.logaddexp(0, odds) for odds in (top, middle, bottom))
    return accumulation * ((at_middle - at_top) / upper + (at_bottom - at_middle) / lower)


def two_stage_slopes(
    law: TwoStageLaw,
    temperature: Array,
    accumulation: Array,
    surface_density: float,
    by_density: bool,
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
    of_upper, of_lower = law.log_slopes(temperature, accumulation)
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
