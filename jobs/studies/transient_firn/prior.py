"""The prior of the climate, as a function of standard normal scores, and its reverse.

    T = T₀ + a (ȳ − y₀) + a eˢ (y − ȳ) + a η (y − ŷ) + θ,        b = λ/(Γ e^γ)

Here y is the denoised δ18O and ȳ its slow part, a the `slope_centre`, λ the layers' thickness and Γ
the flow model's thinning. ŷ is y blurred over a century, so that η sharpens each abrupt change. Its
mean is above 0, since averaging and denoising blunt them. θ, s, γ and η are Matérn-3/2 processes on
knots, joined by lines.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.inference.gaussian_process import matern_whitener
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.denoising import total_variation
from firnfleet.jobs.studies.transient_firn.data import Core, model_accumulation, model_thinning
from firnfleet.jobs.studies.transient_firn.settings import Settings

SLOW_CHANGE = 2000.0
"""The s.d., in years, of the filter that gives ȳ."""
BLUR = 100.0
"""The same for ŷ."""
KNOTS_A_TIMESCALE = 1.6
"""For θ, in the time scale of its quick part."""
COARSE_KNOTS = 1000.0
"""The years between the knots of s, γ and η, and the time scale of η."""

_DENOISING_STEP, _ROUNDING = 20.0, 0.05  # the years for which `denoising` is stated, and ‰


class Climate(NamedTuple):
    """Histories that run with time. Accumulation and thinning are the steps' means."""

    temperature: Array
    accumulation: Array
    d18O_sensitivity: Array
    thinning: Array


class Process:
    """A sum of Matérn processes, each given as (s.d., time scale), at evenly spaced times."""

    def __init__(
        self, count: int, step: float, spacing: float, *parts: tuple[float, float]
    ) -> None:
        place = np.arange(count) * step / spacing
        self.size = math.floor(place[-1]) + 2
        knots = spacing * np.arange(self.size)
        roots = [np.linalg.inv(matern_whitener(knots, time, sd).toarray()) for sd, time in parts]
        self._root = np.linalg.cholesky(sum(each @ each.T for each in roots))
        before, rows = place.astype(int), np.tile(np.arange(count), 2)
        weights = np.append(1 + before - place, place - before)
        self._lines = sparse.csr_array((weights, (rows, np.append(before, before + 1))))
        self._reversed = self._lines.T.tocsr()

    def at(self, scores: Array) -> Array:
        return self._lines @ (self._root @ scores)

    def gradient(self, by_values: Array) -> Array:
        return (self._reversed @ by_values) @ self._root


def knot_spacing(core: Core, settings: Settings) -> float:
    """Return the years between the knots of θ."""
    return max(settings.quick_timescale / KNOTS_A_TIMESCALE, core.step)


class ClimatePrior:
    """`d18O` is y, and `temperature` and `reference_d18O` are T₀ and y₀."""

    def __init__(self, core: Core, settings: Settings) -> None:
        step, count, spacing = core.step, core.age.size, knot_spacing(core, settings)
        coarse, finer = max(COARSE_KNOTS, spacing), _DENOISING_STEP / step
        self.d18O = total_variation(core.d18O, settings.denoising * finer, _ROUNDING / finer)
        self.temperature = settings.prior_temperature or core.temperature
        self.reference_d18O = settings.reference_d18O or core.mean_d18O
        slow, blurred = (
            gaussian_filter1d(self.d18O, sd / step, mode="nearest") for sd in (SLOW_CHANGE, BLUR)
        )
        self._slope, self._quick = settings.slope_centre, self.d18O - slow
        self._edges = self._slope * (self.d18O - blurred)
        level = self.temperature + self._slope * (slow - self.reference_d18O)
        self._centre = level + settings.sharpness_centre * self._edges
        self.temperature_sd = np.sqrt(
            settings.temperature_spread**2
            + settings.quick_spread**2
            + (settings.slope_spread * self._slope * self._quick) ** 2
            + (settings.sharpness_spread * self._edges) ** 2
        )
        self._thinning = model_thinning(core.ice_depth, settings)
        self._accumulation = model_accumulation(core.age, core.ice_depth, settings)
        theta = (
            (settings.temperature_spread, settings.temperature_timescale),
            (settings.quick_spread, settings.quick_timescale),
        )
        slope = settings.slope_spread, settings.slope_timescale
        thinning = settings.thinning_spread, settings.thinning_timescale
        self._processes = [
            Process(count, step, spacing, *theta),
            Process(count, step, coarse, slope),
            Process(count - 1, step, coarse, thinning),
        ]
        if settings.sharpness_spread:
            sharpness = settings.sharpness_spread, coarse
            self._processes.append(Process(count, step, coarse, sharpness))
        *self._cuts, self.size = np.cumsum([each.size for each in self._processes]).tolist()
        self.centre = self.climate(np.zeros(self.size))

    def climate(self, scores: Array) -> Climate:
        parts = zip(self._processes, np.split(scores, self._cuts), strict=True)
        theta, s, gamma, *eta = (process.at(own) for process, own in parts)
        slope, strain = self._slope * np.exp(s), np.exp(gamma)
        temperature = self._centre + slope * self._quick + self._edges * sum(eta) + theta
        return Climate(temperature, self._accumulation / strain, slope, self._thinning * strain)

    def gradient(self, climate: Climate, by_temperature: Array, by_accumulation: Array) -> Array:
        """Turn a gradient with respect to a `climate` into one with respect to its scores."""
        by_s = by_temperature * climate.d18O_sensitivity * self._quick
        by_each = (
            by_temperature,
            by_s,
            -by_accumulation * climate.accumulation,
            by_temperature * self._edges,
        )
        parts = zip(self._processes, by_each, strict=False)  # η may be fixed
        return np.concatenate([process.gradient(by) for process, by in parts])
