"""The annual peak in the spectrum of snowfall: its shape, and first guesses at its frequency.

Layers of uneven thickness smear the cycle into a peak about f₁, the number of layers in a metre.
With its harmonics, and as a multiple of the white snowfall beneath it, the peak is

    A Σₙ rⁿ⁻¹ (1 + xₙ²/p)⁻ᵖ,   xₙ = (f − n f₁)/(n w f₁).
"""

import math

import numpy as np
from numpy.typing import NDArray

from firnfleet.physics.arrays import Array

HARMONICS = np.arange(1, 5)[:, None]
TAILS = 4
"""p. Layers that vary independently give 1 near the peak, and a slow drift gives a Gaussian, ∞.
Tails as heavy as the first could mimic the snowfall itself, and leave σ undetermined."""
WIDEST = 0.2
"""The bound on w, which layers that vary by about 25 % reach."""
HIGHEST = 500.0
"""The bound on A. A higher peak, far down the fall of the spectrum, could mimic the fall."""
THICKEST_LAYER = 1.25
"""In m, for a search without ages. A bump at a lower frequency is more often climate or chance."""

NAMES = ("log_peak_height", "log_peak_frequency", "log_peak_width", "log_harmonics")
"""The unknowns: the logarithms of A, f₁, w and r."""


def annual_peak(frequency: Array, unknowns: dict[str, float]) -> dict[str, Array]:
    """Return the peak's derivative in each of `NAMES`. The first is also the peak itself."""
    height, centre, width, ratio = (math.exp(unknowns[name]) for name in NAMES)
    x = (frequency / (HARMONICS * centre) - 1) / width
    inverse = 1 / (1 + x**2 / TAILS)
    shapes = math.prod([inverse] * TAILS)  # NumPy's power takes ten times as long
    falls = 2 * x * inverse * shapes  # −d/dx
    heights = height * ratio ** (HARMONICS.ravel() - 1)
    by_width = heights @ (falls * x)
    by_centre = by_width + heights @ falls / width
    by_ratio = heights * (HARMONICS.ravel() - 1) @ shapes
    return dict(zip(NAMES, (heights @ shapes, by_centre, by_width, by_ratio), strict=True))


class PeakSearch:
    """First guesses at a peak, from the residuals of a fit without one.

    At each `frequency`, `ratio` is the measured power over that fit's, and `snowfall` the share of
    the fit that is diffused snowfall.
    """

    def __init__(self, frequency: Array, ratio: Array, snowfall: Array) -> None:
        self._frequency, self._ratio, self._snowfall = frequency, ratio, snowfall
        self._resolution = np.median(np.diff(frequency))

    def where_snowfall_is(self, least: float, most: float, count: int) -> list[dict[str, float]]:
        """Return the `count` likeliest separate peaks where snowfall's share is in this range."""
        lowest = max(1 / THICKEST_LAYER, self._frequency[0] + 4 * self._resolution)
        centres = np.exp(np.arange(math.log(lowest), math.log(self._frequency[-1]), 0.01))
        share = np.interp(centres, self._frequency, self._snowfall)
        centres = centres[(share > least) & (share <= most)]
        guesses: list[dict[str, float]] = []
        while centres.size and len(guesses) < count:
            guesses.append(self._likeliest(centres))
            centres = centres[np.abs(np.log(centres) - guesses[-1]["log_peak_frequency"]) > 0.2]
        return guesses

    def near(self, centre: float, least: float) -> list[dict[str, float]]:
        """Return the likeliest peak within a tenth of `centre`, if snowfall's share > `least`."""
        is_seen = np.interp(centre, self._frequency, self._snowfall, 0, 0) > least
        return [self._likeliest(centre * np.linspace(0.9, 1.1, 21))] if is_seen else []

    def _likeliest(self, centres: Array) -> dict[str, float]:
        """Return the peak, at one of `centres`, whose power most exceeds the background.

        The background is the fit or, if lower, a band three times as wide: a peak raises the fit.
        """
        centres, widths = (each.ravel() for each in np.meshgrid(centres, [0.01, 0.04, 0.12]))
        widths = np.maximum(widths, self._resolution / centres)
        (near, count), (around, _) = (self._mean_ratio(centres, n * widths) for n in (1, 3))
        excess = np.maximum(near / np.minimum(around, 1), 1)
        best = np.argmax(count * (excess - 1 - np.log(excess)))
        both = centres[best] * np.array([1, 2])
        excess = np.maximum(self._mean_ratio(both, widths[best])[0] - 1, [1, 0.01])
        first, second = excess / np.maximum(np.interp(both, self._frequency, self._snowfall), 1e-9)
        values = first, centres[best], widths[best], np.clip(second / first, 0.05, 0.9)
        return dict(zip(NAMES, np.log(values), strict=True))

    def _mean_ratio(self, centres: Array, widths: Array) -> tuple[Array, Array]:
        """Return the mean of the ratio under each Gaussian, and how many frequencies that holds."""
        reach = np.searchsorted(self._frequency, np.max(centres * (1 + 4 * widths))) + 1
        x = ((self._frequency[:reach, None] / centres - 1) / widths).astype(np.float32)
        weights = np.exp(-0.5 * np.minimum(x**2, 100))
        counts = weights.sum(axis=0, dtype=float)
        return self._ratio[:reach] @ weights / counts, counts


def broad_peak(peak: dict[str, float]) -> dict[str, float]:
    """Return a broad peak at the place of `peak`. A fit that starts narrow may stick on a spike."""
    values = 4, math.exp(peak["log_peak_frequency"]), 0.1, 0.5
    return dict(zip(NAMES, np.log(values), strict=True))


def clear_of(frequency: Array, peak: dict[str, float]) -> NDArray[np.bool_]:
    """Say which frequencies a peak raises by less than the snowfall beneath it."""
    return annual_peak(frequency, peak)["log_peak_height"] < 1


def is_sharp(peak: dict[str, float], resolution: float) -> bool:
    """Say whether a peak is a spectral line: narrower than the step between frequencies."""
    return math.exp(peak["log_peak_frequency"] + peak["log_peak_width"]) < resolution


def is_near(frequency: float, expected: float) -> bool:
    """Say whether a peak is the expected one. It is not if either is NaN."""
    return abs(frequency / expected - 1) < 0.15
