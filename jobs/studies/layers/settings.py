"""The keys of `[parameters]` for the `layers` study."""

from itertools import pairwise
from typing import Literal

from pydantic import PositiveFloat, field_validator

from firnfleet.jobs.config.parameters import REQUIRED, Parameters, parameter


class Settings(Parameters):
    """The glacier, its history where that is given, and how to read and judge counted layers."""

    thickness: float = parameter(REQUIRED, "m", "Ice-equivalent thickness today", gt=0)
    exponent: float = parameter(REQUIRED, "1", "Flow exponent", ge=1, le=4)
    flow_error: float = parameter(
        0.45, "1", "Error of the log of the local flow exponent", fixed=True, ge=0, le=1
    )
    first_year: float | None = parameter(None, "CE", "Year of the first layer", ge=-1e6)
    last_year: int | None = parameter(None, "CE", "Year of the top layer", fixed=True, le=1e5)
    break_years: tuple[int, ...] | None = parameter(
        None, "CE", "Last year of each period but the youngest", fixed=True
    )
    accumulation: tuple[PositiveFloat, ...] | None = parameter(
        None, "m/yr", "Accumulation in each period, oldest first", fixed=True, min_length=1
    )

    depth_at: Literal["top", "bottom"] | None = parameter(
        None, "1", "The side of a layer whose depth is given", fixed=True
    )
    max_depth: float | None = parameter(None, "m", "Depth of the last row used", fixed=True, gt=0)
    temperature: float | None = parameter(
        None, "°C", "Firn temperature, for Herron-Langway density", fixed=True, gt=-80, le=0
    )
    surface_density: float = parameter(
        350.0, "kg/m3", "Surface density, for Herron-Langway density", fixed=True, ge=100, lt=800
    )
    counting_error: float | None = parameter(
        None, "yr", "Standard deviation of the date of the oldest layer", fixed=True, ge=0
    )

    variability: float | None = parameter(
        None, "1", "Standard deviation of log accumulation from year to year", ge=0.005, le=2
    )
    trend: float | None = parameter(
        None, "1", "Drift of log accumulation over the record, apart from breaks", ge=-5, le=5
    )
    rate_spread: float = parameter(
        0.4, "1", "Standard deviation of log accumulation between periods", gt=0, le=5
    )
    period_length: float = parameter(50.0, "yr", "Prior mean length of a period", ge=1)

    @field_validator("accumulation", "break_years", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        return [value] if isinstance(value, int | float) else value

    @field_validator("break_years")
    @classmethod
    def _rising(cls, years: tuple[int, ...] | None) -> tuple[int, ...] | None:
        for earlier, later in pairwise(years or ()):
            if later <= earlier:
                raise ValueError(f"{later} follows {earlier}. List each year once, oldest first")
        return years
