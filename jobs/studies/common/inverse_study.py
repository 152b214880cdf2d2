"""The base class of a study that is an inverse problem with a Laplace approximation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.inverse.laplace import Modes
from firnfleet.ensemble.inference.inverse.mode_search import ModeNotFound
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.problem import DIRECT, InverseProblem, Stages
from firnfleet.ensemble.inference.inverse.sampling import Sampling, about_the_modes
from firnfleet.ensemble.inference.inverse.verdict import WORST_MISFIT, find_misfit
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.studies.base import MOST_VALUES, STORED_DRAWS, DerivedResults, Settings, Study
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.stretches import stretches

if TYPE_CHECKING:
    import xarray as xr

MOST_DRAWS = 1000

Problem = TypeVar("Problem", bound=InverseProblem[Any, Any])


class InverseStudy(Study[Settings], Generic[Settings, Problem]):
    """Chains sample the posterior. A member of a sweep, or a single run, is its mode.

    A subclass gives `problem` and `record`. Each kind of observations has the name of the variable
    that predicts it.
    """

    advice: ClassVar[str]
    """What to check when the model does not fit."""
    worst_misfits: ClassVar[Mapping[str, float]] = {}
    """For the kinds of observations whose limit is not `WORST_MISFIT`."""

    def problem(self, settings: Settings) -> Problem:
        """Return the unknowns, the forward model and the observations for these settings."""
        raise NotImplementedError

    def record(self, problem: Problem, position: Array, rng: np.random.Generator | None) -> Outputs:
        """Return the variables at one position. Without `rng`, what is not fitted is central."""
        raise NotImplementedError

    def searches(self, problem: Problem) -> Sequence[tuple[Array, Stages]]:
        """Return where each search for a mode starts, and its stages."""
        return [(problem.unknowns.centre, DIRECT)]

    def approximate_draw(self, rng: np.random.Generator) -> Outputs:
        """Return the variables at one draw of the Laplace approximation."""
        return self.record(self.central, self.modes.draw(rng), rng)

    def approximate_sd(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Return each variable's s.d. in that approximation, whose `draws` are given."""
        return {name: values.std(axis=0, ddof=1) for name, values in draws.items()}

    def sampling(self, sampler: str) -> Sampling:
        """Return one of `samplers`, with its target."""
        return about_the_modes(self.modes, sampler)

    @cached_property
    def central(self) -> Problem:
        """The problem at the central settings."""
        return self.problem(self.settings)

    @cached_property
    def modes(self) -> Modes:
        """The modes of `central`."""
        return self._modes_of(self.central)

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        if settings == self.settings:
            return self.record(self.central, self.modes.best.mode, None)
        problem = self.problem(settings)
        return self.record(problem, self._modes_of(problem).best.mode, None)

    def posterior(self, sampler: str) -> Posterior:
        target, kernel, position = self.sampling(sampler)
        return Posterior(
            target, kernel, lambda point, rng: self.record(self.central, position(point), rng)
        )

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        summary = result["summary"].to_dataset()
        mean = summary.sel(statistic="mean")
        groups = {"fit": self.fit_group(self.central.observations, mean)}
        misfits = tuple(self._misfits(mean))
        if self.job.chains:
            return DerivedResults(groups, misfits=misfits)
        draws = self._approximate_draws()
        errors, spread = self.approximate_sd(draws), summary.sel(statistic="sd")
        return DerivedResults(
            groups | {"approximation": self._approximation_group(draws)},
            notes=(self._mode_note(),),
            misfits=misfits,
            total_sd={n: np.hypot(sd, np.nan_to_num(spread[n])) for n, sd in errors.items()},
            approximate_draws=draws,
            whole_draws=self._whole_draws(draws, result["members"].to_dataset()),
        )

    def fit_group(
        self, observations: Mapping[str, Observations], mean: xr.Dataset
    ) -> dict[str, Labelled]:
        """Describe the misfit of each kind of observations."""
        return {
            f"{name}_misfit": Labelled(
                each.misfit(mean[name].to_numpy()),
                "1",
                f"{self.variables[name].long_name}: rms misfit over the stated s.d.",
            )
            for name, each in observations.items()
        }

    def _modes_of(self, problem: Problem) -> Modes:
        try:
            return problem.modes(self.searches(problem))
        except ModeNotFound as error:
            raise RunError(f"No history was found that fits the data. {self.advice}") from error

    def _misfits(self, mean: xr.Dataset) -> Iterator[str]:
        for name, observed in self.central.observations.items():
            worst = self.worst_misfits.get(name, WORST_MISFIT)
            misfit = find_misfit(observed, mean[name].to_numpy(), worst)
            if misfit and misfit.where is None:
                yield (
                    f"The fit misses {name} by {misfit.size:.1f} times its stated error (rms), so "
                    f"the intervals are too narrow. {self.advice} If the data are right, raise "
                    "parameters.error_scale. A looser prior would only hide the misfit."
                )
            elif misfit and misfit.where is not None:
                along = self.coordinates[self.variables[name].dims[0]]
                yield (
                    f"The fit misses {name} by up to {misfit.size:.1f} times its stated error "
                    f"(rms) in ice of {stretches(along.values, misfit.where, along.units)}. Either "
                    "the data are faulty there, or the climate did what the prior does not allow. "
                    "Do not trust the result near those ages."
                )

    def _approximate_draws(self) -> dict[str, Array]:
        """Draw every variable from the Laplace approximation, along a first axis."""
        count = min(MOST_DRAWS, MOST_VALUES // max(ages.size for ages in self.ages.values()))
        draw, rng = with_changes(self, self.approximate_draw), np.random.default_rng(self.job.seed)
        rows = [draw(rng) for _ in range(count)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _approximation_group(self, draws: Mapping[str, Array]) -> dict[str, Labelled]:
        """Summarise draws as the group `summary` does."""
        from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns  # loads Zarr

        group = {"statistic": Labelled(STATISTICS, "1", "Statistic", ("statistic",))}
        for name, values in draws.items():
            variable = self.variables[name]
            dims = ("statistic", *variable.dims)
            group[name] = Labelled(
                describe_columns(values), variable.units, variable.long_name, dims
            )
        return group

    def _whole_draws(self, draws: Mapping[str, Array], members: xr.Dataset) -> dict[str, Array]:
        """Move each of a few draws from the central mode to that of a member."""
        from firnfleet.jobs.reporting.reading import drawn_members  # loads xarray

        count = min(STORED_DRAWS, *map(len, draws.values()))
        mode = with_changes(self, self.record)(self.central, self.modes.best.mode, None)
        drawn = drawn_members(members, mode, count)
        return {name: draws[name][:count] - np.asarray(mode[name]) + drawn[name] for name in mode}

    def _mode_note(self) -> str:
        if self.job.sweep:
            return (
                "Each member is a most probable history. The intervals join the members' spread "
                "with the Laplace approximation at the central parameters."
            )
        advice = " Add [chains] to sample the posterior exactly." if self.samplers else ""
        return (
            "This is the most probable history, and its intervals are those of the Laplace "
            f"approximation.{advice}"
        )
