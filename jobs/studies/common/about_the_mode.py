"""The uncertainty of a run that finds modes and has no chains, from the Laplace approximation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.change import with_changes

if TYPE_CHECKING:
    import xarray as xr

MOST_DRAWS = 1000
_MOST_VALUES = 2_000_000
"""In all the draws of one variable."""


def approximate_draws(
    study: Study[Any], draw: Callable[[np.random.Generator], Outputs], series: Collection[str]
) -> dict[str, Array]:
    """Return draws of the named series and of every scalar, changes too, along a first axis."""
    count = min(MOST_DRAWS, _MOST_VALUES // max(ages.size for ages in study.ages.values()))
    draw, rng = with_changes(study, draw), np.random.default_rng(study.job.seed)
    rows = [
        {name: each for name, each in draw(rng).items() if name in series or not np.ndim(each)}
        for _ in range(count)
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def approximation_group(study: Study[Any], draws: Mapping[str, Array]) -> dict[str, Labelled]:
    """Summarise draws as the group `summary` does."""
    from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns  # loads Zarr

    group = {"statistic": Labelled(STATISTICS, "1", "Statistic", ("statistic",))}
    for name, values in draws.items():
        variable = study.variables[name]
        group[name] = Labelled(
            describe_columns(values),
            variable.units,
            variable.long_name,
            ("statistic", *variable.dims),
        )
    return group


def total_sd(summary: xr.Dataset, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Return the s.d. of each variable's draws, joined with that of the members' modes, if any."""
    return {
        name: np.hypot(
            values.std(axis=0, ddof=1), np.nan_to_num(summary[name].sel(statistic="sd").to_numpy())
        )
        for name, values in draws.items()
    }


def mode_note(study: Study[Any]) -> str:
    """Say what a mode is, and what the uncertainty beside it holds."""
    if study.job.sweep:
        return (
            "Each member is a most probable history, and the members' sd leaves out the "
            "uncertainty of each. total_sd adds it, from the Laplace approximation at the central "
            "parameters."
        )
    return (
        "This is the most probable history. Its total_sd is the Laplace approximation's"
        f"{', without the errors of [data.upstream]' if 'upstream' in study.job.data else ''}. "
        "Add [chains] for intervals to publish."
    )
