"""What the `isotopes` study derives from its merged members."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.jobs.studies.isotopes.budget import Budget
from firnfleet.jobs.studies.isotopes.correlations import core_correlations
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.outside import windows
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.jobs.studies.isotopes.spread import member_blocks, spread
from firnfleet.jobs.studies.isotopes.totals import total_errors, whole_draws
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.state_space import state_space

if TYPE_CHECKING:
    import xarray as xr

MISFIT_SHARE = 0.05
"""The largest share of a record that may be out of range, or of members without a change."""


def derive_results(
    study: ModelStudy[IsotopeParameters],
    budget: Budget,
    central: Mapping[str, Array],
    result: xr.DataTree,
    stack_edges: Array | None,
) -> DerivedResults:
    """Return the verdict, `total_sd`, and the groups that the study adds to the result.

    `central` holds the base model's outputs, without noise.
    """
    members, summary = result["members"].to_dataset(), result["summary"].to_dataset()
    base, cores = study.base, budget.cores
    errors = total_errors(study, summary, budget)
    uncertainty = dict(errors.groups["uncertainty"])
    calibration: dict[str, Labelled] = {}
    warnings = list(errors.warnings)
    misfits: list[str] = []
    for core in cores:
        uncertainty |= budget.of_core(core, central)
        if members.sizes["member"] > 1:
            uncertainty |= spread(core, members, summary)
        calibration |= _calibration(core, central[f"{core.prefix}condensation_temperature"])
        if finished := int(members[f"{core.prefix}out_of_reach"].notnull().sum()):
            counts = _count_solutions(core, members)
            warnings += _warnings(core, members, finished, counts)
            misfits += _misfits(core, study.job, members, finished, counts)
    groups = {"uncertainty": uncertainty, "state_space": _base_space(study.model(base))}
    if calibration:
        groups["calibration"] = calibration
    if stack_edges is not None:
        groups["correlations"] = core_correlations(cores, base, central, stack_edges)
    checked = tuple(misfits) if (members[f"{cores[0].prefix}out_of_reach"] >= 0).any() else None
    draws = whole_draws(study, members, summary, budget) if checked is not None else {}
    return replace(
        errors, groups=groups, warnings=tuple(warnings), misfits=checked, whole_draws=draws
    )


def _base_space(model: Model) -> dict[str, Labelled]:
    """Return the base model's δ¹⁸O and d_ln at every degree, on which the samples are drawn."""
    space = state_space(model, source_step=1.0)
    water, dims = space.precipitation[::10], ("condensation", "source")
    return {
        "source": Labelled(space.source, "°C", "source temperature", ("source",)),
        "condensation": Labelled(
            space.condensation[::10], "°C", "condensation temperature", ("condensation",)
        ),
        **{
            name: Labelled(getattr(water, name), "‰", ISOTOPES[name].long_name, dims)
            for name in ("d18O", "d_ln")
        },
    }


def _calibration(core: Core, condensation: Array) -> dict[str, Labelled]:
    """Regress the base model's condensation temperature on the observed surface temperature."""
    if core.temperature is None:
        return {}
    both = np.isfinite(core.temperature + condensation)
    if np.unique(core.temperature[both]).size < 3:
        return {}
    from scipy.stats import linregress

    line = linregress(core.temperature[both], condensation[both])
    of = "of condensation against observed surface temperature"
    return {
        f"{core.prefix}fitted_surface_slope": Labelled(line.slope, "1", f"slope {of}"),
        f"{core.prefix}fitted_surface_intercept": Labelled(line.intercept, "°C", f"intercept {of}"),
        f"{core.prefix}fitted_samples": Labelled(both.sum(), "1", f"samples in the fit {of}"),
    }


class _Counts(NamedTuple):
    """For each sample: whether it has data, and in how many members it is solved, and ambiguous."""

    usable: NDArray[np.bool_]
    solved: Array
    ambiguous: Array


def _count_solutions(core: Core, members: xr.Dataset) -> _Counts:
    usable = np.isfinite(core.d18O + core.dD + core.enrichment)
    if core.o17_excess is not None:
        usable &= np.isfinite(core.o17_excess)
    solved, ambiguous = np.zeros((2, usable.size))
    for flags in member_blocks(members[f"{core.prefix}ambiguous"]):
        solved += np.isfinite(flags).sum(axis=0)
        ambiguous += (flags == 1).sum(axis=0)
    return _Counts(usable, solved, ambiguous)


def _misfits(
    core: Core, job: Job, members: xr.Dataset, finished: int, counts: _Counts
) -> Iterator[str]:
    """Say if much of the record is outside the model's range, or a window is far outside it."""
    usable = counts.usable
    if usable.any() and (share := 1 - counts.solved[usable].mean() / finished) > MISFIT_SHARE:
        yield (
            f"{core.key}: the model cannot give {share:.0%} of the record"
            f"{', in the mean over the members' * (finished > 1)}."
        )
    for suffix, change in job.changes.items():
        name = f"{core.prefix}surface_temperature_change{suffix}"
        if name in members and all(usable[window].any() for window in windows(core, change)):
            lost = finished - int(members[name].notnull().sum())
            if lost > MISFIT_SHARE * finished:
                yield (
                    f"{core.key}: {name} and the other changes between its windows are NaN"
                    f"{f' in {lost} of {finished} members' * (finished > 1)}. The samples of a "
                    "window lie too far outside the model's range."
                )


def _warnings(core: Core, members: xr.Dataset, finished: int, counts: _Counts) -> Iterator[str]:
    """Count the samples that are outside the model's range, ambiguous or without a cold source."""
    usable, solved, ambiguous = counts
    of_all = f"of {usable.sum()} samples"
    anywhere = " in one member or more" if finished > 1 else ""
    if missed := np.sum(usable & (solved < finished)):
        everywhere = f", {np.sum(usable & (solved == 0))} in all" if finished > 1 else ""
        isotopes = "δ18O and d_ln" if core.o17_excess is None else "δ18O, d_ln and 17O excess"
        yield (
            f"{core.key}: {missed} {of_all} are outside the model's range of {isotopes}"
            f"{anywhere}{everywhere}. Their temperatures are NaN there."
            + " Changes and stacks count those near it at its edge."
            * (core.o17_excess is None)
        )
    if folded := np.count_nonzero(ambiguous):
        yield (
            f"{core.key}: {folded} {of_all} have more than one solution{anywhere}. "
            f"{core.prefix}ambiguous marks them."
        )
    if f"{core.prefix}cold_source_share" in members:
        shares = member_blocks(members[f"{core.prefix}cold_source_share"])
        weighted = np.any([(share > 0).any(axis=0) for share in shares], axis=0)
        if unweighted := np.sum((solved > 0) & ~weighted):
            yield (
                f"{core.key}: {unweighted} {of_all} have no second source below 0 °C within the "
                "climatology, so cold_sources leaves them as they are. Most deep ice has one only "
                'with humidity = "physical" and a [data.climatology] that reaches below −10 °C.'
            )
