"""The base class of the studies that run the isotope model."""

from collections.abc import Mapping
from dataclasses import fields
from itertools import product
from typing import Any, ClassVar, TypeVar

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Variable
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.isotope_data import read_climatologies
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES
from firnfleet.physics.isotopes.model import Model

ISOTOPES = {
    "d18O": Variable("‰", "δ18O"),
    "dD": Variable("‰", "δD"),
    "d_xs": Variable("‰", "deuterium excess"),
    "d_ln": Variable("‰", "logarithmic deuterium excess"),
    "o17_excess": Variable("per meg", "17O excess"),
}
"""Each key is the name of a property of `Composition`."""

Settings = TypeVar("Settings", bound=ModelParameters)


class ModelStudy(Study[Settings]):
    """A study that runs the isotope model. A subclass's `prepare` calls this one first."""

    tables: ClassVar[tuple[str, ...]] = ("climatology",)
    citations = (
        "Markle, B. R. and Steig, E. J. (2022). Improving temperature reconstructions from "
        "ice-core water-isotope records. Climate of the Past 18, 1321–1368. "
        "doi:10.5194/cp-18-1321-2022",
    )
    dependent_keys: ClassVar[Mapping[str, tuple[str, str]]] = {
        "alpha_diff": ("evaporation_diffusivity", "constant"),
        "turbulence_exponent": ("evaporation_diffusivity", "hellmann_harvey"),
        "distal_fraction": ("closure", "mixed"),
        "distal_offset": ("closure", "mixed"),
    }
    """Keys that have an effect only when another option has a certain value."""

    def prepare(self) -> None:
        self.climatologies = dict(CLIMATOLOGIES)
        if "climatology" in self.job.data:
            used = set(product(self.options("reanalysis"), self.options("hemisphere")))
            self.climatologies |= read_climatologies(self, used)
        for key, (option, value) in self.dependent_keys.items():
            if self.is_changed(key) and value not in self.options(option):
                self.warnings.append(
                    f'parameters.{key} has no effect without {option} = "{value}".'
                )

    def model(self, settings: ModelParameters) -> Model:
        """Return the model that the settings describe."""
        options = {field.name: getattr(settings, field.name, None) for field in fields(Model)}
        options["climatology"] = self.climatologies[settings.reanalysis, settings.hemisphere]
        if settings.relative_humidity is not None:
            options["relative_humidity"] = settings.relative_humidity / 100
        return Model(**options)  # type: ignore[arg-type]

    def is_changed(self, name: str) -> bool:
        """Say whether the job varies a parameter, or moves it from its default."""
        default = self.parameters.model_fields[name].default
        return name in self.priors or getattr(self.settings, name) != default

    def options(self, name: str) -> list[Any]:
        """Return a parameter's choices, the ends of its range, or else its central value."""
        prior = self.priors.get(name)
        return prior.extremes() if prior else [getattr(self.settings, name)]

    @property
    def base(self) -> Settings:
        """The base model: the first of each choice of texts, and the median of each number."""
        firsts = {name: self.options(name)[0] for name in self.priors}
        return self.vary({name: first for name, first in firsts.items() if isinstance(first, str)})

    def check_source(self, key: str, temperature: float, settings: ModelParameters) -> None:
        """Refuse a source temperature that the climatology does not cover."""
        climatology = self.climatologies[settings.reanalysis, settings.hemisphere]
        if not climatology.coldest <= temperature <= climatology.warmest:
            raise InputError(
                f"parameters.{key}: {temperature:g} °C is outside the climatology, which runs from "
                f"{climatology.coldest:g} to {climatology.warmest:g} °C. Stay within it, or give "
                "a wider one as [data.climatology]."
            )
