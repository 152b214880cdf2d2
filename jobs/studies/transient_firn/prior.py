"""The prior of the climate, as a function of random curves.

    T = T₀ + a (ȳ − y₀) + A + θ + c,      A = a eˢ (y − ȳ) + a η (y − ŷ),      b = λ/(Γ e^γ)

Here y is the denoised δ18O and ȳ its slow part, a the `slope_centre`, λ the layers' thickness and Γ
the flow model's thinning. ŷ is y blurred over a century, so that η sharpens each abrupt change. Its
mean is above 0, since averaging and denoising blunt them. θ, s, γ and η are Matérn-3/2 processes on
knots, joined by lines, and c is a constant.

Three more unknowns are errors of the model. The firn is driven by T + δ and b, since other laws of
densification give the same steady firn as Herron and Langway's at another temperature. They also
answer an abrupt change differently, so the true temperature has e^κ A in place of A. The firn runs
in the timescale's years, so the true accumulation is b eˣ. δ and x are processes, and κ a constant.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.inference.inverse.unknowns import Curve, Scalar, Values
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.denoising import total_variation
from firnfleet.jobs.studies.transient_firn.data import (
    NOISE_STEP,
    Core,
    model_accumulation,
    model_thinning,
)
from firnfleet.jobs.studies.transient_firn.settings import Settings
from firnfleet.physics.firn.densification import herron_langway

SLOW_CHANGE = 2000.0
"""The s.d., in years, of the filter that gives ȳ."""
BLUR = 100.0
"""The same for ŷ."""
KNOTS_A_TIMESCALE = 1.6
"""For θ, in the time scale of its quick part."""
COARSE_KNOTS, ERROR_KNOTS = 1000.0, 3000.0
"""The years between the knots of s, γ and η, which is η's time scale too; and of δ and x."""
TIMESCALE_MEMORY = 10000.0
"""The time scale of x, in years."""
PENALTY, MOST_PENALTY = 5.0, 3.0
"""The default penalty of denoising is so many times the variance of the noise in δ18O, up to a
limit in ‰. More would blunt the smaller of the glacial warmings."""
LAWS_AGREE, LAWS_PART = -60.0, 0.08
"""The centre of δ is 0 at this temperature in °C, and rises by so much for each kelvin above it.
That is about midway between Herron and Langway's law and the mean of four others."""

_ROUNDING = 0.05  # ‰


class Climate(NamedTuple):
    """Histories that run with time. Accumulation and thinning are the steps' means."""

    temperature: Array
    accumulation: Array
    d18O_sensitivity: Array
    thinning: Array
    law_offset: Array
    """δ, in K."""
    forcing: tuple[Array, Array]
    """The temperature and the accumulation that drive the firn."""


def knot_spacing(core: Core, settings: Settings) -> float:
    """Return the years between the knots of θ."""
    return max(settings.quick_timescale / KNOTS_A_TIMESCALE, core.step)


class ClimatePrior:
    """`d18O` is y, and `temperature` and `reference_d18O` are T₀ and y₀."""

    def __init__(self, core: Core, settings: Settings) -> None:
        step, finer = core.step, NOISE_STEP / core.step
        by_noise = np.minimum(PENALTY * core.d18O_noise**2, MOST_PENALTY)
        penalty = by_noise if settings.denoising is None else settings.denoising
        self.d18O = total_variation(core.d18O, penalty * finer, _ROUNDING / finer)
        self._surface_density, has_offset = settings.surface_density, bool(settings.law_error)
        from_d15N = core.temperature - has_offset * _law_offset(core.temperature)
        self.temperature = settings.prior_temperature or float(from_d15N)
        self.reference_d18O = settings.reference_d18O or core.mean_d18O
        slow, blurred = (
            gaussian_filter1d(self.d18O, sd / step, mode="nearest") for sd in (SLOW_CHANGE, BLUR)
        )
        self._slope, self._quick = settings.slope_centre, self.d18O - slow
        self._edges = self._slope * (self.d18O - blurred)
        level = self.temperature + self._slope * (slow - self.reference_d18O)
        self._level, self._sharpness = level, settings.sharpness_centre
        self._offset = has_offset * _law_offset(level)
        self._thinning = model_thinning(core.ice_depth, settings)
        self._accumulation = model_accumulation(core.age, core.ice_depth, settings)
        self.temperature_sd = np.sqrt(
            settings.temperature_spread**2
            + settings.temperature_centre_spread**2
            + settings.quick_spread**2
            + (settings.slope_spread * self._slope * self._quick) ** 2
            + (settings.sharpness_spread * self._edges) ** 2
        )
        self.thinning_sd = np.maximum(
            settings.thinning_spread, settings.thinning_growth * np.abs(np.log(self._thinning))
        )
        self.unknowns = self._unknowns(core, settings)
        self.centre = self.climate({"theta": 0, "s": np.zeros(core.age.size), "gamma": 0})

    def climate(self, values: Values) -> Climate:
        """Return the climate for values of the `unknowns`."""
        slope, abrupt, gain = self._abrupt(values)
        slow = self._level + values["theta"] + values.get("c", 0)
        offset, strain = self._offset + values.get("delta", 0), np.exp(values["gamma"])
        snow = self._accumulation / strain
        return Climate(
            slow + gain * abrupt,
            snow * np.exp(values.get("x", 0)),
            gain * slope,
            self._thinning * strain,
            offset,
            (slow + abrupt + offset, snow),
        )

    def pull_back(
        self, values: Values, by_climate: tuple[Array, Array], by_forcing: tuple[Array, Array]
    ) -> Values:
        """Turn gradients by T and ln b, of the climate and its forcing, into those by `values`."""
        (by_temperature, by_accumulation), (by_warmth, by_snow) = by_climate, by_forcing
        slope, abrupt, gain = self._abrupt(values)
        by_slow, by_abrupt = by_temperature + by_warmth, gain * by_temperature + by_warmth
        return {
            "theta": by_slow,
            "c": by_slow.sum(),
            "s": by_abrupt * slope * self._quick,
            "eta": by_abrupt * self._edges,
            "gamma": -by_accumulation - by_snow,
            "delta": by_warmth,
            "kappa": gain * by_temperature @ abrupt,
            "x": by_accumulation,
        }

    def with_accumulation(self, shift: Array) -> Values:
        """Return the γ that adds `shift` to ln b, and the θ that keeps steady lock-in in place."""
        warmth, snow = self.centre.forcing
        snow = np.append(snow, snow[-1])
        depth, warmer, snowier = (
            herron_langway(warmth + kelvin, snow * factor, self._surface_density).lock_in_depth
            for kelvin, factor in ((0, 1), (1, 1), (0, np.exp(0.1)))
        )
        return {"gamma": -shift[:-1], "theta": shift * 10 * (snowier - depth) / (depth - warmer)}

    def _abrupt(self, values: Values) -> tuple[Array, Array, float]:
        """Return a eˢ, A and e^κ."""
        slope, sharpness = self._slope * np.exp(values["s"]), self._sharpness + values.get("eta", 0)
        return slope, slope * self._quick + sharpness * self._edges, np.exp(values.get("kappa", 0))

    def _unknowns(self, core: Core, settings: Settings) -> dict[str, Curve | Scalar]:
        """Return θ, s and γ, and those of the rest whose s.d. is not 0."""
        times, spacing = core.age[0] - core.age, knot_spacing(core, settings)
        coarse = max(COARSE_KNOTS, spacing)
        theta = (
            (settings.temperature_spread, settings.temperature_timescale),
            (settings.quick_spread, settings.quick_timescale),
        )
        thinning = 1.0, settings.thinning_timescale
        unknowns: dict[str, Curve | Scalar] = {
            "theta": Curve(times, spacing, *theta),
            "s": Curve(times, coarse, (settings.slope_spread, settings.slope_timescale)),
            "gamma": Curve(times[:-1], coarse, thinning, scale=self.thinning_sd),
        }
        optional = {
            "eta": (times, coarse, settings.sharpness_spread, coarse),
            "delta": (times, ERROR_KNOTS, settings.law_error, settings.law_error_timescale),
            "x": (times[:-1], ERROR_KNOTS, settings.timescale_error, TIMESCALE_MEMORY),
        }
        for name, (places, knots, sd, timescale) in optional.items():
            if sd:
                unknowns[name] = Curve(places, knots, (sd, timescale))
        constants = {
            "c": settings.temperature_centre_spread,
            "kappa": settings.law_jump_error if settings.law_error else 0,
        }
        return unknowns | {n: Scalar(partial(np.multiply, sd)) for n, sd in constants.items() if sd}


def _law_offset(temperature: Array | float) -> Array:
    return LAWS_PART * np.maximum(np.subtract(temperature, LAWS_AGREE), 0)
