"""The `streamline` study: the flow line through a site, from a map of surface velocity."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.streamline import results
from firnfleet.jobs.studies.streamline.data import GEOMETRY, Velocity, read_geometry
from firnfleet.jobs.studies.streamline.settings import Settings
from firnfleet.physics.flowline.streamlines import strain_rates, trace

if TYPE_CHECKING:
    import xarray as xr

KILOMETRE = 1000.0
FEWEST_ROWS, MOST_ROWS = 200, 100_000
"""The default spacing is the widest round one that gives the fewest."""
ALONG = ("upstream_distance",)
VARIABLES = {
    "x": Variable("m", "x of the line", ALONG),
    "y": Variable("m", "y of the line", ALONG),
    "speed": Variable("m/yr", "Surface speed", ALONG),
    "strain_rate": Variable("1/yr", "Strain rate along the flow", ALONG),
    "spreading_rate": Variable("1/yr", "Strain rate across the flow", ALONG),
    "travel_time": Variable("yr", "Travel time to the site", ALONG),
    "reach": Variable("km", "Distance upstream at which the line ends"),
    "end_x": Variable("m", "x of the line's end"),
    "end_y": Variable("m", "y of the line's end"),
    "ending": Variable("1", "What ends the line: length, divide, gap or edge"),
}


class Streamline(Study[Settings]):
    """The path by which surface ice reaches a site, with its speed, strain and travel time."""

    version = 1
    parameters = Settings
    tables = ("velocity", "geometry")
    answers = ("travel_time",)
    citations = (
        "Gerber, T. A., et al. (2021). Upstream flow effects revealed in the EastGRIP ice core "
        "using Monte Carlo inversion of a two-dimensional ice-flow model. The Cryosphere 15, "
        "3655-3679. doi:10.5194/tc-15-3655-2021",
    )

    def prepare(self) -> None:
        self.distances = _distances(self.settings)
        self.velocity = Velocity(self)
        if fault := self.velocity.fault_of_site(self.settings):
            raise InputError(fault)
        self.geometry = read_geometry(self)
        self.variables |= VARIABLES
        self.variables |= {name: Variable("m", GEOMETRY[name], ALONG) for name in self.geometry}
        self.coordinates["upstream_distance"] = Labelled(
            self.distances, "km", "Distance upstream of the site", ALONG
        )

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        if fault := self.velocity.fault_of_site(settings):
            raise ValueError(fault)
        field, bias, distances = self.velocity.field, settings.bias, self.distances * KILOMETRE
        line = trace(field, settings.site, distances, bias)
        names = ["speed", "strain_rate", "spreading_rate", *self.geometry]
        series = np.full((len(names), len(distances)), np.nan)
        for row, place in enumerate(line.places[distances <= line.reach].tolist()):
            rates = strain_rates(field, place, bias, span=distances[1])
            heights = [height(place).real for height in self.geometry.values()]
            series[:, row] = abs(field(place) + bias), *rates, *heights
        return dict(zip(names, series, strict=True)) | {
            "x": line.places.real,
            "y": line.places.imag,
            "travel_time": line.travel_time,
            "reach": line.reach / KILOMETRE,
            "end_x": line.end.real,
            "end_y": line.end.imag,
            "ending": line.ending,
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return results.postprocess(result, self.velocity, list(self.geometry))


def _distances(settings: Settings) -> Array:
    """Return the multiples of the spacing (km) below the length, and the length itself."""
    length, spacing = settings.length, settings.spacing
    if spacing is None:
        widest = length / FEWEST_ROWS * (1 + 1e-9)
        decade = 10.0 ** math.floor(math.log10(widest))
        spacing = max(step * decade for step in (1, 2, 5) if step * decade <= widest)
    if not 1 <= length / spacing <= MOST_ROWS:
        raise InputError(
            f"parameters.spacing: {spacing:g} km does not suit a length of {length:g} km. Give "
            f"one from {length / MOST_ROWS:g} to {length:g} km, or leave it out."
        )
    return np.append((spacing * np.arange(math.ceil(length / spacing - 0.01))).round(9), length)


STUDY = Streamline
