"""The keys of `[parameters]` in the `mixing` study."""

from typing import Literal

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.config.parameters import REQUIRED, parameter
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.physics.isotopes.mixing import Weighting


class MixingParameters(ModelParameters):
    source_temperature: float = parameter(REQUIRED, "°C", "source air temperature", ge=-40, le=40)
    second_source_temperature: float | None = parameter(
        None, "°C", "source air temperature of the second parcel", ge=-40, le=40
    )
    condensation_temperature: float = parameter(
        REQUIRED, "°C", "condensation temperature", ge=-90, le=40
    )
    mixtures: int = parameter(50, "1", "mixtures of each pair", fixed=True, ge=1, le=10_000)
    coldest_mixing: float = parameter(-15.0, "°C", "coldest temperature at which parcels mix")
    largest_contrast: float = parameter(5.0, "K", "largest difference between the parcels", ge=0)
    contrast_sd: float = parameter(2.5, "K", "spread of the difference between the parcels", gt=0)
    weighting: Weighting = parameter("site", "1", "where unmixed parcels are weighted by moisture")
    precipitation: Literal["constant_rh"] = parameter("constant_rh", "1", "precipitation scheme")

    @property
    def sources(self) -> Array:
        second = self.second_source_temperature
        return np.array(
            [self.source_temperature, self.source_temperature if second is None else second]
        )
