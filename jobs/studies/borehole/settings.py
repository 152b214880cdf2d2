"""The keys of `[parameters]` for the `borehole` study."""

from typing import Literal

from firnfleet.jobs.config.parameters import REQUIRED, Parameters, parameter


class Settings(Parameters):
    # The site
    thickness: float = parameter(REQUIRED, "m", "Thickness of the ice sheet", ge=200, le=5000)
    log_year: float = parameter(REQUIRED, "CE", "Year of the log", fixed=True, ge=1950, le=2100)
    bed: Literal["frozen", "melting"] | None = parameter(None, "1", "State of the bed")
    surface_density: float = parameter(
        350.0, "kg/m3", "Surface density", fixed=True, ge=100, le=500
    )
    oldest_age: float = parameter(
        150_000.0, "yr BP", "Oldest age to report", fixed=True, ge=1000, le=800_000
    )

    # The priors
    slope_centre: float = parameter(2.0, "K/‰", "Prior slope of temperature on δ18O", ge=0, le=10)
    slope_spread: float = parameter(2.0, "K/‰", "Prior s.d. of the slope", gt=0, le=10)
    remaining_spread: float = parameter(
        2.0, "K", "Prior s.d. of slow change that the isotopes do not show", ge=0, le=20
    )
    thickness_spread: float = parameter(150.0, "m", "Prior s.d. of past thickness", ge=0, le=500)
    height_below_summit: float = parameter(
        25.0, "m", "Height that the ice has lost since the summit", gt=0, le=2000
    )
    deep_conductivity: float = parameter(
        1.0, "1", "Prior factor on conductivity at the bed", ge=0.7, le=1.4
    )

    # The errors
    log_error: float = parameter(0.01, "K", "Independent error of the log", gt=0, le=2)
    delta_age_law_error: float = parameter(0.2, "1", "The law's error in ln Δage", ge=0, le=1)
    error_scale: float = parameter(1.0, "1", "Factor on every error", gt=0)
