"""The prior of the histories: temperature, ln accumulation, ln thinning and the law's errors."""

import math

import numpy as np

from firnfleet.ensemble.inference.inverse.gaussian_process import (
    Anchor,
    Process,
    matern_process,
)
from firnfleet.ensemble.inference.inverse.trends import Trend
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.firn.core import Background, Regressor
from firnfleet.jobs.studies.firn.settings import Settings

TODAY = -50.0
"""The age, in yr BP, of a climate that is measured at the site."""


def history_priors(
    age: Array, background: Background, regressor: Regressor | None, settings: Settings
) -> dict[str, Process]:
    """Return independent Matérn-3/2 processes. Thinning is held to 1 at the surface."""
    return {
        "temperature": _temperature(age, background, regressor, settings),
        "ln_accumulation": _accumulation(age, background, settings),
        "ln_thinning": matern_process(
            age,
            np.log(background.thinning),
            settings.thinning_timescale,
            thinning_spread(background.thinning, settings),
            zero_at=background.surface_age,
        ),
    } | {
        f"ln_{name}": matern_process(age, 0, settings.law_error_timescale, sd)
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
    age: Array, background: Background, regressor: Regressor | None, settings: Settings
) -> Process:
    trends = _centre("temperature_centre", settings.temperature_centre_spread)
    today, anchor = dict.fromkeys(trends, 1.0), None
    if regressor:
        trends["slope"] = Trend(regressor.anomaly, settings.slope_centre, settings.slope_spread)
        today["slope"] = regressor.today
    if (measured := settings.today_temperature) is not None:
        anchor = Anchor(_today(age), measured, settings.today_temperature_error, today)
    given = settings.prior_temperature
    return matern_process(
        age,
        background.climate.temperature if given is None else given,
        settings.temperature_timescale,
        settings.remaining_spread if regressor else settings.temperature_spread,
        trends=trends,
        anchor=anchor,
    )


def _accumulation(age: Array, background: Background, settings: Settings) -> Process:
    trends, anchor = _centre("accumulation_centre", settings.accumulation_centre_spread), None
    if measured := settings.today_accumulation:
        today = dict.fromkeys(trends, 1.0)
        anchor = Anchor(_today(age), math.log(measured), settings.today_accumulation_error, today)
    return matern_process(
        age,
        np.log(settings.prior_accumulation or background.climate.accumulation),
        settings.accumulation_timescale,
        settings.accumulation_spread,
        trends=trends,
        anchor=anchor,
    )


def _centre(name: str, sd: float) -> dict[str, Trend]:
    return {name: Trend(1, 0, sd)} if sd else {}


def _today(age: Array) -> float:
    return min(TODAY, age[0] - 1)
