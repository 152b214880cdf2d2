"""`[change]`: the mean of each series over a later window of age, minus that over an earlier."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Outputs
from firnfleet.jobs.studies.base import Study


def add_changes(study: Study[Any]) -> None:
    """Describe each series' change for each pair of windows, which must hold samples."""
    if not study.job.change:
        return
    series = list(_series(study))
    if not series:
        raise InputError(f"change: this {study.job.study} job has no series with ages. Remove it.")
    for (name, dim), suffix in product(series, study.job.changes):
        _windows(study, dim, suffix)
        variable, pair = study.variables[name], f" ({suffix[1:]})" if suffix else ""
        study.variables[f"{name}_change{suffix}"] = replace(
            variable,
            units="K" if variable.units == "°C" else variable.units,
            long_name=f"{variable.long_name}: later minus earlier{pair}",
            dims=tuple(other for other in variable.dims if other != dim),
        )


def with_changes(study: Study[Any], function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Wrap a function that gives a member's or a draw's outputs, to add the changes they lack."""
    if not study.job.change:
        return function
    changes = [
        (name, suffix, study.variables[name].dims.index(dim), _windows(study, dim, suffix))
        for (name, dim), suffix in product(_series(study), study.job.changes)
    ]

    def extended(*arguments: Any) -> Outputs:
        outputs = dict(function(*arguments))
        for name, suffix, axis, (earlier, later) in changes:
            if name in outputs:
                values = np.asarray(outputs[name], dtype=float)
                change = _mean(values, later, axis) - _mean(values, earlier, axis)
                outputs.setdefault(f"{name}_change{suffix}", change)
        return outputs

    return extended


def _series(study: Study[Any]) -> Iterator[tuple[str, str]]:
    for name, variable in study.variables.items():
        if "flag_values" not in variable.attributes:
            yield from ((name, dim) for dim in variable.dims if dim in study.ages)


def _windows(study: Study[Any], dim: str, suffix: str) -> list[NDArray[np.intp]]:
    ages = study.ages[dim]
    windows = []
    for key, (young, old) in study.job.changes[suffix]:
        windows.append(np.flatnonzero((ages >= young) & (ages <= old)))
        if not windows[-1].size:
            table = f"change.{suffix[1:]}" if suffix else "change"
            raise InputError(
                f"{table}.{key}: no sample lies between {young:g} and {old:g} yr BP. Choose a "
                f"window within the record, {np.nanmin(ages):g} to {np.nanmax(ages):g} yr BP."
            )
    return windows


def _mean(values: Array, window: NDArray[np.intp], axis: int) -> Array:
    """Average over the defined samples of a window; NaN if there are none."""
    inside = values.take(window, axis)
    total = inside.sum(axis)
    if not np.isnan(total).any():  # as in most members, for which this is far quicker
        return total / window.size
    with np.errstate(invalid="ignore"):
        return np.nansum(inside, axis) / np.sum(~np.isnan(inside), axis)
