"""Synthetic isotope series with a known diffusion length."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.physics.arrays import Array

POINTS_A_LENGTH = 2
"""Snowfall is drawn on a grid with this many points to the shortest diffusion length."""
KERNEL_LENGTHS = 7
"""Snow from further than this many diffusion lengths away adds nothing."""


def diffused_series(depth: Array, length: Array, rng: np.random.Generator) -> Array:
    """Return white snowfall, smoothed by a Gaussian of standard deviation `length`, at `depth`.

    `length` broadcasts against `depth`; its rows, if it has any, are isotopes of the same snow.
    The spectrum is exp(−k²σ²) m, so the values are those of P₀ = 1. There is no noise.
    """
    length = np.broadcast_to(length, np.broadcast_shapes(np.shape(length), depth.shape))
    step = length.min() / POINTS_A_LENGTH
    half_width = int(KERNEL_LENGTHS * length.max() / step) + 1
    position = (depth - depth.min()) / step + half_width
    nearest = position.astype(int)
    snow = rng.standard_normal(nearest.max() + half_width + 1)
    series = np.zeros(length.shape)
    for offset in range(-half_width, half_width + 1):
        distance = (nearest + offset - position) * step
        series += snow[nearest + offset] * np.exp(-0.5 * (distance / length) ** 2)
    return series * np.sqrt(step / (4 * np.pi)) / length


def annual_cycle(
    depth: Array,
    length: Array,
    rng: np.random.Generator,
    *,
    thickness: float,
    scatter: float,
    drift: float = 0.0,
    harmonic: float = 0.0,
) -> Array:
    """Return a seasonal cycle of amplitude 1 in the snow, smoothed by `length`, at `depth`.

    Its layers are `thickness` m on average. Each differs by the share `scatter` (one standard
    deviation), and they thin by the share `drift` from top to bottom. `harmonic` is the amplitude
    of the half-yearly wave; that of the next is its square. `length` is one for each isotope.
    """
    margin = KERNEL_LENGTHS * np.max(length) + 2 * thickness
    grid = np.arange(depth.min() - margin, depth.max() + margin, thickness / 50)
    years = int(2 * np.ptp(grid) / thickness) + 2
    layers = thickness * rng.lognormal(-(scatter**2) / 2, scatter, years)
    layers *= np.exp(drift * (0.5 - np.cumsum(layers) / np.ptp(grid)))
    phase = 2 * np.pi * np.interp(grid, grid[0] + np.cumsum(layers) - layers[0], np.arange(years))
    snow = sum(harmonic**n * np.cos((n + 1) * phase) for n in range(3))
    smoothed = (
        gaussian_filter1d(snow, 50 * each / thickness, truncate=KERNEL_LENGTHS)
        for each in np.ravel(length)
    )
    return np.squeeze([np.interp(depth, grid, each) for each in smoothed])
