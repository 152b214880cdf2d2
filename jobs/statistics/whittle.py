"""Maximise Whittle's likelihood of a `SpectralModel`: first guess, bounds and least squares."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from firnfleet.jobs.statistics.annual_peak import HIGHEST, WIDEST
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_model import (
    LARGEST_EXPONENT,
    SpectralModel,
    Unknowns,
    red_shape,
)
from firnfleet.physics.arrays import Array

MAX_SECOND_LENGTH = 0.015
"""The paper's bound on σ′, in m. A wider term would take the place of the signal's own tail."""
MAX_REDNESS = 0.25
"""The bound on 2πf₀σ. It keeps redness away from the fall of the spectrum, which defines σ."""

Mask = NDArray[np.bool_]


class Optimum(NamedTuple):
    unknowns: Unknowns
    cost: float
    """The negative log likelihood, less a constant."""


class _Range(NamedTuple):
    """The bounds of an unknown, and the size of a typical step in it."""

    low: float
    high: float
    step: float


def first_guess(spectrum: Spectrum, used: Mask, redness: Array, max_length: float) -> Unknowns:
    """Return the likeliest point on a grid of σ and of `redness`, 2πf₀σ, which is 0 if white."""
    frequency, power = spectrum.frequency[used], spectrum.power[used]
    noise = power[-(power.size // 3) :].mean()
    band_starts = np.unique(np.geomspace(1, power.size, 60).astype(int)) - 1
    counts = np.diff(band_starts, append=power.size)
    frequency, power = (np.add.reduceat(each, band_starts) / counts for each in (frequency, power))

    longest = min(0.9 * max_length, 0.5 / (np.pi * frequency[2]))
    lengths = np.geomspace(min(0.2 * spectrum.spacing, longest / 2), longest, 40)
    corners = redness[:, None] / (2 * np.pi * lengths)
    # The axes from here on are redness, length and band.
    snowfall = 1 + corners[..., None] ** 2 * red_shape(frequency, spectrum)
    exponents = np.outer(lengths, 2 * np.pi * frequency) ** 2
    shapes = snowfall * np.exp(-np.minimum(exponents, LARGEST_EXPONENT))
    levels = np.full((*corners.shape, 1), power.max())
    for _ in range(8):  # towards the likeliest P₀ of each shape
        expected = levels * shapes + noise
        weights = counts * shapes / expected
        levels *= np.average(power / expected, -1, weights, keepdims=True)
    costs = (np.log(expected) + power / expected) @ counts

    row, column = np.unravel_index(np.argmin(costs), costs.shape)
    guess = {
        "log_power": np.log(levels[row, column, 0]),
        "log_length": np.log(lengths[column]),
        "log_noise": np.log(noise),
        "autocorrelation": 0.1,
    }
    if redness[row] > 0:
        guess["log_corner"] = np.log(corners[row, column])
    return guess


def with_second_term(unknowns: Unknowns) -> Unknowns:
    """Add a second term that starts just above the noise, and half as wide as it may be."""
    just_above_noise = unknowns["log_noise"] - unknowns["log_power"] + 1
    widest = min(MAX_SECOND_LENGTH, 0.5 * math.exp(unknowns["log_length"]))
    return unknowns | {
        "log_second_share": np.clip(just_above_noise, -24, -5),
        "log_second_length": math.log(widest / 2),
    }


def _ranges(guess: Unknowns, max_length: float, resolution: float) -> dict[str, _Range]:
    """Bound each unknown of `guess`: by its own limits, or else loosely about the guess."""
    power, length, noise = guess["log_power"], guess["log_length"], guess["log_noise"]
    ranges = {
        "log_power": _Range(power - 10, power + 10, step=1),
        "log_length": _Range(length - 3, math.log(max_length), step=0.2),
        "log_noise": _Range(noise - 12, noise + 12, step=1),
        "autocorrelation": _Range(-0.5, 0.5, step=0.3),
    }
    if (corner := guess.get("log_corner")) is not None:
        highest = math.log(MAX_REDNESS / (2 * math.pi)) - length
        ranges["log_corner"] = _Range(corner - 3, max(highest, corner + 1e-6), step=1)
    if (second := guess.get("log_second_length")) is not None:
        ranges["log_second_share"] = _Range(-25, -4, step=2)
        ranges["log_second_length"] = _Range(second - 2, second + math.log(2), step=0.5)
    if (centre := guess.get("log_peak_frequency")) is not None:
        narrowest = min(math.log(0.5 * resolution) - centre, math.log(WIDEST / 2))
        ranges["log_peak_height"] = _Range(-3, math.log(HIGHEST), step=1)
        ranges["log_peak_frequency"] = _Range(centre - 0.15, centre + 0.15, step=0.03)
        ranges["log_peak_width"] = _Range(narrowest, math.log(WIDEST), step=0.5)
        ranges["log_harmonics"] = _Range(-6, 0, step=1)
    return ranges


def maximise(model: SpectralModel, used: Mask, guess: Unknowns, max_length: float) -> Optimum:
    """Minimise Σ (x − 1 − ln x), x = measured/expected, as the squares of deviance residuals."""
    measured = model.spectrum.power[used]
    jacobians: dict[bytes, Array] = {}  # a by-product of the residuals, which SciPy asks for later

    def residuals(values: Array) -> Array:
        expected = model.expected(dict(zip(guess, values, strict=True)))
        power = expected.power[used]
        ratio = measured / power
        size = np.sqrt(np.maximum(2 * (ratio - 1 - np.log(ratio)), 0))
        by_log_ratio = np.divide(np.abs(ratio - 1), size, out=np.ones_like(size), where=size > 1e-6)
        derivatives = expected.derivatives.compress(used, axis=1)
        jacobians[values.tobytes()] = (-by_log_ratio / power * derivatives).T
        return np.sign(ratio - 1) * size

    ranges = _ranges(guess, max_length, model.spectrum.resolution)
    low, high, step = zip(*(ranges[name] for name in guess), strict=True)
    best = least_squares(
        residuals,
        np.clip(list(guess.values()), low, high),
        lambda values: jacobians.pop(values.tobytes()),
        bounds=(low, high),
        x_scale=step,
        ftol=0.005 / measured.size,
        max_nfev=60,
    )
    return Optimum(dict(zip(guess, best.x, strict=True)), best.cost)
