"""The air in firn: its age at lock-in, and the settling of ¹⁵N."""

import numpy as np

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import GAS_CONSTANT, MELTING_POINT

_SETTLING = 9.82 * 0.001 / GAS_CONSTANT
"""g Δm/R in K/m, for molecules that differ by one gram a mole."""


def gas_age(column_height: Values, temperature: Values, pressure: Values) -> Values:
    """Return the age of the air at lock-in, (0.934 DCH²/D + 4.05)/1.367 years (Eq. 3).

    D = 0.0181 T^1.81/P is the diffusivity of CO₂ in free air, in m²/yr.

    `column_height` is DCH in m, `temperature` is in °C and `pressure` in atm.
    """
    return (0.934 * column_height**2 / _diffusivity(temperature, pressure) + 4.05) / 1.367


def gas_age_slopes(
    column_height: Values, temperature: Values, pressure: Values
) -> tuple[Values, Values, Values]:
    """Return the derivatives of `gas_age`, in years, by each of its arguments.

    `column_height` is in m, `temperature` in °C and `pressure` in atm.
    """
    per_metre = 0.934 / 1.367 * column_height / _diffusivity(temperature, pressure)
    diffusing = per_metre * column_height
    return 2 * per_metre, -1.81 * diffusing / (temperature + MELTING_POINT), diffusing / pressure


def nitrogen_enrichment(column_height: Values, temperature: Values, warming: Values) -> Array:
    """Return δ¹⁵N in ‰ at the foot of a diffusive column: exp(g Δm DCH/RT) − 1 − Ω ΔT.

    `column_height` is DCH in m, and `temperature` is in °C. `warming` is ΔT in K, by which the foot
    is warmer than the surface.
    """
    kelvin = temperature + MELTING_POINT
    return 1000 * np.expm1(_SETTLING * column_height / kelvin) - _thermal(kelvin) * warming


def nitrogen_enrichment_slopes(
    column_height: Values, temperature: Values, warming: Values
) -> tuple[Array, Array, Values]:
    """Return the derivatives of `nitrogen_enrichment`, in ‰, by each of its arguments.

    `column_height` is in m, `temperature` in °C and `warming` in K.
    """
    kelvin = temperature + MELTING_POINT
    by_height = 1000 * _SETTLING / kelvin * np.exp(_SETTLING * column_height / kelvin)
    thermal_slope = (2 * 1232 / kelvin - 8.656) / kelvin**2
    by_temperature = -by_height * column_height / kelvin - thermal_slope * warming
    return by_height, by_temperature, -_thermal(kelvin)


def diffusive_column_height(d15N: Values, temperature: Values, warming: Values) -> Array:
    """Return the height of the column that gives `d15N`: the inverse of `nitrogen_enrichment`.

    `d15N` is in ‰, `temperature` in °C, `warming` in K and the result in m.
    """
    kelvin = temperature + MELTING_POINT
    return kelvin / _SETTLING * np.log1p((d15N + _thermal(kelvin) * warming) / 1000)


def _diffusivity(temperature: Values, pressure: Values) -> Values:
    return 0.0181 / pressure * (temperature + MELTING_POINT) ** 1.81


def _thermal(kelvin: Values) -> Values:
    """Return Ω = 8.656/T − 1232/T² in ‰/K (Grachev and Severinghaus 2003)."""
    return (8.656 - 1232 / kelvin) / kelvin
