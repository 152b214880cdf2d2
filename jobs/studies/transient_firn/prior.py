"""The prior of the climate, as a function of four random curves.

    T = T₀ + a (ȳ − y₀) + a eˢ (y − ȳ) + a η (y − ŷ) + θ,        b = λ/(Γ e^γ)

Here y is the denoised δ18O and ȳ its slow part, a the `slope_centre`, λ the layers' thickness and Γ
the flow model's thinning. ŷ is y blurred over a century, so that η sharpens each abrupt change. Its
mean is above 0, since averaging and denoising blunt them. θ, s, γ and η are Matérn-3/2 processes on
knots, joined by lines.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.inference.inverse.unknowns import Curve, Values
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
        times = step * np.arange(count, dtype=float)
        self.curves = {
            "theta": Curve(times, spacing, *theta),
            "s": Curve(times, coarse, slope),
            "gamma": Curve(times[:-1], coarse, thinning),
        }
        if settings.sharpness_spread:
            self.curves["eta"] = Curve(times, coarse, (settings.sharpness_spread, coarse))
        self.centre = self.climate({"theta": 0, "s": np.zeros(count), "gamma": 0})

    def climate(self, values: Values) -> Climate:
        """Return the climate for values of the `curves`."""
        slope, strain = self._slope * np.exp(values["s"]), np.exp(values["gamma"])
        sharpening = self._edges * values.get("eta", 0)
        temperature = self._centre + slope * self._quick + sharpening + values["theta"]
        return Climate(temperature, self._accumulation / strain, slope, self._thinning * strain)

    def pull_back(self, climate: Climate, by_temperature: Array, by_accumulation: Array) -> Values:
        """Turn gradients with respect to a `climate` into those with respect to the `curves`."""
        return {
            "theta": by_temperature,
            "s": by_temperature * climate.d18O_sensitivity * self._quick,
            "gamma": -by_accumulation * climate.accumulation,
            "eta": by_temperature * self._edges,
        }
