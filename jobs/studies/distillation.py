"""The forward isotope model: precipitation at the end of one path from the sea to the ice."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.errors import InputError
from ensemble.variables import Outputs, Variable
from jobs.parameters import REQUIRED, parameter
from jobs.studies._isotope_model import ISOTOPES, ModelParameters, ModelStudy
from jobs.study import Findings, Plate
from physics.isotopes import evaporation
from physics.isotopes.distillation import distil
from physics.isotopes.notation import Composition

if TYPE_CHECKING:
    import xarray as xr

_VAPOUR = ("d18O", "dD", "d_xs", "o17_excess")

SAMPLE = """\
# The forward isotope model over a grid of source and condensation temperatures, in °C.
study = "distillation"

[parameters]
source_temperature = { choice = [4, 12, 20] }
condensation_temperature = { choice = [-60, -50, -40, -30, -20, -10] }
supersaturation_slope = 0.00525  # saturation over ice is 1 - slope x temperature
alpha_diff = 1.009               # kinetic factor of 18O in evaporation
reanalysis = "ncep"              # or "era"
hemisphere = "south"             # or "north"
closure = "local"                # or "global", "mixed"
precipitation = "constant_rh"    # or "saturation", "fixed_rh80", "fixed_rh90"

[sweep]
design = "grid"
"""


class DistillationParameters(ModelParameters):
    source_temperature: float = parameter(REQUIRED, "°C", "source air temperature", ge=-40, le=40)
    condensation_temperature: float = parameter(
        REQUIRED, "°C", "condensation temperature", ge=-90, le=40
    )


class Distillation(ModelStudy[DistillationParameters]):
    """One path a member."""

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

    def conclude(self, result: "xr.DataTree") -> Findings:
        members = result["members"]
        dry = int((members["d18O"].isnull() & members["pressure"].notnull()).sum())
        warning = (
            f"In {dry} of {members.sizes['member']} members the air has not yet cooled enough to "
            "rain under its precipitation scheme. Their isotopes are NaN."
        )
        return Findings(warnings=(warning,) if dry else ())

    @classmethod
    def figures(cls, result: "xr.DataTree") -> Iterator[Plate]:
        from jobs.studies._isotope_figures import distillation_plates

        return distillation_plates(result)

    @classmethod
    def write_sample(cls, directory: Path) -> None:
        (directory / "job.toml").write_text(SAMPLE, encoding="utf-8")


def _check_cooling(source: float, condensation: float) -> None:
    if condensation > source:
        raise InputError(
            f"parameters.condensation_temperature: {condensation:g} °C is above the source's "
            f"{source:g} °C, and the air only cools. Make it the colder of the two."
        )


STUDY = Distillation
