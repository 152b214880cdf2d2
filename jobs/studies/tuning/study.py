"""Tuning of the isotope model against observed precipitation (Markle & Steig 2022, Sect. A4)."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Labelled, Outputs, Variable
from firnfleet.jobs.config.parameters import parameter
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults
from firnfleet.jobs.studies.common.isotope_data import WATER_COLUMNS, measured_deltas
from firnfleet.jobs.studies.common.isotope_settings import ModelParameters
from firnfleet.jobs.studies.common.isotope_study import ModelStudy
from firnfleet.jobs.studies.tuning.posterior import CURVE, GoodnessOfFit, build_posterior
from firnfleet.jobs.studies.tuning.results import derive_results
from firnfleet.physics.isotopes.notation import Composition

if TYPE_CHECKING:
    import xarray as xr

_FEWEST_SAMPLES = 10


class TuningParameters(ModelParameters):
    independent_samples: float | None = parameter(
        None, "1", "how many independent samples the observations are worth", fixed=True, ge=1
    )


class Tuning(ModelStudy[TuningParameters]):
    """The misfit of the observations to the model's curve of δ′D against δ′¹⁸O."""

    version = 3
    parameters = TuningParameters
    answers = ("misfit",)
    tables = ("precipitation", "climatology")
    samplers: ClassVar = {"metropolis": SamplerDefaults(warmup=500, block=250, thin=4)}

    def prepare(self) -> None:
        super().prepare()
        table, mapped = self.read("precipitation", WATER_COLUMNS), self.job.data["precipitation"]
        water = Composition.from_deltas(*measured_deltas(table, "precipitation", mapped.columns))
        self.water = water[np.isfinite(water.d_ln)]
        if np.unique(self.water.oxygen).size < _FEWEST_SAMPLES:
            raise InputError(
                f"data.precipitation: tuning needs {_FEWEST_SAMPLES} different samples or more "
                "with both isotopes, over a wide range of δ18O. Give a larger compilation."
            )
        if self.job.chains and not self.priors:
            raise InputError(
                "chains: no parameter has a prior. Add one, such as "
                "supersaturation_slope = { uniform = [0.003, 0.007] }."
            )
        if self.job.sweep and self.priors:
            self.notes.append("The summary weighs each member by its likelihood.")
        self.observed = {
            "d18O": Labelled(water.d18O, "‰", "δ18O", ("sample",)),
            "d_ln": Labelled(water.d_ln, "‰", "logarithmic deuterium excess", ("sample",)),
        }
        self.variables = {
            "misfit": Variable("‰", "rms distance of the observed δ′D from the model's curve"),
            "log_likelihood": Variable("1", "log-likelihood, up to a constant"),
            **CURVE,
        }

    def member(self, settings: TuningParameters, rng: np.random.Generator) -> Outputs:
        return self._fit(settings)

    def posterior(self, sampler: str) -> Posterior:
        return build_posterior(self.priors, lambda values: self._fit(self.vary(values)))

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return derive_results(self, self.water, result)

    def _fit(self, settings: TuningParameters) -> dict[str, float]:
        return self._goodness_of_fit(self.model(settings))

    @cached_property
    def _goodness_of_fit(self) -> GoodnessOfFit:
        return GoodnessOfFit(self.water, self.settings.independent_samples)


STUDY = Tuning
