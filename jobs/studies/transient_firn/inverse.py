"""The inversion of δ15N for temperature and accumulation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.problem import GRADUAL, AdjointProblem, Stages
from firnfleet.ensemble.inference.inverse.sampling import Sampling, about_the_modes
from firnfleet.ensemble.inference.inverse.unknowns import Scalar, Scores
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults
from firnfleet.jobs.studies.common.firn_model import CITATIONS, describe, observed_series
from firnfleet.jobs.studies.common.inverse_study import InverseStudy
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.transient_firn.alignment import aligned_start
from firnfleet.jobs.studies.transient_firn.data import read_core
from firnfleet.jobs.studies.transient_firn.model import NitrogenModel
from firnfleet.jobs.studies.transient_firn.prior import knot_spacing
from firnfleet.jobs.studies.transient_firn.settings import SPREADS, Settings
from firnfleet.jobs.studies.transient_firn.validity import (
    check_gaps,
    filled_gaps,
    implausible,
    sparse_samples,
)

if TYPE_CHECKING:
    import xarray as xr

MOST_KNOTS = 1000
"""Of temperature. The cost of the search grows at least with their square."""
NEARLY_TODAY = 1000.0
"""In yr BP. Today's climate may be given for a run that ends later."""

Problem = AdjointProblem[Scores, NitrogenModel]


class NitrogenInversion(InverseStudy[Settings, Problem]):
    """The stored `age` ascends to the oldest sample. The older steps only spin the firn up."""

    parameters = Settings
    samplers: ClassVar = {
        "split": SamplerDefaults(warmup=100, block=250),
        "hamiltonian": SamplerDefaults(warmup=100, block=250),
    }
    citations = CITATIONS
    advice = (
        "Check the units of δ15N, that its error allows for the model's, that the three tables "
        "share one scale of depth, and parameters.thickness and prior_temperature."
    )

    def prepare(self) -> None:
        self._job_priors = super().prior_marginals() if self.job.chains else {}
        fittable = SPREADS.keys() & self._job_priors
        if self.job.chains and (unfit := [name for name in self.priors if name not in fittable]):
            raise InputError(
                f"parameters.{unfit[0]}: chains can fit only {', '.join(SPREADS)}, under a "
                "continuous prior. Give it one value, or use [sweep]."
            )
        self.core = core = read_core(self)
        check_gaps(core)
        spacing = knot_spacing(core, self.settings)
        if (span := np.ptp(core.age)) > MOST_KNOTS * spacing:
            raise InputError(
                f"The run spans {span:.0f} yr, which needs over {MOST_KNOTS} knots. Invert it in "
                "parts with parameters.age_range, or lengthen parameters.quick_timescale."
            )
        self._kept = np.flatnonzero(core.age < core.samples.age[-1] + core.step)[::-1]
        self._slow = self._kept[:: max(1, round(spacing / core.step))]
        self._describe()

    def constants(self, settings: Settings) -> dict[str, PriorMarginal]:
        """Return the prior of each constant that is fitted. One that a sweep varies is not."""
        width = math.log(settings.trapping_width or self.core.trapping_width)
        zone, conductivity, trapping = (getattr(settings, key) for key in SPREADS.values())
        priors = {
            "convective_zone": PriorMarginal.normal(settings.convective_zone, zone),
            "conductivity": PriorMarginal.lognormal(math.log(settings.conductivity), conductivity),
            "trapping_width": PriorMarginal.lognormal(width, trapping),
        }
        return {
            name: replace(prior, widest=math.inf)
            for name, prior in priors.items()
            if getattr(settings, SPREADS[name]) and name not in self.priors
        } | self._job_priors

    def problem(self, settings: Settings) -> Problem:
        constants = {n: Scalar(prior.from_normal) for n, prior in self.constants(settings).items()}
        widest = settings.trapping_width or self.core.trapping_width
        if "trapping_width" in constants:
            widest = constants["trapping_width"].at(np.array([2.0]))
        model, samples = NitrogenModel(self.core, settings, widest), self.core.samples
        observed = {"d15N": Observations(samples.d15N, samples.sd, settings.error_scale)}
        observed |= self._todays_climate(settings)
        return AdjointProblem(Scores(model.prior.unknowns | constants), model, observed)

    def searches(self, problem: Problem) -> Sequence[tuple[Array, Stages]]:
        return [
            (problem.unknowns.centre, GRADUAL),
            (aligned_start(problem, self.core), GRADUAL[2:]),
        ]

    def sampling(self, sampler: str) -> Sampling:
        """Make some trajectories long, since Δage has a flat tail where a warming is faint."""
        return about_the_modes(self.modes, sampler, long_every=3)

    def record(self, problem: Problem, position: Array, rng: np.random.Generator | None) -> Outputs:
        values = problem.unknowns.values(position)
        climate, _, firn = simulation = problem.model.simulate(values)
        predicted = problem.model.predictions(simulation)
        at_samples = partial(problem.model.at_samples, simulation)
        return {
            "temperature": climate.temperature[self._kept],
            "accumulation": _at_ends(climate.accumulation)[self._kept],
            "d18O_sensitivity": climate.d18O_sensitivity[self._slow],
            "thinning": _at_ends(climate.thinning)[self._slow],
            "law_offset": climate.law_offset[self._slow],
            **{name: predicted[name] for name in problem.observations},
            "delta_age": at_samples(firn.delta_age),
            "lock_in_depth": at_samples(firn.depth),
            **{name: values[name] for name in SPREADS if name in values},
        }

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        """Return the priors to check. That of temperature is linearised about its centre."""
        settings, prior = self.settings, self.central.model.prior
        centre = prior.centre
        return self.constants(settings) | {
            "temperature": PriorMarginal.normal(
                centre.temperature[self._kept],
                prior.temperature_sd[self._kept],
                advice="Check parameters.prior_temperature and the spacing of the samples.",
            ),
            "d18O_sensitivity": PriorMarginal.lognormal(
                math.log(settings.slope_centre), settings.slope_spread, nuisance=True
            ),
            "thinning": PriorMarginal.lognormal(
                np.log(_at_ends(centre.thinning)[self._slow]),
                _at_ends(prior.thinning_sd)[self._slow],
                nuisance=True,
                advice="Accumulation and the level of temperature follow it. Check "
                "parameters.thickness, or raise parameters.thinning_growth.",
            ),
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        mean = result["summary"].to_dataset().sel(statistic="mean")
        return super().postprocess(result).joined(DerivedResults(misfits=tuple(implausible(mean))))

    def _todays_climate(self, settings: Settings) -> dict[str, Observations]:
        """Return what the job says of today, as observations of the run's last years."""
        observed, scale = {}, settings.error_scale
        if (temperature := settings.today_temperature) is not None:
            sd = math.hypot(settings.today_temperature_error, settings.quick_spread)
            observed["recent_temperature"] = Observations(np.array(temperature), sd, scale)
        if snow := settings.today_accumulation:
            sd = snow * settings.today_accumulation_error
            observed["recent_accumulation"] = Observations(np.array(snow), sd, scale)
        if observed and self.core.age[-1] > NEARLY_TODAY:
            raise InputError(
                f"parameters: the tables or age_range end at {self.core.age[-1]:.0f} yr BP, too "
                "long ago for today_temperature or today_accumulation to bear on them. Remove "
                f"those keys, or give tables that reach {NEARLY_TODAY:.0f} yr BP."
            )
        return observed

    def _describe(self) -> None:
        core, samples = self.core, self.core.samples
        self.ages["age"] = age = core.age[self._kept]
        self.coordinates |= {
            "age": Labelled(age, "yr BP", "Age", ("age",)),
            "slow_age": Labelled(core.age[self._slow], "yr BP", "Age", ("slow_age",)),
            "sample_age": Labelled(samples.age, "yr BP", "Age of the ice", ("sample_age",)),
            "sample_depth": Labelled(samples.depth, "m", "Depth", ("sample_age",)),
        }
        self.variables["temperature"] = Variable("°C", "Surface temperature", ("age",))
        self.variables |= describe(["accumulation"], "age")
        self.variables |= describe(["d18O_sensitivity", "thinning", "law_offset"], "slow_age")
        self.variables |= describe(self._todays_climate(self.settings))
        at_samples = ["d15N", "delta_age", "lock_in_depth"]
        self.variables |= describe(at_samples, "sample_age", monitor=False)
        self.variables |= {name: Settings.variable(name) for name in self.constants(self.settings)}
        self.observed |= observed_series("d15N", samples.d15N, samples.sd, "sample_age")
        self.observed["d18O"] = Labelled(core.d18O[self._kept], "‰", "δ18O", ("age",))
        prior = self.central.model.prior
        self.notes.append(
            f"Fitted: {samples.age.size} samples of δ15N, in ice of {samples.age[0]:.0f} to "
            f"{samples.age[-1]:.0f} yr BP. The run starts at {core.age[0]:.0f} yr BP, in steps of "
            f"{core.step:g} yr. The prior has {prior.temperature:g} °C at a δ18O of "
            f"{prior.reference_d18O:.1f} ‰."
        )
        if not self.settings.law_error:
            self.notes.append("The intervals take the law of densification to be exact.")
        self.notes.extend(filled_gaps(core))
        self.warnings.extend(sparse_samples(core, prior.d18O))


def _at_ends(means: Array) -> Array:
    """Interpolate the means of the steps to their ends."""
    padded = np.pad(means, 1, mode="edge")
    return (padded[1:] + padded[:-1]) / 2
