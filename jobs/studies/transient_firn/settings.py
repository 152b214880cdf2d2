"""The keys of `[parameters]` for the `transient-firn` study."""

from firnfleet.jobs.config.parameters import REQUIRED, Parameters, parameter
from firnfleet.jobs.studies.common.firn_model import COLDEST, WARMEST, TodaysClimate

SPREADS = {
    "convective_zone": "convective_zone_spread",
    "conductivity": "conductivity_spread",
    "trapping_width": "trapping_spread",
}
"""The uncertain constants that an inversion fits, and the key of each one's prior s.d."""


class SiteSettings(Parameters):
    thickness: float = parameter(REQUIRED, "m", "Thickness of the ice sheet", ge=150, le=6000)
    surface_density: float = parameter(350.0, "kg/m3", "Surface density", ge=100, le=500)
    pressure: float = parameter(0.7, "atm", "Air pressure", ge=0.3, le=1.1)
    convective_zone: float = parameter(3.0, "m", "Depth of the convective zone", ge=0, le=40)
    conductivity: float = parameter(1.0, "1", "Factor on thermal conductivity", ge=0.1, le=10)
    step: float | None = parameter(None, "yr", "Time step", fixed=True, gt=0)
    age_range: tuple[float, float] | None = parameter(None, "yr BP", "Ages to run", fixed=True)


class ForwardSettings(Parameters):
    temperature_offset: float = parameter(0.0, "K", "Offset on temperature", ge=-30, le=30)
    accumulation_factor: float = parameter(1.0, "1", "Factor on accumulation", ge=0.1, le=10)


class InverseSettings(TodaysClimate):
    # The samples
    depth_range: tuple[float, float] | None = parameter(None, "m", "Samples to fit", fixed=True)
    d15N_error: float | None = parameter(None, "‰", "Error of δ15N", fixed=True, gt=0)
    error_scale: float = parameter(1.0, "1", "Factor on every stated error", gt=0)
    trapping_width: float | None = parameter(None, "yr", "Width of bubble trapping", gt=0)

    # The uncertain constants
    convective_zone_spread: float = parameter(
        1.0, "m", "Prior s.d. of the convective zone", fixed=True, ge=0, le=10
    )
    conductivity_spread: float = parameter(
        0.2, "1", "Prior s.d. of ln conductivity", fixed=True, ge=0, le=1
    )
    trapping_spread: float = parameter(
        0.3, "1", "Prior s.d. of ln trapping width", fixed=True, ge=0, le=1
    )

    # The prior of temperature
    prior_temperature: float | None = parameter(
        None, "°C", "Prior temperature at the reference δ18O", ge=COLDEST, le=WARMEST
    )
    reference_d18O: float | None = parameter(None, "‰", "δ18O of the prior temperature", lt=0)
    slope_centre: float = parameter(1.5, "K/‰", "Prior slope of temperature on δ18O", gt=0, le=10)
    slope_spread: float = parameter(0.5, "1", "Prior s.d. of ln slope", gt=0, le=2)
    slope_timescale: float = parameter(5000.0, "yr", "Time scale of the slope", gt=0)
    temperature_spread: float = parameter(4.0, "K", "Prior s.d. of slow change", gt=0, le=20)
    temperature_centre_spread: float = parameter(
        10.0, "K", "Prior s.d. of the level of temperature", ge=0, le=30
    )
    temperature_timescale: float = parameter(5000.0, "yr", "Time scale of slow change", gt=0)
    quick_spread: float = parameter(1.0, "K", "Prior s.d. of quick change", gt=0, le=10)
    quick_timescale: float = parameter(200.0, "yr", "Time scale of quick change", fixed=True, gt=0)
    sharpness_centre: float = parameter(0.8, "1", "Prior mean of sharpening", ge=-1, le=3)
    sharpness_spread: float = parameter(1.3, "1", "Prior s.d. of sharpening", ge=0, le=3)
    denoising: float | None = parameter(None, "‰", "Penalty on the variation of δ18O", ge=0)

    # The errors of the model
    law_error: float = parameter(2.2, "K", "Prior s.d. of the law's error", ge=0, le=10)
    law_error_timescale: float = parameter(30000.0, "yr", "Time scale of the law's error", gt=0)
    law_jump_error: float = parameter(
        0.08, "1", "Law's relative error in an abrupt change", ge=0, le=0.5
    )
    timescale_error: float = parameter(0.04, "1", "Relative error of counted years", ge=0, le=0.5)

    # The prior of accumulation
    kink_height: float = parameter(0.2, "1", "Relative kink height", gt=0, le=1)
    thinning_spread: float = parameter(0.0, "1", "Least prior s.d. of ln thinning", ge=0, le=1)
    thinning_growth: float = parameter(
        0.3, "1", "Prior s.d. of ln thinning, over its size", ge=0, le=3
    )
    thinning_timescale: float = parameter(10000.0, "yr", "Time scale of thinning", gt=0)


class Settings(InverseSettings, ForwardSettings, SiteSettings):
    """A job gives those of the site, and those of one direction."""
