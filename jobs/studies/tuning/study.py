"""Tuning of the isotope model against observed precipitation (Markle & Steig 2022, Sect. A4)."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults
from firnfleet.jobs.studies.common.isotope_study import ModelStudy
from firnfleet.jobs.studies.tuning.data import read_precipitation
from firnfleet.jobs.studies.tuning.posterior import CURVE, build_posterior, goodness_of_fit
from firnfleet.jobs.studies.tuning.results import derive_results
from firnfleet.jobs.studies.tuning.settings import TuningParameters

if TYPE_CHECKING:
    import xarray as xr


class Tuning(ModelStudy[TuningParameters]):
    """How far the observations lie from the model's curve of δ′D against δ′¹⁸O."""

    parameters = TuningParameters
    tables = ("precipitation", "climatology")
    samplers: ClassVar = {"metropolis": SamplerDefaults(warmup=500, block=250, thin=4)}

    def prepare(self) -> None:
        super().prepare()
        water = read_precipitation(self)
        self.water = water[np.isfinite(water.d_ln)]
        if self.job.chains and not self.priors:
            raise InputError(
                "chains: no parameter has a prior. Add one, such as "
                "supersaturation_slope = { uniform = [0.003, 0.007] }."
            )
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
        return goodness_of_fit(self.model(settings), self.water, settings.independent_samples)


STUDY = Tuning
