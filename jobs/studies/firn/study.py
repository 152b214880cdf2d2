"""The `firn` study: temperature, accumulation and thinning from a core's records of firn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.design.distributions import Choice, Continuous
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.error_models import ERROR_MODELS
from firnfleet.ensemble.inference.inverse.histories import Histories, HistoryProblem
from firnfleet.ensemble.inference.inverse.observations import Observations, effective_counts
from firnfleet.ensemble.inference.inverse.problem import Stages
from firnfleet.ensemble.inference.inverse.sampling import Sampling
from firnfleet.ensemble.inference.samplers.metropolis import Metropolis
from firnfleet.ensemble.model.variables import Array, Outputs
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults
from firnfleet.jobs.studies.common.firn_model import CITATIONS, LAW_RANGE, outside_law
from firnfleet.jobs.studies.common.inverse_study import InverseStudy
from firnfleet.jobs.studies.common.upstream import read_upstream
from firnfleet.jobs.studies.firn.abrupt import abrupt_changes, unsteady_error
from firnfleet.jobs.studies.firn.calibration import (
    calibration_warnings,
    calibrations,
    stored_histories,
)
from firnfleet.jobs.studies.firn.calibration_parts import part_calibrations, part_notes
from firnfleet.jobs.studies.firn.core import Series
from firnfleet.jobs.studies.firn.data import core_and_background
from firnfleet.jobs.studies.firn.model import SteadyFirnModel
from firnfleet.jobs.studies.firn.prior import history_priors, law_error_keys, law_errors
from firnfleet.jobs.studies.firn.regressor import choose_regressor
from firnfleet.jobs.studies.firn.results import Recorder
from firnfleet.jobs.studies.firn.settings import DRAWN, SAMPLED, SERIES, Settings
from firnfleet.jobs.studies.firn.tables import READERS, read_tables
from firnfleet.jobs.studies.firn.validity import history_marginals, implausible_firn
from firnfleet.jobs.studies.marginals import PriorMarginal

if TYPE_CHECKING:
    import xarray as xr

Problem = HistoryProblem[SteadyFirnModel]


class FirnInversion(InverseStudy[Settings, Problem]):
    """The inversion of Kahle et al. (2021), with an error in the law of densification."""

    version = 3
    parameters = Settings
    answers = ("temperature",)
    tables: ClassVar = (*READERS, "upstream")
    samplers: ClassVar = {
        "split": SamplerDefaults(warmup=50, block=500),
        "hamiltonian": SamplerDefaults(warmup=100, block=1000),
        "paper": SamplerDefaults(warmup=100, block=100, thin=300),
    }
    citations = CITATIONS
    advice = "Check the units and the errors of the series, and parameters.thickness."
    worst_misfits: ClassVar = dict.fromkeys(SERIES, 2.0)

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

    def problem(self, settings: Settings) -> Problem:
        """Return the inverse problem. Parameters with a prior are unknowns only in chains."""
        priors = self.priors if self.job.chains else {}
        scalars = {n: prior for n in SAMPLED if isinstance(prior := priors.get(n), Continuous)}
        histories = history_priors(
            self.core, self.fitted, self.background, self.regressor, settings
        )
        return HistoryProblem(
            Histories(histories, scalars),
            SteadyFirnModel(settings, list(self.fitted), list(scalars)),
            self._observations(self.fitted, settings),
        )

    def searches(self, problem: Problem) -> Sequence[tuple[Array, Stages]]:
        centre = problem.unknowns.values(problem.unknowns.centre)
        temperature, accumulation = centre["temperature"], np.exp(centre["ln_accumulation"])
        if outside_law(problem.model.settings.law, temperature, accumulation).any():
            raise InputError(
                f"parameters.law: the prior's centre, near {temperature.mean():.0f} °C and "
                f"{accumulation.mean():.2g} m/yr, is outside {LAW_RANGE}. Use another."
            )
        return super().searches(problem)

    def record(self, problem: Problem, position: Array, rng: np.random.Generator | None) -> Outputs:
        values = problem.unknowns.values(position)
        varied = {name: values[name] for name in problem.unknowns.scalars}
        if rng and self.job.chains:
            drawn = {name: prior for name, prior in self.priors.items() if name in DRAWN}
            varied |= {name: drawn[name].from_normal(rng.standard_normal()) for name in drawn}
        settings, rates = problem.model.settings, {}
        if rng and self._upstream:
            errors = settings.lapse_rate_error * rng.standard_normal(len(DRAWN))
            pairs = zip(DRAWN, 1 + errors, strict=True)
            rates = {n: getattr(settings, n) * each for n, each in pairs if n not in self.priors}
        settings = settings.model_copy(update=varied | rates) if varied or rates else settings
        source = self._upstream.draw(rng) if self._upstream else None
        return varied | self._recorder.record(problem, position, settings, source, rng)

    def sampling(self, sampler: str) -> Sampling:
        if sampler != "paper":
            return super().sampling(sampler)
        from firnfleet.jobs.studies.firn.paper_sampler import LinearScale, LowPassProposal

        space = LinearScale(self.central.unknowns, self.modes.best)
        proposal = LowPassProposal(self.core.age, self.central.unknowns.prior)
        return Sampling(space.target(), Metropolis(proposal), space.unknowns)

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        fitted = {name: each for name, each in super().prior_marginals().items() if name in SAMPLED}
        if self.regressor:
            slope = self.settings.slope_centre, self.settings.slope_spread
            fitted["regressor_slope"] = PriorMarginal.normal(*slope)
        return history_marginals(self.central.unknowns, self.background, self.settings) | fitted

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        derived = super().postprocess(result)
        mean = result["summary"].to_dataset().sel(statistic="mean")
        every_series = self._observations(self.core.series, self.settings)
        implausible = implausible_firn(mean, self.core.age, self.settings.law)
        misfits = (*implausible, *abrupt_changes(self.core))
        checks = DerivedResults({"fit": self.fit_group(every_series, mean)}, misfits=misfits)
        return derived.joined(checks).joined(self._calibrations(result, derived))

    def _observations(
        self, series: Mapping[str, Series], settings: Settings
    ) -> dict[str, Observations]:
        """Return each series with its errors, which grow where the firn is not steady.

        Those of Δage, a smooth curve, are correlated.
        """
        observations, errors = {}, ERROR_MODELS[settings.errors]
        for name, (value, sd) in series.items():
            counts, known = np.ones(value.size), np.isfinite(value)
            if name == "delta_age" and (timescale := settings.delta_age_correlation):
                counts[known] = effective_counts(self.core.age[known], timescale)
            unsteady = value * unsteady_error(self.core, name, settings.abrupt_threshold)
            sd = np.hypot(sd, unsteady)
            observations[name] = Observations(value, sd, settings.error_scale, counts, errors)
        return observations

    def _calibrations(self, result: xr.DataTree, derived: DerivedResults) -> DerivedResults:
        """Calibrate δ18O against temperature, over the whole core and in parts."""
        if (d18O := self.core.d18O) is None:
            return DerivedResults()
        summary, error = result["summary"].to_dataset(), self.settings.d18O_error
        stored = result["posterior" if self.job.chains else "members"].to_dataset()
        approximate = derived.approximate_draws
        ensembles = [stored_histories(stored), *([approximate] if approximate else [])]
        whole = calibrations(summary, d18O, error, ensembles, derived.total_sd)
        parts = whole and part_calibrations(summary, self.core.age, d18O, self.settings, ensembles)
        groups = {"calibration": whole, "calibration_parts": parts}
        return DerivedResults(
            {name: group for name, group in groups.items() if group},
            notes=tuple(part_notes(parts)),
            warnings=tuple(calibration_warnings(whole, self.regressor and self.regressor.name)),
        )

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
        if self.core.d18O is not None and "seawater" not in self.job.data:
            yield "δ18O is not corrected for sea water: there is no [data.seawater]."
        if not self._upstream:
            yield "Without [data.upstream], the climate is that of the place where the snow fell."
        elif not self._upstream.changes_accumulation:
            yield "[data.upstream] gives no pattern of accumulation, so none is taken out."


STUDY = FirnInversion
