"""The forward isotope model: precipitation at the end of one path from the sea to the ice."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Outputs, Variable
from firnfleet.jobs.config.parameters import REQUIRED, parameter
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.physics.isotopes import evaporation
from firnfleet.physics.isotopes.distillation import distil
from firnfleet.physics.isotopes.notation import Composition

if TYPE_CHECKING:
    import xarray as xr

_VAPOUR = ("d18O", "dD", "d_xs", "o17_excess")


class DistillationParameters(ModelParameters):
    source_temperature: float = parameter(REQUIRED, "°C", "source air temperature", ge=-40, le=40)
    condensation_temperature: float = parameter(
        REQUIRED, "°C", "condensation temperature", ge=-90, le=40
    )


class Distillation(ModelStudy[DistillationParameters]):
    """Each member is one cooling path."""

    parameters = DistillationParameters

    def prepare(self) -> None:
        super().prepare()
        sources = self.options("source_temperature")
        for source in sources:
            self.check_source("source_temperature", source, self.settings)
        _check_cooling(max(sources), min(self.options("condensation_temperature")))
        self.variables = {
            **ISOTOPES,
            "d17O": Variable("‰", "δ17O"),
            "pressure": Variable("kPa", "pressure at condensation"),
            "mixing_ratio": Variable("kg/kg", "mixing ratio at condensation"),
            "vapour_fraction": Variable("1", "fraction of the vapour that is left"),
            "normalised_humidity": Variable("1", "source humidity relative to the sea surface"),
        }
        for name in _VAPOUR:
            long_name = f"{ISOTOPES[name].long_name} of the vapour at the source"
            self.variables[f"vapour_{name}"] = replace(ISOTOPES[name], long_name=long_name)

    def member(self, settings: DistillationParameters, rng: np.random.Generator) -> Outputs:
        self.check_source("source_temperature", settings.source_temperature, settings)
        _check_cooling(settings.source_temperature, settings.condensation_temperature)
        model, source = self.model(settings), np.array([settings.source_temperature])
        path = distil(model, source, settings.condensation_temperature, oxygen_17=True)
        snow = path.precipitation[-1, 0]
        vapour = Composition(*1000 * np.log(evaporation.initial_vapour(model, source)[:, 0]))
        return {
            **{name: getattr(snow, name) for name in (*ISOTOPES, "d17O")},
            "pressure": path.paths.pressure[-1, 0],
            "mixing_ratio": path.paths.mixing_ratio[-1, 0],
            "vapour_fraction": path.fraction[-1, 0],
            "normalised_humidity": evaporation.normalised_humidity(model, source)[0],
            **{f"vapour_{name}": getattr(vapour, name) for name in _VAPOUR},
        }

    def postprocess(self, result: "xr.DataTree") -> DerivedResults:
        members = result["members"]
        dry = int((members["d18O"].isnull() & members["pressure"].notnull()).sum())
        warning = (
            f"In {dry} of {members.sizes['member']} members the air has not yet cooled enough to "
            "rain under its precipitation scheme. Their isotopes are NaN."
        )
        return DerivedResults(warnings=(warning,) if dry else ())


def _check_cooling(source: float, condensation: float) -> None:
    if condensation > source:
        raise InputError(
            f"parameters.condensation_temperature: {condensation:g} °C is above the source's "
            f"{source:g} °C, and the air only cools. Make it the colder of the two."
        )


STUDY = Distillation
