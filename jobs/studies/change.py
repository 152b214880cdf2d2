"""`[change]`: the mean of each series over a later window of age, minus that over an earlier."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Outputs
from firnfleet.jobs.studies.base import Study


def add_changes(study: Study[Any]) -> None:
    """Describe `NAME_change` for each series, having checked that the windows hold samples."""
    if not study.job.change:
        return
    series = list(_series(study))
    if not series:
        raise InputError(f"change: this {study.job.study} job has no series with ages. Remove it.")
    for name, dim in series:
        _windows(study, dim)
        variable = study.variables[name]
        study.variables[f"{name}_change"] = replace(
            variable,
            units="K" if variable.units == "°C" else variable.units,
            long_name=f"{variable.long_name}: later minus earlier",
            dims=tuple(other for other in variable.dims if other != dim),
        )


def with_changes(study: Study[Any], function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Wrap a function that gives one member's or one draw's outputs, so that it adds changes."""
    if not study.job.change:
        return function
    series = [
        (name, study.variables[name].dims.index(dim), _windows(study, dim))
        for name, dim in _series(study)
    ]

    def extended(*arguments: Any) -> Outputs:
        outputs = dict(function(*arguments))
        for name, axis, (earlier, later) in series:
            if name in outputs:
                values = np.asarray(outputs[name], dtype=float)
                change = _mean(values, later, axis) - _mean(values, earlier, axis)
                outputs[f"{name}_change"] = change
        return outputs

    return extended


def _series(study: Study[Any]) -> Iterator[tuple[str, str]]:
    for name, variable in study.variables.items():
        if "flag_values" not in variable.attributes:
            yield from ((name, dim) for dim in variable.dims if dim in study.ages)


def _windows(study: Study[Any], dim: str) -> list[NDArray[np.intp]]:
    assert study.job.change
    ages = study.ages[dim]
    windows = []
    for key, (young, old) in study.job.change:
        windows.append(np.flatnonzero((ages >= young) & (ages <= old)))
        if not windows[-1].size:
            raise InputError(
                f"change.{key}: no sample lies between {young:g} and {old:g} yr BP. Choose a "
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
