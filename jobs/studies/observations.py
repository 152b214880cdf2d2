"""`[observations.NAME]`: reading it, and comparing the members or draws of a result with it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.observed_outputs import (
    ObservedOutput,
    exponential_whitener,
)
from firnfleet.ensemble.model.outputs import NAMING_RULE, is_valid_name
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.config.jobfile import Observed, Reading
from firnfleet.jobs.studies.files import Remarks, read_file

if TYPE_CHECKING:
    import xarray as xr

_VALUES_AT_ONCE = 2**22


def read_observations(blocks: Mapping[str, Observed], remarks: Remarks) -> list[ObservedOutput]:
    """Check each block, in alphabetical order."""
    return [_observed_output(name, blocks[name], remarks) for name in sorted(blocks)]


def predictions(observed: ObservedOutput, ensemble: xr.Dataset) -> Iterator[Array]:
    """Yield blocks of rows: each member's or draw's values at the observed points.

    The rows follow the one dimension `member` or `draw`, so select any other first.
    """
    dim = "member" if "member" in ensemble.dims else "draw"
    if not set(observed.needs) <= set(ensemble.variables):
        observed.predict(dict.fromkeys(map(str, ensemble.variables), 0.0))  # which names the lack
    arrays = {name: ensemble[name].variable for name in observed.needs}
    count = ensemble.sizes[dim]
    step = max(1, _VALUES_AT_ONCE * count // max(count, *(a.size for a in arrays.values())))
    for start in range(0, count, step):
        rows, size = slice(start, start + step), min(step, count - start)
        block = [
            a.isel({dim: rows}).values if dim in a.dims else [a.values] * size
            for a in arrays.values()
        ]
        each_row = (dict(zip(arrays, row, strict=True)) for row in zip(*block, strict=True))
        yield np.array(list(map(observed.predict, each_row)))


def point_axes(observed: Sequence[ObservedOutput]) -> dict[str, Labelled]:
    """Return the coordinate along which each block's points lie in a result, by the block's name.

    It has the name of its axis, unless another block has other points on that axis.
    """
    found = {}
    for each in observed:
        alike = (other.places for other in observed if other.axis == each.axis)
        if each.axis and all(np.array_equal(each.places, places) for places in alike):
            dim = each.axis
        else:
            dim = f"{each.name}_{each.axis or 'index'}"
        found[each.name] = Labelled(each.places, "1", each.axis or "Index", (dim,))
    return found


def observed_data(observed: Sequence[ObservedOutput]) -> dict[str, Labelled]:
    """Return the group `observed_data`: each block's values, `NAME_sd`, and their coordinate."""
    group, axes = {}, point_axes(observed)
    for each in observed:
        name, dims = each.name, axes[each.name].dims
        group[dims[0]] = axes[name]
        group[name] = Labelled(each.observations.values, "1", name, dims)
        group[f"{name}_sd"] = Labelled(each.observations.sd, "1", f"{name}: s.d.", dims)
    return group


def _observed_output(name: str, block: Observed, remarks: Remarks) -> ObservedOutput:
    key = f"observations.{name}"
    given = _given(key, name, block, remarks)
    if lacking := [role for role in ("values", "sd") if role not in given]:
        raise InputError(f"{key}: give {lacking[0]}, here or as a column of a file.")
    values, sd = given.pop("values"), given.pop("sd")
    if len(given) > 1:
        raise InputError(f"{key}: the points lie along one axis, not {' and '.join(given)}.")
    axis = next(iter(given), None)
    places: NDArray[Any] = given[axis] if axis else np.arange(values.size)
    for word in filter(None, (name, axis)):
        if not is_valid_name(word):
            raise InputError(f"{key}: '{word}' cannot name an output or an axis. {NAMING_RULE}")
    if axis and (values.ndim > 1 or places.size != values.size):
        raise InputError(f"{key}: there are {values.size} values for {places.size} of {axis}.")
    if sd.size != 1 and sd.shape != values.shape:
        raise InputError(f"{key}: there are {sd.size} of sd for {values.size} values.")
    seen = ~np.isnan(values.ravel())
    if not seen.any():
        raise InputError(f"{key}: there are no values.")
    sd = np.broadcast_to(sd.ravel(), seen.shape)
    places, shape, values = places.ravel(), values.shape, values.ravel()
    for role, column, is_sound, rule in (
        ("the value", values, np.isfinite(values), "a finite number, or nan for a gap"),
        ("sd", sd, (sd > 0) & (sd < math.inf), "positive and finite"),
        (axis, places, np.isfinite(places), "a finite number"),
    ):
        if (rows := np.flatnonzero(seen & ~is_sound)).size:
            raise InputError(
                f"{key}: at point {rows[0] + 1}, {role} is {column[rows[0]]:g}. It must be {rule}."
            )
    whitener = _whitener(key, block.correlation_length, axis, places[seen])
    observations = Observations(values[seen], sd[seen], whitener=whitener)
    return ObservedOutput(name, observations, places[seen], axis, shape)


def _given(key: str, name: str, block: Observed, remarks: Remarks) -> dict[str, Array]:
    """Return the values, the sd and the axis, from the block itself or from its file."""
    written = {"values": block.values, "sd": block.sd, **(block.at or {})}
    try:
        given = {role: np.array(each, float) for role, each in written.items() if each is not None}
    except ValueError:
        raise InputError(f"{key}: the rows of a nested list must be equally long.") from None
    if not block.file:
        if keys := list(block.model_dump(include=set(Reading.model_fields), exclude_defaults=True)):
            raise InputError(f"{key}.{keys[0]} is about a file. Add file, or remove it.")
        return given
    from firnfleet.jobs.readers import Column

    if twice := given.keys() & block.columns.keys():
        raise InputError(f"{key}: {min(twice)} is given both here and as a column. Remove one.")
    columns = {role: Column(None, names=[name]) for role in ["values"] if role not in given}
    columns |= {role: Column(None, names=[f"{name}_sd"]) for role in ["sd"] if role not in given}
    columns |= {role: Column(None) for role in block.columns}
    table = read_file(key, block.file, block, columns, remarks)
    return given | {role: table[role] for role in columns}


def _whitener(key: str, length: float | None, axis: str | None, places: Array) -> Any:
    if length is None:
        return None
    if not axis:
        raise InputError(
            f"{key}.correlation_length is a distance along an axis. Say where the values lie, as "
            "in at = { depth = [...] } or by a column."
        )
    if (twice := (ordered := np.sort(places))[1:][np.diff(ordered) == 0]).size:
        raise InputError(
            f"{key}: two values lie at {axis} = {twice[0]:g}, so with correlation_length they "
            "would have the same error. Give their mean."
        )
    return exponential_whitener(places.astype(float), length)
