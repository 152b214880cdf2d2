"""The `densification` study: the firn of one steady climate."""

import numpy as np

from firnfleet.ensemble.model.variables import Outputs, Variable
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.firn_model import CITATIONS, LAW_RANGE, describe, outside_law
from firnfleet.jobs.studies.densification.settings import Settings
from firnfleet.physics.firn.diffusion import Isotope, firn_diffusion_length
from firnfleet.physics.firn.forward import LAWS, steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment

DIFFUSION_LENGTHS: dict[str, Isotope] = {"sigma18": "d18O", "sigma17": "d17O", "sigmaD": "dD"}


class Densification(Study[Settings]):
    """Lock-in depth, Δage and diffusion lengths for a temperature and an accumulation."""

    parameters = Settings
    citations = CITATIONS

    def prepare(self) -> None:
        self.variables |= describe(["lock_in_depth", "delta_age"])
        self.variables["d15N"] = Variable("‰", "δ15N at lock-in")
        for name, isotope in DIFFUSION_LENGTHS.items():
            self.variables[name] = Variable("m", f"Diffusion length of δ{isotope[1:]}, as ice")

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
