"""The `transient-firn` study: firn under a climate that changes faster than it can follow."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Posterior, Sampler
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian
from firnfleet.ensemble.model.variables import Outputs
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults, Study
from firnfleet.jobs.studies.common.firn_model import CITATIONS
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.transient_firn.forward import ForwardRun
from firnfleet.jobs.studies.transient_firn.inverse import InverseRun
from firnfleet.jobs.studies.transient_firn.settings import (
    SPREADS,
    ForwardSettings,
    InverseSettings,
    Settings,
)

if TYPE_CHECKING:
    import xarray as xr

_CORE = ("timescale", "isotopes", "nitrogen")


class TransientFirnStudy(Study[Settings]):
    """Given a climate, a member is a forward run. Given a core, it is the posterior's mode."""

    parameters = Settings
    tables: ClassVar = ("climate", *_CORE)
    samplers: ClassVar = {
        "split": SamplerDefaults(warmup=100, block=250),
        "hamiltonian": SamplerDefaults(warmup=100, block=250),
    }
    citations = CITATIONS

    def prepare(self) -> None:
        given = set(self.job.data)
        if ("climate" in given) == bool(given & set(_CORE)):
            raise InputError(
                "The transient-firn study needs either [data.climate], to run forward, or "
                "[data.timescale], [data.isotopes] and [data.nitrogen], to invert δ15N."
            )
        self._check_keys(forward="climate" in given)
        self.run: ForwardRun | InverseRun = (
            ForwardRun(self) if "climate" in given else InverseRun(self, super().prior_marginals())
        )

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        return self.run.member(settings)

    def posterior(self, sampler: str) -> Posterior:
        run = self.run
        assert isinstance(run, InverseRun)
        kernel: Sampler = SplitHamiltonian()
        if sampler == "hamiltonian":
            from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian

            kernel = Hamiltonian(adapt_metric=False)
        return Posterior(
            run.approximation.whitened(),
            kernel,
            lambda position, _: run.record(run.central, run.approximation.unknowns(position)),
        )

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        return self.run.marginals() if isinstance(self.run, InverseRun) else {}

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return (
            self.run.postprocess(result) if isinstance(self.run, InverseRun) else DerivedResults()
        )

    def _check_keys(self, *, forward: bool) -> None:
        other, purpose = (
            (InverseSettings, "an inversion of δ15N")
            if forward
            else (ForwardSettings, "a forward run")
        )
        if idle := [name for name in self.job.parameters if name in other.model_fields]:
            raise InputError(
                f"parameters.{idle[0]} is for {purpose}, which this is not. Remove it."
            )
        if not self.job.chains:
            return
        if forward:
            raise InputError("chains: a forward run has nothing to fit. Use [sweep].")
        fittable = SPREADS.keys() & super().prior_marginals()
        if unfit := [n for n in self.priors if n not in fittable]:
            raise InputError(
                f"parameters.{unfit[0]}: chains can fit only {', '.join(SPREADS)}, under a "
                "continuous prior. Give it one value, or use [sweep]."
            )


STUDY = TransientFirnStudy
