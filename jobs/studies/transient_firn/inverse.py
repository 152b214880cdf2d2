"""An inversion as the runner sees it: what is uncertain, what is stored, and what is checked."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.laplace import LaplaceApproximation
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.common.about_the_mode import (
    approximate_draws,
    approximation_group,
    mode_note,
    total_sd,
)
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.transient_firn.data import read_core
from firnfleet.jobs.studies.transient_firn.posterior import Inversion
from firnfleet.jobs.studies.transient_firn.prior import knot_spacing
from firnfleet.jobs.studies.transient_firn.results import AT_SAMPLES, CLIMATE, FIRN, SLOW
from firnfleet.jobs.studies.transient_firn.settings import SPREADS, Settings
from firnfleet.jobs.studies.transient_firn.validity import (
    implausible,
    missed_samples,
    near_the_bed,
    sparse_samples,
)

if TYPE_CHECKING:
    import xarray as xr

MOST_KNOTS = 1000
"""Of temperature. The search costs their square, and more."""


class InverseRun:
    """The stored `age` ascends to the oldest sample. The older steps only spin the firn up."""

    def __init__(self, study: Study[Any], job_priors: dict[str, PriorMarginal]) -> None:
        self._study, settings = study, study.settings
        self.core = core = read_core(study)
        if (span := np.ptp(core.age)) > MOST_KNOTS * knot_spacing(core, settings):
            raise InputError(
                f"The run spans {span:.0f} yr, which needs over {MOST_KNOTS} knots. Invert it in "
                "parts with parameters.age_range, or lengthen parameters.quick_timescale."
            )
        self._job_priors = job_priors if study.job.chains else {}
        self._kept = np.flatnonzero(core.age < core.samples.age[-1] + core.step)[::-1]
        self._slow = self._kept[:: max(1, round(knot_spacing(core, settings) / core.step))]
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
            if getattr(settings, SPREADS[name]) and name not in self._study.priors
        } | self._job_priors

    def inversion(self, settings: Settings) -> Inversion:
        uncertain = {name: each.from_normal for name, each in self.constants(settings).items()}
        return Inversion(self.core, settings, uncertain)

    @cached_property
    def central(self) -> Inversion:
        return self.inversion(self._study.settings)

    @cached_property
    def approximation(self) -> LaplaceApproximation:
        """At the central parameters."""
        return self.central.approximate()

    def member(self, settings: Settings) -> Outputs:
        if settings == self._study.settings:
            return self.record(self.central, self.approximation.mode)
        inversion = self.inversion(settings)
        return self.record(inversion, inversion.approximate().mode)

    def record(self, inversion: Inversion, unknowns: Array) -> dict[str, Any]:
        """Return the variables of one vector of unknowns."""
        climate, _, firn = simulation = inversion.simulate(unknowns)
        parcels = firn.d15N, firn.delta_age, firn.depth
        return {
            "temperature": climate.temperature[self._kept],
            "accumulation": _at_ends(climate.accumulation)[self._kept],
            "d18O_sensitivity": climate.d18O_sensitivity[self._slow],
            "thinning": _at_ends(climate.thinning)[self._slow],
            **{
                name: inversion.at_samples(simulation, values)
                for name, values in zip(AT_SAMPLES, parcels, strict=True)
            },
            **inversion.constants(unknowns),
        }

    def marginals(self) -> dict[str, PriorMarginal]:
        """Return the priors to check. That of temperature is linearised about its centre."""
        settings, prior = self._study.settings, self.central.prior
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
                settings.thinning_spread,
                nuisance=True,
                advice="Accumulation and the level of temperature follow it. Check "
                "parameters.thickness, or raise parameters.thinning_spread.",
            ),
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        study, samples = self._study, self.core.samples
        summary = result["summary"].to_dataset()
        mean = summary.sel(statistic="mean")
        residuals = (mean["d15N"].to_numpy() - samples.d15N) / samples.sd
        misfit = float(np.sqrt(np.mean(residuals**2)))
        groups = {"fit": {"d15N_misfit": Labelled(misfit, "1", "δ15N: rms misfit over its s.d.")}}
        draws = {}
        if not study.job.chains:
            draws = approximate_draws(
                study,
                lambda rng: self.record(self.central, self.approximation.draw(rng)),
                [*CLIMATE, *SLOW, *AT_SAMPLES],
            )
            groups["approximation"] = approximation_group(study, draws)
        return DerivedResults(
            groups,
            notes=(mode_note(study),) if draws else (),
            misfits=(
                *missed_samples(samples.age, residuals / study.settings.error_scale),
                *implausible(mean),
            ),
            total_sd={n: float(sd) for n, sd in total_sd(summary, draws).items() if not sd.ndim},
            approximate_draws=draws,
        )

    def _describe(self) -> None:
        study, core, samples = self._study, self.core, self.core.samples
        study.ages["age"] = age = core.age[self._kept]
        study.coordinates |= {
            "age": Labelled(age, "yr BP", "Age", ("age",)),
            "slow_age": Labelled(core.age[self._slow], "yr BP", "Age", ("slow_age",)),
            "sample_age": Labelled(samples.age, "yr BP", "Age of the ice", ("sample_age",)),
            "sample_depth": Labelled(samples.depth, "m", "Depth", ("sample_age",)),
        }
        study.variables |= {name: Variable(*each, ("age",)) for name, each in CLIMATE.items()}
        study.variables |= {name: Variable(*each, ("slow_age",)) for name, each in SLOW.items()}
        study.variables |= {
            name: Variable(*FIRN[name], ("sample_age",), monitor=False) for name in AT_SAMPLES
        }
        study.variables |= {
            name: Settings.variable(name) for name in self.constants(study.settings)
        }
        study.observed |= {
            "d15N": Labelled(samples.d15N, "‰", "δ15N", ("sample_age",)),
            "d15N_sd": Labelled(samples.sd, "‰", "δ15N: stated s.d.", ("sample_age",)),
            "d18O": Labelled(core.d18O[self._kept], "‰", "δ18O", ("age",)),
        }
        prior = self.central.prior
        study.notes.append(
            f"Fitted: {samples.age.size} samples of δ15N, in ice of {samples.age[0]:.0f} to "
            f"{samples.age[-1]:.0f} yr BP. The run starts at {core.age[0]:.0f} yr BP, in steps of "
            f"{core.step:g} yr. The prior has {prior.temperature:g} °C at a δ18O of "
            f"{prior.reference_d18O:.1f} ‰."
        )
        study.notes.append(
            "The intervals take the law of densification to be exact. Its error shifts the level "
            "of temperature more than the size of an abrupt change."
        )
        study.warnings.extend(sparse_samples(core, prior.d18O))
        study.warnings.extend(near_the_bed(core, prior.centre.thinning))


def _at_ends(means: Array) -> Array:
    """Carry the means of the steps to their ends."""
    padded = np.pad(means, 1, mode="edge")
    return (padded[1:] + padded[:-1]) / 2
