"""The keys of `[parameters]` for the `flowline` study."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from firnfleet.jobs.config.parameters import Parameters, parameter
from firnfleet.jobs.readers.units import Unit, convert, parse_unit
from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.radar import depth_uncertainty

PUBLISHED = {"warm_sensitivity": 0.10, "cold_sensitivity": 0.14}
SENSITIVITIES = tuple(PUBLISHED)
AGE_SCORES = "age_scores"
"""The unknown errors of the ages, in s.d.: each layer's own, and last the timescale's."""
FOR_EACH_LINE = ("core_position", *SENSITIVITIES)
"""With several lines, each of these may be a list."""

LIMITS = {
    "accumulation": (1e-4, np.inf),
    "melt": (-np.inf, np.inf),
    "kink_height": (0.0, np.inf),
    "sliding": (0.0, 1.0),
    **dict.fromkeys(SENSITIVITIES, (-0.5, 0.5)),
}
"""The least and the greatest value that a parameter may be perturbed or fitted to."""

PAPER_WEIGHT = 500.0
"""Eq. B1, by which each kind of data counts as a thousand observations."""
MEGAHERTZ = 1e6

Sensitivity = Annotated[float, Field(ge=-0.5, le=0.5)]
Positive = Annotated[float, Field(gt=0)]


class Settings(Parameters):
    """A field or a sensitivity that is left out is read from the line, fitted, or the paper's."""

    accumulation: float | None = parameter(None, "m/yr", "Accumulation of ice", gt=0, le=20)
    melt: float | None = parameter(None, "m/yr", "Basal melt", ge=-20, le=20)
    kink_height: float | None = parameter(None, "m", "Kink height", ge=0)
    sliding: float | None = parameter(None, "1", "Sliding fraction", ge=0, le=1)
    warm_sensitivity: Sensitivity | list[Sensitivity] | None = parameter(
        None, "1/‰", "Sensitivity of accumulation to δ18O in a warm climate"
    )
    cold_sensitivity: Sensitivity | list[Sensitivity] | None = parameter(
        None, "1/‰", "Sensitivity of accumulation to δ18O in a cold climate"
    )
    warm_d18O: float | None = parameter(None, "‰", "δ18O of today's climate", fixed=True)
    cold_d18O: float | None = parameter(None, "‰", "δ18O of a cold climate", fixed=True)
    scale_melt: bool = parameter(True, "1", "Whether melt follows the climate factor")

    line: str | None = parameter(None, "1", "Name of the flow line")
    segments: int | None = parameter(None, "1", "Number of equal segments", fixed=True, ge=1)
    core_position: float | list[float] | None = parameter(None, "km", "Position of the core")
    depth_step: float = parameter(10.0, "m", "Spacing of the core's depths", fixed=True, ge=0.1)
    refinement: float = parameter(1.0, "1", "Refinement of the steps", fixed=True, ge=0.25, le=32)

    age_scale: Literal["yr BP", "ka BP", "yr b2k", "ka b2k", "CE"] = parameter(
        "yr BP", "1", "Scale of isochrone_ages and of the results", fixed=True
    )
    surface_year: float = parameter(
        2000.0, "CE", "Year of the surface", fixed=True, ge=1900, le=2200
    )
    isochrone_ages: list[float] | None = parameter(None, "1", "Ages of the layers", fixed=True)
    isochrone_age_sd: list[Annotated[float, Field(ge=0)]] | None = parameter(
        None, "1", "Errors of the layers' ages", fixed=True
    )

    picking_sd: float = parameter(10.0, "m", "Error of picking a layer", fixed=True, ge=0)
    radar_bandwidth: float = parameter(17.0, "MHz", "Bandwidth of the radar", fixed=True, gt=0)
    depth_sd: float | None = parameter(None, "m", "Error of a layer's depth", fixed=True, gt=0)
    strain_rate_sd: float | None = parameter(
        None, "1/yr", "Error of a strain rate", fixed=True, gt=0
    )
    misfit_weight: Positive | Literal["estimated", "capped", "independent"] = parameter(
        "estimated", "1", "Weight of the mean squared misfit", fixed=True
    )
    scale_errors: bool = parameter(
        True, "1", "Whether a misfit beyond the errors widens them", fixed=True
    )
    profile_error: float = parameter(
        0.35, "1", "Error of the velocity's exponent below the isochrones", fixed=True, ge=0, le=2
    )
    speed_lag: bool = parameter(True, "1", "Whether the speed may lag the climate", fixed=True)

    def time_of(self, ages: Array, scale: str | None = None) -> Array:
        """Turn ages on `scale`, by default the job's, into years before the surface was laid."""
        return convert(ages, _unit(scale or self.age_scale), self._model_time())

    def age_of(self, times: Array) -> Array:
        unit = _unit(self.age_scale)
        return (np.asarray(times) + self._model_time().offset - unit.offset) / unit.scale

    @property
    def depth_error(self) -> float:
        """`depth_sd`, or else that of Eq. 1."""
        return self.depth_sd or depth_uncertainty(self.picking_sd, self.radar_bandwidth * MEGAHERTZ)

    @property
    def duration_unit(self) -> tuple[str, float]:
        """The unit of a span of ages, and its length in years."""
        return ("ka", 1e3) if self.age_scale.startswith("ka") else ("yr", 1.0)

    def _model_time(self) -> Unit:
        return Unit("age", 1.0, 1950 - self.surface_year)


def _unit(scale: str) -> Unit:
    unit = parse_unit(scale)
    assert unit
    return unit
