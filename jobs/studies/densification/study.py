"""The `densification` study: the firn of one steady climate."""

import numpy as np

from firnfleet.ensemble.model.variables import Outputs
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.firn_model import CITATIONS, LAW_RANGE, outside_law
from firnfleet.jobs.studies.densification.results import DIFFUSION_LENGTHS, VARIABLES
from firnfleet.jobs.studies.densification.settings import Settings
from firnfleet.physics.firn.diffusion import firn_diffusion_length
from firnfleet.physics.firn.forward import LAWS, steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment


class Densification(Study[Settings]):
    """Lock-in depth, Δage and diffusion lengths for a temperature and an accumulation."""

    parameters = Settings
    citations = CITATIONS

    def prepare(self) -> None:
        self.variables |= VARIABLES

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        temperature = settings.temperature
        if outside_law(settings.law, temperature, settings.accumulation):
            raise ValueError(f"the climate is outside {LAW_RANGE}")
        firn = steady_firn(LAWS[settings.law], temperature, settings.accumulation, settings.site)
        if firn.column_height <= 0:
            raise ValueError("the firn locks in within the convective zone, so no air is trapped")
        return {
            "lock_in_depth": firn.column_height + settings.convective_zone,
            "delta_age": firn.delta_age,
            "d15N": nitrogen_enrichment(firn.column_height, temperature, settings.firn_warming),
        } | {
            name: firn_diffusion_length(
                firn.diffusion_integral, isotope, temperature, settings.pressure, settings.deuterium
            )
            for name, isotope in DIFFUSION_LENGTHS.items()
        }


STUDY = Densification
