"""The `firn` study: temperature, accumulation and thinning from what the firn left in a core."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.design.distributions import Choice
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Posterior, Sampler, Target
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian
from firnfleet.ensemble.inference.scale_mixture import ScaleMixture
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults, Study
from firnfleet.jobs.studies.common.about_the_mode import (
    approximate_draws,
    approximation_group,
    mode_note,
    total_sd,
)
from firnfleet.jobs.studies.common.firn_model import CITATIONS
from firnfleet.jobs.studies.common.upstream import read_upstream
from firnfleet.jobs.studies.firn.calibration import (
    Ensemble,
    calibration_warnings,
    calibrations,
    stored_histories,
)
from firnfleet.jobs.studies.firn.calibration_parts import part_calibrations, part_notes
from firnfleet.jobs.studies.firn.core import Series
from firnfleet.jobs.studies.firn.data import core_and_background
from firnfleet.jobs.studies.firn.posterior import Inversion
from firnfleet.jobs.studies.firn.prior import history_prior, law_error_keys, law_errors
from firnfleet.jobs.studies.firn.regressor import choose_regressor
from firnfleet.jobs.studies.firn.results import Recorder
from firnfleet.jobs.studies.firn.settings import DRAWN, SAMPLED, Settings
from firnfleet.jobs.studies.firn.tables import READERS, read_tables
from firnfleet.jobs.studies.firn.validity import (
    abrupt_changes,
    beyond_the_law,
    history_marginals,
    implausible_firn,
    misfit_group,
    missed_series,
)
from firnfleet.jobs.studies.marginals import PriorMarginal

if TYPE_CHECKING:
    import xarray as xr


class FirnInversion(Study[Settings]):
    """Chains sample the posterior; a member of a sweep, or a single run, is its mode."""

    parameters = Settings
    tables: ClassVar = (*READERS, "upstream")
    samplers: ClassVar = {
        "split": SamplerDefaults(warmup=50, block=500),
        "hamiltonian": SamplerDefaults(warmup=100, block=1000),
        "paper": SamplerDefaults(warmup=100, block=100, thin=300),
    }
    citations = CITATIONS

    def prepare(self) -> None:
        self._check_priors()
        tables = read_tables(self)
        self.core, self.background = core_and_background(tables, self.settings)
        self.regressor = choose_regressor(tables, self.core, self.settings)
        self.fitted = self._choose_series()
        law_factors = [
            name
            for name, key in law_error_keys(self.settings).items()
            if getattr(self.settings, key) or key in self.priors
        ]
        self._recorder = Recorder(
            self.core, self.settings, self.regressor, law_factors, with_layers="timescale" in tables
        )
        self._upstream = read_upstream(self, self.core.age)
        self.variables |= self._recorder.variables(self._upstream)
        self.coordinates |= self._recorder.coordinates()
        self.observed |= self._recorder.observed()
        self.ages |= self._recorder.ages
        self.notes.extend(self._notes())

    def inversion(self, settings: Settings) -> Inversion:
        """Return the posterior density. Only chains fit the parameters that have a prior."""
        prior = history_prior(self.core.age, self.background, self.regressor, settings)
        priors = self.priors if self.job.chains else {}
        return Inversion(self.core.age, self.fitted, prior, settings, priors)

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        inversion = self.inversion(settings)
        source = self._upstream.draw(rng) if self._upstream else None
        return self._recorder.record(inversion, inversion.approximate().mode, settings, source)

    def posterior(self, sampler: str) -> Posterior:
        inversion = self.inversion(self.settings)
        target, kernel, unknowns_at = self._sampling(sampler, inversion)
        drawn = {name: prior for name, prior in self.priors.items() if name in DRAWN}

        def quantities(position: Array, rng: np.random.Generator) -> Outputs:
            unknowns = unknowns_at(position)
            values = inversion.parameters_at(inversion.split(unknowns)[1])
            values |= {
                name: each.from_normal(rng.standard_normal()) for name, each in drawn.items()
            }
            settings = self.settings.model_copy(update=values) if values else self.settings
            source = self._upstream.draw(rng) if self._upstream else None
            return {**values, **self._recorder.record(inversion, unknowns, settings, source)}

        return Posterior(target, kernel, quantities)

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        fitted = {name: each for name, each in super().prior_marginals().items() if name in SAMPLED}
        inversion = self.inversion(self.settings)
        if self.regressor:
            slope = self.settings.slope_centre, self.settings.slope_spread
            fitted["regressor_slope"] = PriorMarginal.normal(*slope)
        return history_marginals(inversion, self.background, self.settings) | fitted

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        summary = result["summary"].to_dataset()
        mean = summary.sel(statistic="mean")
        approximate = {} if self.job.chains else self._approximate_draws()
        groups = {"fit": misfit_group(mean, self.core.series)}
        if approximate and self.format_version > 1:
            groups["approximation"] = approximation_group(self, approximate)
        warnings: tuple[str, ...] = ()
        notes = [mode_note(self)] if approximate else []
        if self.core.d18O is not None:
            found, parts = self._calibrations(result, self.core.d18O, approximate)
            warnings = tuple(calibration_warnings(found, self.regressor and self.regressor.name))
            notes += part_notes(parts)
            groups |= {"calibration": found, "calibration_parts": parts}
        totals = total_sd(summary, approximate)
        return DerivedResults(
            {name: group for name, group in groups.items() if group},
            notes=tuple(notes),
            warnings=warnings,
            misfits=(
                *missed_series(mean, self.fitted, self.settings.error_scale),
                *implausible_firn(mean, self.core.age),
                *beyond_the_law(mean, self.core.age, self.settings.law),
                *abrupt_changes(self.core),
            ),
            total_sd={name: float(sd) for name, sd in totals.items() if not sd.ndim},
            approximate_draws=approximate,
        )

    def _approximate_draws(self) -> dict[str, Array]:
        """Draw from the Laplace approximation at the central parameters, with the mean source."""
        inversion, upstream = (
            self.inversion(self.settings),
            self._upstream and self._upstream.mean(),
        )
        approximation = inversion.approximate()

        def draw(rng: np.random.Generator) -> Outputs:
            source = upstream.draw(rng) if upstream else None
            return self._recorder.record(inversion, approximation.draw(rng), self.settings, source)

        series = [name for name, variable in self.variables.items() if variable.dims == ("age",)]
        return approximate_draws(self, draw, series)

    def _calibrations(
        self, result: xr.DataTree, d18O: Array, approximate: Ensemble
    ) -> tuple[dict[str, Labelled], dict[str, Labelled]]:
        """Calibrate δ18O, whole and in parts. A run of format 1 has York's errors, and no parts."""
        summary, error = result["summary"].to_dataset(), self.settings.d18O_error
        if self.format_version == 1:
            return calibrations(summary, d18O, error, [], {}), {}
        stored = result["posterior" if self.job.chains else "members"].to_dataset()
        ensembles = [stored_histories(stored), *([approximate] if approximate else [])]
        whole = calibrations(summary, d18O, error, ensembles, total_sd(summary, approximate))
        parts = whole and part_calibrations(summary, self.core.age, d18O, self.settings, ensembles)
        return whole, parts

    def _sampling(
        self, sampler: str, inversion: Inversion
    ) -> tuple[Target, Sampler, Callable[[Array], Array]]:
        """Return a target, a sampler, and the map from its positions to the unknowns."""
        approximation = inversion.approximate()
        if sampler == "paper":
            from firnfleet.ensemble.inference.samplers.metropolis import Metropolis
            from firnfleet.jobs.studies.firn.paper_sampler import LinearScale, LowPassProposal

            space = LinearScale(inversion, approximation)
            proposal = LowPassProposal(self.core.age, inversion.prior)
            return space.target(), Metropolis(proposal), space.unknowns
        if sampler == "hamiltonian":
            from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian

            return approximation.whitened(), Hamiltonian(adapt_metric=False), approximation.unknowns
        if self.settings.errors == "laplace" and self.format_version > 1:
            mixture = ScaleMixture(inversion, approximation)
            return mixture.target(), mixture, lambda position: position
        return approximation.whitened(), SplitHamiltonian(), approximation.unknowns

    def _check_priors(self) -> None:
        for name, prior in self.priors.items():
            if name in DRAWN and "upstream" not in self.job.data:
                raise InputError(f"parameters.{name} does nothing without [data.upstream].")
            if not self.job.chains or name in DRAWN:
                continue
            if name not in SAMPLED or isinstance(prior, Choice):
                raise InputError(
                    f"parameters.{name}: chains can fit only {', '.join(SAMPLED)}, under a "
                    "continuous prior. Give it one value, or use [sweep]."
                )

    def _choose_series(self) -> dict[str, Series]:
        present = self.core.series
        names = self.settings.fit or [name for name in present if name != "d15N"]
        if absent := [name for name in names if name not in present]:
            raise InputError(
                f"parameters.fit names {absent[0]}, but the data hold none of it between "
                f"{self.core.age[0]:g} and {self.core.age[-1]:g} yr BP. Add it, or leave it out."
            )
        if not names:
            raise InputError(
                "The data hold none of delta_age, diffusion_length and layer_thickness. Name "
                "their columns in data.observations.columns."
            )
        return {name: series for name, series in present.items() if name in names}

    def _notes(self) -> Iterator[str]:
        age = self.core.age
        counts = ", ".join(
            f"{name} at {np.isfinite(series.value).sum()}" for name, series in self.fitted.items()
        )
        yield f"Fitted, of {age.size} ages from {age[0]:g} to {age[-1]:g} yr BP: {counts}."
        if (offset := np.nanmax(np.abs(self.core.timescale.age_at(self.core.depth) - age))) > 1:
            yield (
                f"The series' own ages differ from the timescale's by up to {offset:.0f} yr. They "
                "are kept, and layer thickness is taken at the series' depths."
            )
        if len(self.fitted) < 3:
            yield "With fewer than three series, the three histories lean on the prior."
        if not law_errors(self.settings):
            yield "The intervals take the law of densification to be exact, and so are too narrow."
        if self.core.d18O is not None and self.format_version == 1:
            yield "The errors of the δ18O calibration take the ages to be independent: too small."
        if self.core.d18O is not None and "seawater" not in self.job.data:
            yield "δ18O is not corrected for sea water: there is no [data.seawater]."
        if not self._upstream:
            yield "Without [data.upstream], the climate is that of the place where the snow fell."
        elif not self._upstream.changes_accumulation:
            yield "[data.upstream] gives no pattern of accumulation, so none is taken out."


STUDY = FirnInversion
