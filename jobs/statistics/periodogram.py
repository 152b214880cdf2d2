"""The tapered periodogram of a series whose samples may be uneven, and have gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from firnfleet.physics.arrays import Array

RAMP = 0.1
"""The share of a window over which the taper rises at each end."""


class Spectrum(NamedTuple):
    """One-sided `power` at each `frequency`, of samples `spacing` apart."""

    frequency: Array
    power: Array
    spacing: float
    taper: Array | None = None
    """None for a spectrum made elsewhere, whose errors are then estimated from its scatter."""
    smoothing: float = 0.0
    """The σ² that interpolation has added, in m²."""

    @property
    def resolution(self) -> float:
        """The usual step between frequencies, in 1/m."""
        return float(np.median(np.diff(self.frequency)))


def periodogram(depth: Array, values: Array, max_gap: float) -> Spectrum:
    """Return the spectrum of samples at rising `depth`, which may be uneven.

    They are interpolated to their usual spacing. The taper falls to zero at both ends, and in every
    gap wider than `max_gap`, so that no value is made up there.
    """
    steps = np.diff(depth)
    spacing = usual_spacing(steps)
    grid = depth[0] + spacing * np.arange(int((depth[-1] - depth[0]) / spacing + 1e-6) + 1)
    taper = _taper(grid, depth, steps > max_gap)
    series = np.interp(grid, depth, values)
    series -= np.polynomial.Polynomial.fit(grid, series, 1, w=taper)(grid)
    power = 2 * spacing * np.abs(fft.rfft(taper * series)) ** 2
    # Linear interpolation is a mean over two samples, with this variance in depth.
    after = np.clip(np.searchsorted(depth, grid), 1, depth.size - 1)
    smoothing = taper**2 @ ((grid - depth[after - 1]) * (depth[after] - grid))
    return Spectrum(fft.rfftfreq(grid.size, spacing), power, spacing, taper, float(smoothing))


def usual_spacing(steps: Array) -> float:
    """Return the mean of the `steps` between samples, leaving out those that skip a sample."""
    return float(steps[steps < 1.5 * np.quantile(steps, 0.75)].mean())


def _taper(grid: Array, depth: Array, is_gap: NDArray[np.bool_]) -> Array:
    """Return weights of unit energy that rise and fall as sin² in each unbroken stretch."""
    tops, bottoms = depth[np.append(True, is_gap)], depth[np.append(is_gap, True)]
    lengths = bottoms - tops
    ramp = min(RAMP * (depth[-1] - depth[0]), 0.5 * (lengths @ lengths) / lengths.sum())
    stretch = np.searchsorted(tops, grid, side="right") - 1
    distances = np.array([grid - tops[stretch], bottoms[stretch] - grid])
    taper = np.prod(np.sin(np.pi / 2 * np.clip(distances / ramp, 0, 1)) ** 2, axis=0)
    return taper / np.linalg.norm(taper)
