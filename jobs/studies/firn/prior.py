"""The prior of the histories: temperature, ln accumulation, ln thinning and the law's errors."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.inference.inverse.gaussian_process import (
    Anchor,
    Process,
    matern_process,
)
from firnfleet.ensemble.inference.inverse.trends import Trend
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.firn.abrupt import layer_jumps, stretched_ages
from firnfleet.jobs.studies.firn.core import Background, Core, Regressor, Series
from firnfleet.jobs.studies.firn.settings import Settings

TODAY = -50.0
"""The age, in yr BP, of a climate that is measured at the site."""
GLACIAL = {11: 0, 18: 1, 70: 1, 120: 0, 130: 0, 136: 1}
"""How glacial the climate is at each of these ages, in ka. The last value holds beyond them."""
GLACIAL_SD = 10.0, 0.7
"""The default prior s.d. of the glacial's step in temperature, in K, and in ln accumulation."""


def history_priors(
    core: Core,
    fitted: Mapping[str, Series],
    background: Background,
    regressor: Regressor | None,
    settings: Settings,
) -> dict[str, Process]:
    """Return independent Matérn-3/2 processes. Thinning is held to 1 at the surface."""
    age = core.age
    cooling, drying = _glacial_steps(core, fitted, regressor, settings)
    trends = {"diffusion_length_factor": _smoothing(core, settings.diffusion_length_smoothing)}
    return {
        "temperature": _temperature(core, cooling, background, regressor, settings),
        "ln_accumulation": _accumulation(core, drying, background, settings),
        "ln_thinning": matern_process(
            age,
            np.log(background.thinning),
            settings.thinning_timescale,
            thinning_spread(background.thinning, settings),
            zero_at=background.surface_age,
        ),
    } | {
        f"ln_{name}": matern_process(
            age, 0, settings.law_error_timescale, sd, trends=trends.get(name)
        )
        for name, sd in law_errors(settings).items()
    }


def law_error_keys(settings: Settings) -> dict[str, str]:
    """Return each factor by which the law may be wrong, and the key of its logarithm's s.d."""
    names = ["delta_age", "diffusion_length", *({"d15N"} & set(settings.fit or ()))]
    return {f"{name}_factor": f"{name}_law_error" for name in names}


def law_errors(settings: Settings) -> dict[str, float]:
    """Return the s.d. of the logarithm of each factor. One of 0 has no history, and is left out."""
    keys = law_error_keys(settings)
    return {name: sd for name, key in keys.items() if (sd := getattr(settings, key))}


def thinning_spread(model_thinning: Array, settings: Settings) -> Array:
    """Return the s.d. of ln thinning, which grows with the strain that the flow model gives."""
    strain = np.abs(np.log(model_thinning))
    return np.maximum(settings.thinning_spread, settings.thinning_growth * strain)


def _temperature(
    core: Core,
    glacial: Mapping[str, Trend],
    background: Background,
    regressor: Regressor | None,
    settings: Settings,
) -> Process:
    trends = _centre("temperature_centre", settings.temperature_centre_spread)
    today, anchor = dict.fromkeys(trends, 1.0) | dict.fromkeys(glacial, 0.0), None
    if regressor:
        trends["slope"] = Trend(regressor.anomaly, settings.slope_centre, settings.slope_spread)
        today["slope"] = regressor.today
    if (measured := settings.today_temperature) is not None:
        anchor = Anchor(_today(core), measured, settings.today_temperature_error, today)
    given = settings.prior_temperature
    return matern_process(
        stretched_ages(core, settings.temperature_timescale, settings.abrupt_threshold),
        background.climate.temperature if given is None else given,
        settings.temperature_timescale,
        settings.remaining_spread if regressor else settings.temperature_spread,
        trends={**trends, **glacial},
        anchor=anchor,
    )


def _accumulation(
    core: Core, glacial: Mapping[str, Trend], background: Background, settings: Settings
) -> Process:
    trends, anchor = _centre("accumulation_centre", settings.accumulation_centre_spread), None
    if measured := settings.today_accumulation:
        today = dict.fromkeys(trends, 1.0) | dict.fromkeys(glacial, 0.0)
        anchor = Anchor(_today(core), math.log(measured), settings.today_accumulation_error, today)
    return matern_process(
        stretched_ages(core, settings.accumulation_timescale, settings.abrupt_threshold),
        np.log(settings.prior_accumulation or background.climate.accumulation),
        settings.accumulation_timescale,
        settings.accumulation_spread,
        trends={**trends, **glacial},
        anchor=anchor,
    )


def _centre(name: str, sd: float) -> dict[str, Trend]:
    return {name: Trend(1, 0, sd)} if sd else {}


def _glacial_steps(
    core: Core, fitted: Mapping[str, Series], regressor: Regressor | None, settings: Settings
) -> tuple[dict[str, Trend], dict[str, Trend]]:
    """Return a trend of temperature and one of ln accumulation, each shaped as `GLACIAL`.

    A process alone pays for a cold glacial once in every time scale, and so shrinks it. By default
    the steps need a series that tells glacial snowfall from thinning, or they would take up the
    flow model's error. Abrupt changes add so many time scales that the steps are the lesser evil.
    A regressor has a step of temperature in it already.
    """
    shape = np.interp(core.age / 1000, list(GLACIAL), list(GLACIAL.values()))
    telling = (fitted[name].value for name in ("diffusion_length", "d15N") if name in fitted)
    is_told = any(np.isfinite(values[shape > 0.5]).any() for values in telling)
    is_wanted = is_told or layer_jumps(core)[1].max() > settings.abrupt_threshold

    def step(name: str, given: float | None, default: float) -> dict[str, Trend]:
        sd = default * is_wanted if given is None else given
        return {f"{name}_glacial": Trend(shape, 0, sd)} if sd else {}

    return (
        step("temperature", settings.temperature_glacial_spread, 0 if regressor else GLACIAL_SD[0]),
        step("accumulation", settings.accumulation_glacial_spread, GLACIAL_SD[1]),
    )


def _smoothing(core: Core, length: float) -> dict[str, Trend]:
    """Return the error in ln σ if a smoothing of about this `length` s is left in every σ.

    That is half the share of s² in σ² + s². There σ is averaged over its neighbours, or the trend
    would fit its noise.
    """
    if not length or "diffusion_length" not in core.series:
        return {}
    observed = core.series["diffusion_length"].value
    known = np.isfinite(observed)
    typical = np.interp(core.age, core.age[known], gaussian_filter1d(observed[known], 5))
    return {"smoothing": Trend(length**2 / (length**2 + typical**2) / 2, 0, 1)}


def _today(core: Core) -> float:
    return min(TODAY, core.age[0] - 1)
