"""Reconstruct the temperatures of samples with one set of the model's options."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firnfleet.ensemble.model.variables import Array, Variable
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes.humidity import invert_with_humidity
from firnfleet.physics.isotopes.inversion import cold_source_share, invert, nearest_edge
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import StateSpace, state_space

TEMPERATURES = {
    "source_temperature": Variable("°C", "source temperature"),
    "condensation_temperature": Variable("°C", "condensation temperature"),
    "surface_temperature": Variable("°C", "surface temperature"),
}
AMBIGUOUS = Variable(
    "1",
    "whether the model gives the sample in more than one way",
    attributes={"flag_values": [0, 1], "flag_meanings": "unique ambiguous"},
)
COLDEST_SOURCE = -28.0
FARTHEST_MOVE = 10.0
"""In ‰ of d_ln. Noise does not take a sample farther than this from the model's range."""


@dataclass(frozen=True)
class Reconstruction:
    """A model and the settings that say how to invert it.

    `blends_cold_sources` says whether any member of the job blends in sources below 0 °C.
    """

    model: Model
    settings: IsotopeParameters
    blends_cold_sources: bool

    @cached_property
    def space(self) -> StateSpace:
        ignore_cold = self.settings.cold_sources == "ignore"
        return state_space(self.model, coldest_source=0 if ignore_cold else COLDEST_SOURCE)

    def __call__(self, water: Composition) -> dict[str, Array]:
        """Return two temperatures, `ambiguous`, and any humidity or share of a cold source.

        A sample near the model's range has the temperatures of its edge, which is `distance` away.
        The range has no such edge if humidity is an unknown too.
        """
        settings = self.settings
        if settings.reconstruct_humidity:
            count, source, condensation, humidity = invert_with_humidity(self.model, water)
            further = {"source_humidity": 100 * humidity}
        else:
            found = invert(self.space, water)
            count, source, condensation = found.count, found.source, found.condensation
            further = {}
            if self.blends_cold_sources:
                fixed = {"ignore": 0.0, "fixed": settings.cold_source_weight, "mixing_ratio": None}
                share = cold_source_share(self.space, found, fixed[settings.cold_sources])
                source = source + share * (found.cold_source - source)
                condensation = condensation + share * (found.cold_condensation - condensation)
                further = {"cold_source_share": np.where(count > 0, share, np.nan)}
        outside = count == 0
        distance = np.where(outside, np.inf, 0 * count)
        if outside.any() and not settings.reconstruct_humidity:
            *edge, distance[outside] = nearest_edge(self.space, water[outside])
            is_near = distance[outside] <= FARTHEST_MOVE
            source[outside], condensation[outside] = np.where(is_near, edge, np.nan)
        return {
            "source_temperature": source,
            "condensation_temperature": condensation,
            "distance": distance,
            "ambiguous": np.where(count > 0, count > 1, np.nan),
            "out_of_reach": np.sum(outside),
            **further,
        }
