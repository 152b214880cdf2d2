"""What the studies of firn share: parameters, variables, the laws' range and citations."""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.config.parameters import Parameters, parameter
from firnfleet.physics.arrays import Values
from firnfleet.physics.firn.forward import Site
from firnfleet.physics.firn.rates import li_zwally_holds

COLDEST, WARMEST = -75, 0
"""The range of temperature, in °C, for which the laws are offered."""

LAW_RANGE = (
    "the range of the Li-Zwally law, which ends at -6 °C, and at 0.5 m of ice a year at -20 °C or "
    "0.3 at -60 °C"
)
"""In words, what `outside_law` tests."""

CITATIONS = (
    "Kahle, E. C., et al. (2021). Reconstruction of temperature, accumulation rate, and layer "
    "thinning from an ice core at South Pole, using a statistical inverse method. Journal of "
    "Geophysical Research: Atmospheres 126, e2020JD033300.",
    "Herron, M. M., and Langway, C. C. (1980). Firn densification: an empirical model. "
    "Journal of Glaciology 25, 373-385.",
)

QUANTITIES = {
    "temperature": ("°C", "Temperature"),
    "accumulation": ("m/yr", "Accumulation of ice"),
    "thinning": ("1", "Thinning"),
    "lock_in_depth": ("m", "Lock-in depth"),
    "lock_in_temperature": ("°C", "Lock-in temperature"),
    "delta_age": ("yr", "Δage"),
    "d15N": ("‰", "δ15N"),
    "diffusion_length": ("m", "Diffusion length"),
    "layer_thickness": ("m", "Layer thickness"),
    "column_height": ("m", "Diffusive column height"),
    "delta_age_factor": ("1", "Law's error: factor on Δage"),
    "diffusion_length_factor": ("1", "Law's error: factor on diffusion length"),
    "d15N_factor": ("1", "Law's error: further factor on δ15N"),
    "gas_column_height": ("m", "Diffusive column height from δ15N"),
    "gas_thinning": ("1", "Thinning from δ15N and Δdepth"),
    "layer_accumulation": ("m/yr", "Destrained layers"),
    "site_layer_accumulation": ("m/yr", "Destrained layers at the drill site"),
    "law_offset": ("K", "Law's error: offset on temperature"),
    "recent_temperature": ("°C", "Temperature of the run's last century"),
    "recent_accumulation": ("m/yr", "Accumulation of the run's last century"),
    "d18O_sensitivity": ("K/‰", "Slope on δ18O"),
}
"""The units and the long name of each variable of the results."""


class FirnParameters(Parameters):
    """The law of densification, and the constant properties of the site."""

    law: Literal["herron-langway", "ligtenberg", "goujon", "simonsen", "li-zwally"] = parameter(
        "herron-langway", "1", "Law of densification"
    )
    surface_density: float = parameter(350.0, "kg/m3", "Surface density", ge=100, le=600)
    pressure: float = parameter(0.7, "atm", "Air pressure", ge=0.3, le=1.1)
    convective_zone: float = parameter(3.0, "m", "Depth of the convective zone", ge=0, le=40)
    firn_warming: float = parameter(
        0.0, "K", "Temperature at lock-in less that at the surface", ge=-20, le=20
    )

    @property
    def site(self) -> Site:
        return Site(self.surface_density, self.pressure, self.convective_zone)


class TodaysClimate(Parameters):
    """Today's climate, as measured at the site."""

    today_temperature: float | None = parameter(
        None, "°C", "Today's temperature", ge=COLDEST, le=WARMEST
    )
    today_temperature_error: float = parameter(1.0, "K", "Error of today's temperature", ge=0.01)
    today_accumulation: float | None = parameter(None, "m/yr", "Today's accumulation", gt=0, le=5)
    today_accumulation_error: float = parameter(
        0.1, "1", "Relative error of today's accumulation", ge=0.001, le=1
    )


def describe(names: Iterable[str], *dims: str, monitor: bool = True) -> dict[str, Variable]:
    """Return the named `QUANTITIES` as variables along `dims`."""
    return {name: Variable(*QUANTITIES[name], dims, monitor) for name in names}


def observed_series(name: str, values: Array, sd: Array, dim: str) -> dict[str, Labelled]:
    """Return one of the `QUANTITIES` and its error, for the group `observed_data`."""
    units, long_name = QUANTITIES[name]
    return {
        name: Labelled(values, units, long_name, (dim,)),
        f"{name}_sd": Labelled(sd, units, f"{long_name}: stated s.d.", (dim,)),
    }


def check_thickness(thickness: float, deepest: float) -> None:
    """Refuse an ice sheet that is thinner than the `deepest` ice of the run, both in m of ice."""
    if deepest >= thickness:
        raise InputError(
            f"parameters.thickness is {thickness:g} m, but the run reaches down through "
            f"{deepest:.0f} m of ice. Give the ice sheet's whole thickness, in m."
        )


def outside_law(law: str, temperature: Values, accumulation: Values) -> NDArray[np.bool_]:
    """Say which climates the law cannot describe. Only Li-Zwally's has a range of its own."""
    return np.logical_not(li_zwally_holds(temperature, accumulation)) & (law == "li-zwally")


def beyond_the_laws(temperature: Array, data: str) -> Iterator[str]:
    """Say whether a fitted `temperature` leaves the laws' range. `data` names what was fitted."""
    if temperature.min() < COLDEST or temperature.max() > WARMEST:
        yield (
            f"Temperature runs from {temperature.min():.0f} to {temperature.max():.0f} °C, beyond "
            f"the model's {COLDEST} to {WARMEST} °C. Check the units of {data}."
        )
