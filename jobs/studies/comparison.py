"""`[data.comparison]`: a published curve, or a sample's truth, to draw beside the study's own."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import Study

COMPARISON = "comparison"
_AXES = {"age": "yr BP", "depth": "m", "distance": "km"}


def read_comparison(study: Study[Any]) -> None:
    """Fill `study.comparison` with each curve, its s.d., and its places on each of its axes."""
    from firnfleet.jobs.readers import Column

    variables = study.variables | study.gathered
    axes_of = {
        name: axes
        for name, variable in variables.items()
        if len(variable.dims) == 1 and "flag_values" not in variable.attributes
        if (axes := _axes(study, variable.dims[0]))
    }
    if not axes_of:
        raise InputError(
            f"data.comparison: this {study.job.study} job has no series along age, depth or "
            "distance to compare it with. Remove it."
        )
    columns = {axis: Column(_AXES[axis], False) for axes in axes_of.values() for axis in axes}
    if "age" in columns:
        columns["year"] = Column("CE", False)
    is_result = study.job.data[COMPARISON].file.is_dir()
    for name, suffix in product(axes_of, ("", "_sd")):
        # Other studies call the surface's temperature plainly that.
        others = [f"temperature{suffix}"] if is_result and name == "surface_temperature" else []
        columns[name + suffix] = Column(variables[name].units, False, others)
    table = study.read(COMPARISON, columns)
    names = [name for name in axes_of if name in table]
    if not names:
        raise InputError(
            "data.comparison has no column that is plainly a series of this job. Name one, as in "
            f'columns = {{ {next(iter(axes_of))} = "NAME" }}, of {", ".join(axes_of)}.'
        )
    for name in names:
        axes, variable = axes_of[name], variables[name]
        given = {axis: table[axis] for axis in axes if axis in table}
        if "age" in axes and "age" not in given and "year" in table:
            given = {"age": 1950 - table["year"], **given}
        if not given:
            raise InputError(
                f"data.comparison: {name} needs a column of {' or '.join(axes)}. Name it, as in "
                f'columns = {{ {next(iter(axes))} = "NAME" }}.'
            )
        known, places = next(iter(given.items()))
        if not ((places >= np.nanmin(axes[known])) & (places <= np.nanmax(axes[known]))).any():
            study.warnings.append(
                f"data.comparison lies outside the {known}s of {name}, {np.nanmin(axes[known]):g} "
                f"to {np.nanmax(axes[known]):g} {_AXES[known]}, and is not drawn. Check its units."
            )
        arrays = {name: (table[name], variable.units, variable.long_name)}
        if (sd := f"{name}_sd") in table:
            arrays[sd] = (table[sd], variable.units, f"{variable.long_name}: s.d.")
        for axis, along in axes.items():
            values = given[axis] if axis in given else _converted(places, axes[known], along)
            arrays[f"{name}_{axis}"] = (values, _AXES[axis], f"{axis.capitalize()} of {name}")
        study.comparison |= {key: Labelled(*each, ("row",)) for key, each in arrays.items()}


def comparison_label(study: Study[Any]) -> str:
    """Return what figures call the curve."""
    source = study.job.data[COMPARISON]
    return source.label or Path(source.file).stem


def _axes(study: Study[Any], dim: str) -> dict[str, Array]:
    """Return the ages, depths or distances along a dimension."""
    axes = {"age": study.ages[dim]} if dim in study.ages else {}
    for name, along in study.coordinates.items():
        if along.dims == (dim,) and along.units == "m" and name.endswith("depth"):
            axes["depth"] = np.asarray(along.values, dtype=float)
        elif along.dims == (dim,) and along.units == "km":  # of a segment, its start and its end
            values = np.asarray(along.values, dtype=float)
            axes["distance"] = np.append(axes.get("distance", []), values)
    return axes


def _converted(places: Array, known: Array, wanted: Array) -> Array:
    """Convert positions from one axis to another, such as depth to age, by interpolation."""
    usable = np.flatnonzero(np.isfinite(known + wanted))
    if not usable.size:
        return np.full(places.shape, np.nan)
    order = usable[np.argsort(known[usable])]
    return np.interp(places, known[order], wanted[order], left=np.nan, right=np.nan)
