"""Synthetic series of known diffusion length, and trials of the spectral fit on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from firnfleet.jobs.statistics.periodogram import periodogram, usual_spacing
from firnfleet.jobs.statistics.spectral_fit import fit_spectrum
from firnfleet.jobs.studies.diffusion_length.synthetic import annual_cycle, diffused_series
from firnfleet.jobs.studies.diffusion_length.windows import GAP_SPACINGS
from firnfleet.physics.arrays import Array

EVEN = np.arange(0, 20, 0.01)


class Case(NamedTuple):
    """A way of sampling a series of known diffusion length, and what else to add to it."""

    length: float
    depths: Callable[[np.random.Generator], Array]
    extra: Callable[[Array, np.random.Generator], Array] = lambda depth, rng: 0 * depth


def _line(depth: Array, rng: np.random.Generator) -> Array:
    return 0.5 * np.sin(2 * np.pi * depth / 0.25 + np.cumsum(rng.normal(0, 0.02, depth.size)))


def _wandering(depth: Array, rng: np.random.Generator) -> Array:
    """Return a diffused random walk, which outweighs the snowfall in waves longer than 2 m."""
    return np.cumsum(diffused_series(depth, np.array(0.06), rng)) * 0.01 * np.pi


CASES = {
    "20 m at 1 cm": Case(0.06, lambda rng: EVEN),
    "3.5 m at 5 mm": Case(0.025, lambda rng: np.arange(0, 3.5, 0.005)),
    "30 m at 5 cm": Case(0.04, lambda rng: np.arange(0, 30, 0.05)),
    "steps of 0.9 to 2.6 cm": Case(0.08, lambda rng: np.cumsum(rng.uniform(0.009, 0.026, 1200))),
    "a tenth of samples lost": Case(0.06, lambda rng: EVEN[rng.random(EVEN.size) > 0.1]),
    "10 cm lost in each metre": Case(0.06, lambda rng: EVEN[EVEN % 1 < 0.9]),
    "a gap of 3 m": Case(0.06, lambda rng: EVEN[np.abs(EVEN - 8) > 1.5]),
    "instrument noise": Case(
        0.04,
        lambda rng: np.arange(0, 15, 0.005),
        lambda depth, rng: 0.02 * diffused_series(depth, np.array(0.008), rng),
    ),
    "a sharp line": Case(0.06, lambda rng: EVEN, _line),
    "a wandering climate": Case(0.06, lambda rng: EVEN, _wandering),
}


def _layered(amplitude: float, thickness: float, scatter: float, **shape: float) -> Case:
    """Return 20 m at 1 cm with a seasonal cycle of `amplitude` ‰, over snowfall of 1 ‰² m."""

    def cycle(depth: Array, rng: np.random.Generator) -> Array:
        return amplitude * annual_cycle(
            depth, np.array(0.06), rng, thickness=thickness, scatter=scatter, **shape
        )

    return Case(0.06, lambda rng: EVEN, cycle)


CYCLES = {
    "4 ‰, layers of 0.3 m ± 5 % that thin by 30 %": _layered(4, 0.3, 0.05, drift=0.3),
    "4 ‰, layers of 0.5 m ± 15 %, harmonics": _layered(4, 0.5, 0.15, harmonic=0.4),
    "4 ‰, layers of 1 m ± 20 %, harmonics": _layered(4, 1.0, 0.2, harmonic=0.4),
}


def trials(case: Case, count: int, **options: Any) -> tuple[Array, Array]:
    """Return the errors and the stated standard deviations of fits, as shares of the length."""
    rng, fits = np.random.default_rng(1), []
    for _ in range(count):
        depth = case.depths(rng)
        values = diffused_series(depth, np.array(case.length), rng) + case.extra(depth, rng)
        spectrum = periodogram(
            depth, rng.normal(values, 0.07), GAP_SPACINGS * usual_spacing(np.diff(depth))
        )
        fits.append(fit_spectrum(spectrum, **options)[:2])
    lengths, sds = np.array(fits).T / case.length
    return lengths - 1, sds
