"""The keys of `[parameters]` for the `firn` study."""

from itertools import pairwise
from typing import Literal, get_args

from pydantic import field_validator

from firnfleet.jobs.config.parameters import REQUIRED, parameter
from firnfleet.jobs.studies.common.firn_model import COLDEST, WARMEST, FirnParameters, TodaysClimate
from firnfleet.jobs.studies.common.upstream import UpstreamParameters

Observable = Literal["delta_age", "diffusion_length", "layer_thickness", "d15N"]
Pairs = tuple[tuple[float, float], ...]
SERIES = get_args(Observable)

SAMPLED = ("surface_density", "pressure", "convective_zone", "firn_warming")
"""Parameters that chains fit to the data, if the job gives them a prior."""
DRAWN = ("lapse_rate", "d18O_lapse_rate")
"""Parameters that the data do not constrain. Each draw takes them from their prior, or else with
`lapse_rate_error`."""


class Settings(FirnParameters, TodaysClimate, UpstreamParameters):
    # The observations
    fit: tuple[Observable, ...] | None = parameter(
        None, "1", "Series to fit", fixed=True, min_length=1
    )
    errors: Literal["gaussian", "laplace"] = parameter("gaussian", "1", "Distribution of errors")
    error_scale: float = parameter(1.0, "1", "Factor on every stated error", gt=0)
    age_range: tuple[float, float] | None = parameter(None, "yr BP", "Ages to keep", fixed=True)
    step: float | None = parameter(None, "yr", "Step of the grid of ages", fixed=True, gt=0)
    layer_step: float = parameter(100.0, "yr", "Step of the destrained layers", fixed=True, gt=0)
    layer_thickness_error: float | Pairs = parameter(
        0.03, "1", "Relative error of layer thickness", fixed=True
    )
    d15N_error: float = parameter(0.005, "‰", "Error of δ15N", fixed=True, gt=0)
    d18O_error: float = parameter(0.1, "‰", "Error of δ18O", fixed=True, gt=0)
    delta_age_correlation: float = parameter(
        1500.0, "yr", "Time over which the errors of Δage are alike", ge=0
    )
    diffusion_length_smoothing: float = parameter(
        0.01, "m", "Likely smoothing that is left in every diffusion length", ge=0, le=0.1
    )
    abrupt_threshold: float = parameter(
        0.3, "1", "Jump in ln layer thickness beyond which a change is abrupt", ge=0
    )

    # The error of the law of densification
    delta_age_law_error: float = parameter(
        0.12, "1", "Prior s.d. of the law's error in ln Δage", ge=0, le=1
    )
    diffusion_length_law_error: float = parameter(
        0.05, "1", "Prior s.d. of the law's error in ln diffusion length", ge=0, le=1
    )
    d15N_law_error: float = parameter(
        0.10, "1", "Prior s.d. of a further error in ln δ15N, if fitted", ge=0, le=1
    )
    law_error_coupling: float = parameter(
        0.4, "1", "Power of the law's factor on Δage in diffusion length", ge=0, le=1
    )
    law_error_timescale: float = parameter(30000.0, "yr", "Time scale of the law's errors", gt=0)

    # The prior
    thickness: float = parameter(REQUIRED, "m", "Thickness of the ice sheet", fixed=True, gt=0)
    kink_height: float = parameter(0.2, "1", "Relative kink height", fixed=True, gt=0, le=1)
    prior_temperature: float | None = parameter(
        None, "°C", "Prior mean of temperature", ge=COLDEST, le=WARMEST
    )
    prior_accumulation: float | None = parameter(
        None, "m/yr", "Prior median of accumulation", gt=0, le=5
    )
    temperature_spread: float = parameter(5.0, "K", "Prior s.d. of temperature", gt=0, le=20)
    accumulation_spread: float = parameter(0.4, "1", "Prior s.d. of ln accumulation", gt=0, le=3)
    thinning_spread: float = parameter(0.2, "1", "Prior s.d. of ln thinning", gt=0, le=3)
    temperature_timescale: float = parameter(3000.0, "yr", "Time scale of temperature", gt=0)
    accumulation_timescale: float = parameter(3000.0, "yr", "Time scale of accumulation", gt=0)
    thinning_timescale: float = parameter(10000.0, "yr", "Time scale of thinning", gt=0)
    thinning_growth: float = parameter(
        0.3, "1", "Least prior s.d. of ln thinning, over its size", ge=0, le=3
    )
    temperature_centre_spread: float = parameter(
        10.0, "K", "Prior s.d. of the centre of temperature", ge=0, le=30
    )
    accumulation_centre_spread: float = parameter(
        0.7, "1", "Prior s.d. of the centre of ln accumulation", ge=0, le=3
    )
    temperature_glacial_spread: float | None = parameter(
        None, "K", "Prior s.d. of the glacial's step in temperature", ge=0, le=30
    )
    accumulation_glacial_spread: float | None = parameter(
        None, "1", "Prior s.d. of the glacial's step in ln accumulation", ge=0, le=3
    )

    # Isotopes as a regressor of temperature
    regressor: Literal["condensation_temperature", "d18O"] | None = parameter(
        None, "1", "Series that the prior of temperature follows", fixed=True
    )
    slope_centre: float = parameter(1.45, "1", "Prior mean of the slope on the regressor")
    slope_spread: float = parameter(0.7, "1", "Prior s.d. of the slope on the regressor", gt=0)
    remaining_spread: float = parameter(
        2.0, "K", "Prior s.d. of temperature about the regressor", gt=0, le=20
    )

    # The parts of the record in which δ18O is calibrated again
    calibration_periods: Pairs = parameter(
        ((0.0, 11700.0), (18000.0, 115000.0)), "yr BP", "Periods to calibrate apart", fixed=True
    )
    calibration_cutoff: float = parameter(
        10000.0, "yr", "Period that divides slow changes from fast", fixed=True, gt=0
    )

    @field_validator("calibration_periods")
    @classmethod
    def _check_periods(cls, periods: Pairs) -> Pairs:
        if not all(young < old for young, old in periods):
            raise ValueError("give each period from young to old, such as [[0, 11700]]")
        return periods

    @field_validator("layer_thickness_error")
    @classmethod
    def _check_fractions(cls, error: float | Pairs) -> float | Pairs:
        points = error if isinstance(error, tuple) else ((0.0, error),)
        in_order = all(young[0] < old[0] for young, old in pairwise(points))
        if not (points and in_order and all(0 < fraction < 1 for _, fraction in points)):
            raise ValueError(
                "give a fraction between 0 and 1, or pairs of age and fraction from young to old, "
                "such as [[12000, 0.015], [15000, 0.05]]"
            )
        return error
