"""Diffusion of water isotopes through the pores of firn and through solid ice."""

from typing import Literal

import numpy as np

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import GAS_CONSTANT, MELTING_POINT, SECONDS_A_YEAR

Isotope = Literal["d18O", "d17O", "dD"]
Deuterium = Literal["merlivat", "lamb"]
"""Whose ice-vapour fractionation of D: Merlivat and Nief (1967), or Lamb et al. (2017)."""

_AIR_DIFFUSIVITY_RATIO = {"d18O": 1.0285, "d17O": 1.0285**0.518, "dD": 1.0251}
"""The diffusivity in air of ordinary vapour over that of each heavy one."""
_WATER_MOLAR_MASS = 0.018


def fractionation(
    isotope: Isotope, temperature: Values, deuterium: Deuterium = "merlivat"
) -> Array:
    """Return α between ice and vapour. That of ¹⁸O is Majoube's (1970), and α₁₇ = α₁₈^0.529.

    `temperature` is in °C.
    """
    kelvin = temperature + MELTING_POINT
    if isotope != "dD":
        return np.exp((0.529 if isotope == "d17O" else 1) * (11.839 / kelvin - 0.028224))
    if deuterium == "lamb":
        return np.exp(13525 / kelvin**2 - 0.0559)
    return 0.9098 * np.exp(16288 / kelvin**2)


def vapour_transport(
    isotope: Isotope, temperature: Values, pressure: Values, deuterium: Deuterium = "merlivat"
) -> Array:
    """Return K = m p D_air/(R T α) in kg/(m yr). The diffusivity is K (1/ρ − 1/ρ_i)/τ (Eq. 5).

    The vapour pressure over ice is p = 3.454e12 exp(−6133/T) Pa, and ordinary vapour diffuses
    through air at 2.11e-5 (T/273.15)^1.94/P m²/s.

    `temperature` is in °C and `pressure` in atm.
    """
    kelvin = temperature + MELTING_POINT
    vapour = 3.454e12 * _WATER_MOLAR_MASS / GAS_CONSTANT * np.exp(-6133 / kelvin) / kelvin
    in_air = 2.11e-5 * SECONDS_A_YEAR / pressure * (kelvin / MELTING_POINT) ** 1.94
    alpha = fractionation(isotope, temperature, deuterium)
    return vapour * in_air / (_AIR_DIFFUSIVITY_RATIO[isotope] * alpha)


def vapour_transport_slope(temperature: Values) -> Values:
    """Return d ln K/dT of ¹⁸O in 1/K: that of p, D_air/T and 1/α. `temperature` is in °C."""
    kelvin = temperature + MELTING_POINT
    return ((6133 + 11.839) / kelvin + (1.94 - 1)) / kelvin


def firn_diffusion_length(
    diffusion_integral: Values,
    isotope: Isotope,
    temperature: Values,
    pressure: Values,
    deuterium: Deuterium = "merlivat",
) -> Array:
    """Return σ_firn in m of ice (Eq. 6).

    `diffusion_integral` is a `Column`'s, in yr m³/kg. `temperature` is in °C and `pressure` in atm.
    """
    return np.sqrt(diffusion_integral * vapour_transport(isotope, temperature, pressure, deuterium))


def oxygen18_equivalent(
    isotope: Isotope, temperature: Values, deuterium: Deuterium = "merlivat"
) -> Array:
    """Return the factor √(K₁₈/K) that turns an isotope's diffusion length into ¹⁸O's (Eq. 2).

    `temperature` is in °C.
    """
    own = vapour_transport(isotope, temperature, 1.0, deuterium)
    return np.sqrt(vapour_transport("d18O", temperature, 1.0) / own)


def ice_diffusivity(temperature: Values) -> Array:
    """Return the self-diffusivity of solid ice in m²/yr: 9.2e-4 exp(−7186/T) m²/s (Ramseier).

    `temperature` is in °C.
    """
    return 9.2e-4 * SECONDS_A_YEAR * np.exp(-7186 / (temperature + MELTING_POINT))
