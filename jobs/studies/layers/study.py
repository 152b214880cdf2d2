"""The `layers` study: grow a glacier from given accumulation, or invert counted layers for it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.inference.samplers.independence import IndependenceMetropolis
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults, Study
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.layers import density, intervals, rows
from firnfleet.jobs.studies.layers.checks import climate_misfits, history_misfits
from firnfleet.jobs.studies.layers.flow_error import FlowError
from firnfleet.jobs.studies.layers.forward import Forward
from firnfleet.jobs.studies.layers.inversion import Inversion
from firnfleet.jobs.studies.layers.posterior import DEFAULT_PRIORS, build_posterior, estimated
from firnfleet.jobs.studies.layers.record import FEWEST_LAYERS, Record
from firnfleet.jobs.studies.layers.results import (
    GLACIER,
    HISTORY,
    MISFIT,
    STORED_AS,
    observed,
    steady_group,
)
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import MAX_RELATIVE_ACCUMULATION, ImpossibleGlacier

if TYPE_CHECKING:
    import xarray as xr

LOWEST = 0.05
"""For a given history: the relative height below which the local exponent stays as it is."""
USUAL_VARIABILITY = 0.2
"""For interpolated layers. Their evenness would pass for a very steady climate, and fix the law."""


class Layers(Study[Settings]):
    """Kaspari et al. (2008), with an inversion in place of their trial and error."""

    version = 3
    parameters = Settings
    answers = ("accumulation",)
    tables = ("layers", "density")
    samplers: ClassVar = {
        "independence": SamplerDefaults(warmup=100, block=100, thin=16),
        "metropolis": SamplerDefaults(warmup=200, block=100, thin=24),
    }
    citations = (
        "Kaspari, S., Hooke, R. LeB., Mayewski, P. A., Kang, S., Hou, S. and Qin, D. (2008). Snow "
        "accumulation rate on Qomolangma (Mount Everest), Himalaya: synchronicity with sites "
        "across the Tibetan Plateau on 50-100 year timescales. Journal of Glaciology 54.",
    )

    def prepare(self) -> None:
        given = self.settings.accumulation is not None
        if given and self.job.chains:
            raise InputError(
                "parameters.accumulation: chains find the rates from [data.layers]. Remove it, or "
                "remove [chains] to run this history forwards."
            )
        counted = self.job.data.keys() - {"comparison"}
        if not given and "layers" not in self.job.data:
            raise InputError(
                "The layers study needs [data.layers], with years and depths to find the "
                "accumulation from, or parameters.accumulation, to run a history forwards."
            )
        self.record = self._read_record() if counted else None
        self.variables |= GLACIER
        if "thickness" in self.priors:
            self.variables[STORED_AS["thickness"]] = Settings.variable("thickness")
        self.model: Forward | Inversion
        if self.record is None or given:
            self.model = self._forward()
            self.years, lowest = self.model.years, LOWEST
        else:
            self.model = self._inversion(self.record)
            self.years = self.record.every_year[1:]
            lowest = 1 - self.record.depths[0] / self.settings.thickness
        self.flow_error = FlowError(self.settings.flow_error, self.priors.get("exponent"), lowest)
        self.coordinates["year"] = Labelled(self.years, "CE", "Year", ("year",))
        self.ages["year"] = 1950 - self.years.astype(float)
        if self.record is not None:
            self.variables |= MISFIT
            self.observed |= observed(self.record, self.years)

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        varied = {STORED_AS["thickness"]: settings.thickness} if "thickness" in self.priors else {}
        if isinstance(self.model, Forward):
            return {**self.model.outputs(settings, self.record), **varied}
        return {**self.model.best_fit(settings), **varied}

    def posterior(self, sampler: str) -> Posterior:
        assert isinstance(self.model, Inversion)
        kernel = AdaptiveMetropolis() if sampler == "metropolis" else IndependenceMetropolis()
        return build_posterior(self.model, self.flow_error, self.priors, self.vary, kernel)

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        """Only the exponent is expected to be fixed by the layers; the rest are nuisances."""
        marginals = super().prior_marginals() | {
            name: PriorMarginal(DEFAULT_PRIORS[name].from_normal)
            for name in estimated(self.settings)
        }
        advice = "The exponent's prior, and not the layers, then sets the trend of accumulation."
        return {
            STORED_AS.get(name, name): replace(each, advice=advice)
            if name == "exponent"
            else replace(each, nuisance=True)
            for name, each in marginals.items()
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        settings = self._typical(result)
        derived = self._steady_fits(settings)
        if self.settings.flow_error and not self.job.chains:
            derived = derived.joined(self._whole_intervals(result["summary"].to_dataset()))
        return replace(derived, misfits=self._misfits(result, settings))

    def draws(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the results, and their changes, in this process: from the posterior, if any."""
        model, changed = self.model, with_changes(self, dict)
        if isinstance(model, Inversion):
            rows = intervals.short_chain(self.posterior("independence"), count, rng)
            return intervals.stacked(map(changed, rows))

        def layers(values: Mapping[str, Any]) -> Outputs:
            settings = self.vary({name: values[name] for name in self.priors})
            return changed(model.layers(settings, self.flow_error.law(settings.exponent, values)))

        prior = JointPrior({**self.priors, **self.flow_error.priors})
        return intervals.stacked(intervals.prior_draws(prior, layers, count, rng))

    def _whole_intervals(self, summary: xr.Dataset) -> DerivedResults:
        rng, count = np.random.default_rng(self.job.seed), intervals.draw_count(self.years.size)
        halves = self.draws(count, rng), self.draws(count, rng)
        varied = {STORED_AS.get(name, name) for name in self.priors}
        draws = {
            name: np.concatenate([half[name] for half in halves])
            for name in halves[0]
            if name in summary and name not in varied
        }
        forward = isinstance(self.model, Forward)
        groups = intervals.whole_summary(summary, self.variables, draws, keep_centre=forward)
        if forward:
            return DerivedResults(groups, notes=(intervals.FORWARD_NOTE,), whole_draws=draws)
        warnings = tuple(intervals.disagreement([half["mean_accumulation"] for half in halves]))
        return DerivedResults(groups, (intervals.INVERSE_NOTE,), warnings, whole_draws=draws)

    def _steady_fits(self, settings: Settings) -> DerivedResults:
        model = self.model
        if isinstance(model, Forward):
            record, break_years = self.record or model.profile(settings), model.break_years
        else:
            record, break_years = model.record, self.years[:0]
            with suppress(ImpossibleGlacier):  # the chains' exponent may need another law at depth
                break_years = self.years[np.flatnonzero(model.best_fit(settings)["is_break"])]
        if record.years.size < FEWEST_LAYERS:
            return DerivedResults(notes=("There are too few layers for the steady fits.",))
        places = record.nearest(break_years)
        steady = steady_group(record, places, settings.thickness, settings.exponent, self.years)
        return DerivedResults({"steady": steady})

    def _misfits(self, result: xr.DataTree, settings: Settings) -> tuple[str, ...] | None:
        if self.record is None or result["summary/age_misfit"].isnull().all():
            return None
        summary = result["summary"].to_dataset()
        if isinstance(self.model, Forward):  # a sweep fits if its best members do
            best = float(summary["age_misfit"].sel(statistic="q2.5"))
            return tuple(history_misfits(self.record, best))
        median = summary.sel(statistic="q50")
        fitted = {name: float(median[name]) for name in DEFAULT_PRIORS if name in median}
        mean = summary.sel(statistic="mean")
        rates = mean["accumulation"].to_numpy(), mean["period_rate"].to_numpy()
        return tuple(climate_misfits(self.record, settings.model_copy(update=fitted), *rates))

    def _read_record(self) -> Record:
        """Read `[data.layers]`, which must lie above the bed of the thinnest glacier of the job."""
        note = self.notes.append
        counted = rows.sort_rows(self.read("layers", rows.COLUMNS), self.settings, note)
        profile = self.read("density", density.COLUMNS) if "density" in self.job.data else None
        ice_depths = density.ice_equivalent_depths(counted, profile, self.settings, note)
        rows.check_above_bed(counted, ice_depths, min(self._ends("thickness")))
        return rows.make_record(counted, ice_depths, self.settings, note)

    def _forward(self) -> Forward:
        settings = self.settings
        last_year = settings.last_year if self.record is None else int(self.record.years[-1])
        if settings.first_year is None or last_year is None:
            missing = "first_year" if settings.first_year is None else "last_year"
            raise InputError(f"parameters.{missing}: a given accumulation needs this key. Add it.")
        earliest, latest = self._ends("first_year")
        forward = Forward(settings, round(earliest), last_year)
        for thickness in self._ends("thickness"):
            forward.accumulation(self.vary({"first_year": latest, "thickness": thickness}))
        return forward

    def _inversion(self, record: Record) -> Inversion:
        settings = self.settings
        if settings.first_year is not None and max(self._ends("first_year")) > record.years[0]:
            raise InputError(
                "parameters.first_year: there must be ice below the oldest counted layer, "
                f"{record.years[0] + 1}. Start earlier, or remove it to start in balance."
            )
        if (late := max(settings.break_years or (), default=-math.inf)) >= record.years[-1]:
            raise InputError(
                f"parameters.break_years: {late} is not before the top layer, {record.years[-1]}. "
                "Each is the last year (CE) of a period that another follows."
            )
        if early := [year for year in settings.break_years or () if year < record.years[0]]:
            self.notes.append(f"The break years {early} precede the layers, and are not used.")
        self._check_flow(record)
        if not settings.flow_error:
            self.notes.append(
                "With flow_error = 0, the intervals take the form of the flow law as exact."
                if self.job.chains
                else "With flow_error = 0 and no [chains], the intervals hold only what is varied."
            )
        if record.interpolated and settings.variability is None:
            self.settings = settings = self.vary({"variability": USUAL_VARIABILITY})
            self.notes.append(
                "The layers are too even to have been counted one by one, so they are taken as "
                f"interpolated, with a variability of {USUAL_VARIABILITY:g}."
            )
        self.variables |= HISTORY
        if self.job.chains:
            self.variables |= {name: Settings.variable(name) for name in estimated(settings)}
        return Inversion(record, settings.break_years)

    def _check_flow(self, record: Record) -> None:
        """Refuse layers that even the least thinning turns into an absurd accumulation."""
        exponent = min(self._ends("exponent"))
        widths = -np.diff(record.stretched(max(self._ends("thickness")), FlowLaw(exponent)))
        if (
            widths.max() > 5 * MAX_RELATIVE_ACCUMULATION
            or widths.mean() > MAX_RELATIVE_ACCUMULATION
        ):
            raise InputError(
                f"parameters.exponent: at {exponent:g}, the layer of "
                f"{record.every_year[1 + np.argmax(widths)]} was {widths.max():.2g} times as thick "
                "as the glacier. Lower the exponent, check parameters.thickness, or leave out the "
                "rows near the bed with parameters.max_depth."
            )

    def _ends(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value of a parameter; for a normal prior, its mean."""
        prior = self.priors.get(name)
        values = prior.extremes() if prior else [getattr(self.settings, name)]
        return min(values), max(values)

    def _typical(self, result: xr.DataTree) -> Settings:
        """Return the settings at the posterior medians, or at the centre of a sweep."""
        if not self.job.chains:
            return self.settings
        median = result["summary"].sel(statistic="q50")
        return self.vary({name: float(median[STORED_AS.get(name, name)]) for name in self.priors})


STUDY = Layers
