"""Smoothing of an isotope record by sampling and in solid ice. Each adds a variance to σ²."""

import math

from scipy.integrate import cumulative_trapezoid

from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import ice_diffusivity


def sampling_variance(sample_length: float) -> float:
    """Return (2Δ²/π²) ln(π/2) in m², for samples cut to a `sample_length` of Δ m.

    That is the σ² that damps the Nyquist wave as much as the cutting does.
    """
    return 2 * (sample_length / math.pi) ** 2 * math.log(math.pi / 2)


def solid_ice_variance(age: Array, temperature: Array, thinning: Array) -> Array:
    """Return σ_ice² = Γ² ∫ 2 D_ice(T) Γ⁻² dt in m², down a column that starts at the surface.

    `age` is in years and `temperature` in °C. `thinning`, Γ, is a layer's thickness over its first.
    """
    rate = 2 * ice_diffusivity(temperature) / thinning**2
    return thinning**2 * cumulative_trapezoid(rate, age, initial=0)
