"""What the studies of firn share: the model's parameters, its range and its papers."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array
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


class FirnParameters(Parameters):
    """The law of densification, and what is taken not to change with time."""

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
