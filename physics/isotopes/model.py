"""The options of the isotope model."""

from dataclasses import dataclass
from typing import Literal

from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES, Climatology

Closure = Literal["local", "global", "mixed"]
Diffusivity = Literal["constant", "hellmann_harvey"]
Humidity = Literal["published", "physical"]
Scheme = Literal["constant_rh", "saturation", "fixed_rh80", "fixed_rh90"]


@dataclass(frozen=True)
class Model:
    """The defaults are the paper's base model.

    `relative_humidity` (a fraction) and `sea_temperature` (°C), where given, replace the
    climatology's. `seawater_d18O` is in ‰. Under the mixed closure, the share `distal_fraction` of
    the vapour comes from a source that is warmer by `distal_offset` (K). Saturation over ice is
    1 − slope T − curvature T², with T in °C, the slope in 1/K and the curvature in 1/K².
    `alpha_diff` and `turbulence_exponent` have no unit.
    """

    climatology: Climatology = CLIMATOLOGIES["ncep", "south"]
    relative_humidity: float | None = None
    sea_temperature: float | None = None
    humidity: Humidity = "published"
    seawater_d18O: float = -0.3
    alpha_diff: float = 1.009
    evaporation_diffusivity: Diffusivity = "constant"
    turbulence_exponent: float = 0.27
    closure: Closure = "local"
    distal_fraction: float = 0.5
    distal_offset: float = 5.0
    supersaturation_slope: float = 0.00525
    supersaturation_curvature: float = 0.0
    transport_diffusivity: Diffusivity = "constant"
    precipitation: Scheme = "constant_rh"
