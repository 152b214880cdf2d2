"""The keys of `[parameters]` in the `isotopes` study."""

from typing import Literal, Self

from pydantic import model_validator

from firnfleet.jobs.config.jobfile import Window
from firnfleet.jobs.config.parameters import parameter
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.jobs.studies.common.upstream import UpstreamParameters
from firnfleet.physics.isotopes.inversion import SURFACE_SLOPE


class IsotopeParameters(ModelParameters, UpstreamParameters):
    surface_slope: float = parameter(
        SURFACE_SLOPE, "1", "slope of condensation against surface temperature", ge=0.1, le=2
    )
    surface_intercept: float | None = parameter(
        None, "°C", "condensation temperature over a surface at 0 °C", ge=-50, le=50
    )
    surface_slope_error: float = parameter(
        0.02, "1", "uncertainty of the surface slope, for the budget", fixed=True, ge=0, lt=0.1
    )
    temporal_slope_error: float = parameter(
        0.3, "1", "relative error of the surface's departure from today", fixed=True, ge=0, le=1
    )
    surface_offset_error: float = parameter(
        3.0, "K", "error of the surface relation at one site today", fixed=True, ge=0, le=20
    )
    seawater_corrected: bool = parameter(
        False, "1", "whether the records are already corrected for sea water", fixed=True
    )
    d18O_sd: float = parameter(0.0, "‰", "measurement error of δ18O", ge=0)
    dD_sd: float = parameter(0.0, "‰", "measurement error of δD", ge=0)
    o17_excess_sd: float = parameter(0.0, "per meg", "measurement error of the 17O excess", ge=0)
    cold_sources: Literal["ignore", "mixing_ratio", "fixed"] = parameter(
        "ignore", "1", "weighting of sources below 0 °C"
    )
    cold_source_weight: float = parameter(0.1, "1", "fixed weight of a cold source", ge=0, le=1)
    reconstruct_humidity: bool = parameter(
        False, "1", "whether the 17O excess gives the source humidity", fixed=True
    )
    linear_windows: tuple[Window, ...] = parameter(
        (), "yr BP", "windows over which linear coefficients are fitted", fixed=True
    )
    linear_coefficients: tuple[float, float, float, float] | None = parameter(
        None, "‰/K", "γ1, γ2, β1 and β2 of a linear reconstruction", fixed=True
    )
    stack_step: float | None = parameter(None, "yr", "step of the stack's ages", fixed=True, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reconstruct_humidity:
            clashes = {
                "relative_humidity": self.relative_humidity is not None,
                "cold_sources": self.cold_sources != "ignore",
                "linear_windows": bool(self.linear_windows),
            }
            for key in filter(clashes.get, clashes):
                raise ValueError(f"{key} does not go with reconstruct_humidity. Remove one")
        if self.linear_coefficients:
            gamma_1, gamma_2, beta_1, beta_2 = self.linear_coefficients
            if abs(gamma_1 * beta_2 - gamma_2 * beta_1) < 1e-9:
                raise ValueError(
                    "linear_coefficients cannot tell the site from the source, as γ1 β2 = γ2 β1. "
                    "Give them in the order [γ1, γ2, β1, β2]"
                )
        return self
