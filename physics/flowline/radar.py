"""The error of a radar layer's depth, and its age where it meets a core (Eqs. 1-5)."""

import math

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.constants import SPEED_OF_LIGHT

ICE_PERMITTIVITY = 3.15
WINDOW_WIDENING = 1.53


def range_resolution(bandwidth: float) -> float:
    """Eq. 2: σ_res = 1.53 c / (2 B √ε), in m, for a radar of `bandwidth` B (Hz)."""
    return WINDOW_WIDENING * SPEED_OF_LIGHT / (2 * bandwidth * math.sqrt(ICE_PERMITTIVITY))


def depth_uncertainty(picking: float, bandwidth: float) -> float:
    """Eq. 1: σ_depth = √(σ_pick² + σ_res²), in m, from `picking` (m) and `bandwidth` (Hz)."""
    return math.hypot(picking, range_resolution(bandwidth))


def date_layers(
    depths: Array,
    core_depth: Array,
    core_age: Array,
    counting_error: Array,
    picking: float,
    bandwidth: float,
) -> tuple[Array, Array]:
    """Return the ages A(d) of layers at `depths` on a core's scale, and their uncertainties (yr).

    Depths and `picking` are in m, ages and `counting_error` in years, and `bandwidth` in Hz.

    Eq. 3: σ_age = √((MCE/2)² + s_res² + s_pick²), where MCE is the maximum counting error.
    Eqs. 4-5: s = ½ (|A(d + σ) − A(d)| + |A(d − σ) − A(d)|) for σ = σ_res and σ_pick.
    """
    ages = np.interp(depths, core_depth, core_age)
    variance = (np.interp(depths, core_depth, counting_error) / 2) ** 2
    for sd in (range_resolution(bandwidth), picking):
        shifted = np.interp([depths + sd, depths - sd], core_depth, core_age)
        variance += np.abs(shifted - ages).mean(axis=0) ** 2
    return ages, np.sqrt(variance)
