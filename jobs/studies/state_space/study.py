"""The isotope model's state space, its slopes and its inverse (Markle & Steig 2022, Figs. 3–7)."""

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.config.parameters import parameter
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.physics.isotopes.inversion import invert
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import COLDEST_CONDENSATION, WARMEST_SOURCE, state_space

_SIDES = ("condensation", "source")
_WARMEST_CONDENSATION = 10.0
_D18O, _D_LN = np.arange(-80, 0.1, 0.5), np.arange(-30, 40.1, 0.5)


class StateSpaceParameters(ModelParameters):
    step: float = parameter(
        0.5, "K", "step of the stored temperatures", fixed=True, ge=0.1, le=5, multiple_of=0.1
    )
    coldest_source: float = parameter(
        0.0, "°C", "coldest source temperature", fixed=True, ge=-40, le=20, multiple_of=0.1
    )


class StateSpaces(ModelStudy[StateSpaceParameters]):
    """Each member is one state space, computed every 0.1 °C and stored every `step`."""

    parameters = StateSpaceParameters

    def prepare(self) -> None:
        super().prepare()
        settings = self.settings
        self.check_source("coldest_source", settings.coldest_source, settings)
        warmest = min(WARMEST_SOURCE, self.model(settings).climatology.warmest)
        self.sources = _steps(settings.coldest_source, warmest, settings.step)
        self.sites = _steps(COLDEST_CONDENSATION, _WARMEST_CONDENSATION, settings.step)
        axes = {
            "source": (self.sources, "°C", "source temperature"),
            "condensation": (self.sites, "°C", "condensation temperature"),
            "sample_d18O": (_D18O, "‰", ISOTOPES["d18O"].long_name),
            "sample_d_ln": (_D_LN, "‰", ISOTOPES["d_ln"].long_name),
        }
        self.coordinates = {name: Labelled(*axis, (name,)) for name, axis in axes.items()}
        for name, isotope in ISOTOPES.items():
            self.variables[name] = Variable(isotope.units, isotope.long_name, _SIDES)
            for side in _SIDES:
                long_name = f"slope of {isotope.long_name} with {side} temperature"
                self.variables[f"{name}_by_{side}"] = Variable(
                    f"{isotope.units}/K", long_name, _SIDES
                )
        inverse = ("sample_d18O", "sample_d_ln")
        for side in _SIDES:
            self.variables[f"{side}_temperature"] = Variable("°C", f"{side} temperature", inverse)
        self.variables["solutions"] = Variable("1", "number of solutions", inverse)

    def member(self, settings: StateSpaceParameters, rng: np.random.Generator) -> Outputs:
        space = state_space(
            self.model(settings),
            coldest_source=settings.coldest_source,
            warmest_condensation=_WARMEST_CONDENSATION,
            source_step=0.1,
            oxygen_17=True,
        )
        kept = np.ix_(
            np.searchsorted(-space.condensation, -self.sites),
            np.searchsorted(space.source, self.sources),
        )
        outputs = {}
        for name in ISOTOPES:
            table = getattr(space.precipitation, name)
            outputs[name] = table[kept]
            for side, slope in zip(_SIDES, space.slopes(table), strict=True):
                outputs[f"{name}_by_{side}"] = slope[kept]
        d18O, d_ln = np.meshgrid(_D18O, _D_LN, indexing="ij")
        found = invert(space, Composition.from_excess(d18O.ravel(), d_ln.ravel()))
        return outputs | {
            "source_temperature": found.source.reshape(d18O.shape),
            "condensation_temperature": found.condensation.reshape(d18O.shape),
            "solutions": found.count.reshape(d18O.shape),
        }


def _steps(first: float, last: float, step: float) -> Array:
    return np.round(np.arange(first, last + 1e-9, step), 1)


STUDY = StateSpaces
