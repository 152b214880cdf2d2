"""Conversion of xarray and pandas outputs into named arrays, without importing either library.

The exception is an array with CF packing attributes, which xarray decodes.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.model.output_values import Output, convert
from firnfleet.ensemble.model.time_units import is_since

UNNAMED = "output"
"""The name of an array that has none, and is returned whole."""
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def is_labelled(value: object) -> bool:
    """Say whether this is a Dataset, DataArray, DataFrame or Series, or of a subclass."""
    return hasattr(value, "to_xarray") or (hasattr(value, "coords") and hasattr(value, "dims"))


def add_labelled(outputs: dict[str, Output], labelled: list[tuple[str | None, Any]]) -> None:
    """Add the arrays of some objects, each with its key in the member's dict.

    The key is None for an object that is the member's whole result.
    """
    found = [(key, _arrays_of(key, value)) for key, value in labelled]
    axes = {name for _, arrays in found for name in arrays if arrays[name][1].coordinate}
    # An output that is named like an axis comes first, and so keeps its name.
    for key, arrays in sorted(found, key=lambda pair: axes.isdisjoint(pair[:1])):
        _add(outputs, key, arrays)


def _arrays_of(key: str | None, value: Any) -> dict[str, Output]:
    arrays: dict[str, Output] = {}
    for name, output in (_of_pandas if hasattr(value, "to_xarray") else _of_xarray)(key, value):
        if name in arrays and not arrays[name][1].coordinate:
            raise TypeError(f"Two outputs are named {name}. Rename one.")
        arrays[name] = output
    return arrays


def _add(outputs: dict[str, Output], key: str | None, arrays: dict[str, Output]) -> None:
    """Add one object. An axis that differs from that of its name in `outputs` becomes KEY_NAME."""
    lengths = _lengths(outputs)
    clashing = {dim for dim, size in _lengths(arrays).items() if lengths.get(dim, size) != size}
    for name, (values, label) in arrays.items():
        if label.coordinate and name in outputs and not _same(outputs[name], (values, label)):
            clashing.update(label.dims or ())
    for name, (values, label) in arrays.items():
        dims = label.dims or ()
        if label.coordinate and clashing.intersection(dims):
            name, label = (
                f"{key}_{name}",
                label._replace(bounds=label.bounds and f"{key}_{label.bounds}"),
            )
        elif label.coordinate and name in outputs and outputs[name][1].coordinate:
            continue
        dims = tuple(f"{key}_{dim}" if dim in clashing else dim for dim in dims)
        if name in outputs and not _same(outputs[name], (values, label._replace(dims=dims))):
            raise TypeError(f"Two outputs are named {name}. Rename one.")
        outputs[name] = values, label._replace(dims=dims)


def scalar_coordinates(outputs: dict[str, Output], labelled: list[Any]) -> dict[str, Output]:
    """Return the scalar coordinates, as `.sel` leaves them, on which all the objects agree.

    Those that have the name of an output or of a dimension are left out.
    """
    found: dict[str, list[Output]] = {}
    for value in labelled:
        for name, coordinate in getattr(value, "coords", {}).items():
            if not coordinate.dims:
                found.setdefault(str(name), []).append(_output(name, coordinate, (), True))
    taken = {*outputs, *_lengths(outputs)}
    return {
        name: first
        for name, (first, *others) in found.items()
        if name not in taken and all(_same(first, other) for other in others)
    }


def _of_xarray(key: str | None, data: Any) -> Iterator[tuple[str, Output]]:
    if stacked := [dim for dim in data.dims if getattr(data.indexes.get(dim), "nlevels", 1) > 1]:
        data = data.reset_index(stacked)
    if hasattr(data, "data_vars"):
        owner, data = key, _with_bounds(key, data)
        arrays = [(_joined(key, name), data.variables[name]) for name in data.data_vars]
    else:
        owner = key or str(UNNAMED if data.name is None else data.name)
        arrays = [(owner, data)]

    def dims(array: Any) -> tuple[str, ...]:
        """Prefix default names like `dim_0`, which do not mean that arrays share a dimension."""
        return tuple(
            _joined(owner, dim) if re.fullmatch(r"dim_\d+", str(dim)) else str(dim)
            for dim in array.dims
        )

    for name in data.coords:
        if (coordinate := data.coords.variables[name]).dims:
            along = dims(coordinate)
            name = along[0] if coordinate.dims == (name,) else str(name)
            yield name, _output(name, coordinate, along, True)
    for name, array in arrays:
        yield name, _output(name, array, dims(array), dims(array) == (name,))


def _with_bounds(key: str | None, data: Any) -> Any:
    """Make the bounds of axes coordinates, with the units and calendar that CF lets them omit.

    They are named as the variable would have been.
    """
    for name, axis in list(data.variables.items()):
        if (edges := _bounds_of(axis)) in data.variables:
            data = data.copy()
            bounds = data.variables[edges]
            bounds.attrs = {k: axis.attrs.get(k) for k in ("units", "calendar")} | bounds.attrs
            if name in data.coords and edges in data.data_vars:
                data.variables[name].attrs["bounds"] = _joined(key, edges)
                data = data.set_coords(edges).rename_vars({edges: _joined(key, edges)})
    return data


def _bounds_of(array: Any) -> str | None:
    name = array.attrs.get("bounds", array.encoding.get("bounds"))
    return name if isinstance(name, str) else None


def _of_pandas(key: str | None, table: Any) -> Iterator[tuple[str, Output]]:
    index, is_series = table.index, table.ndim == 1
    if key is None and is_series and table.name is None and _is_list_of_names(index):
        yield from (
            (name, _labelled(name, value, (), False, _attributes_of(name, table.attrs)))
            for name, value in table.items()
        )
        return
    if key is None and is_series:
        key = str(UNNAMED if table.name is None else table.name)
    dim = _joined(key, "index") if index.name is None else str(index.name)
    if index.nlevels > 1 and index.is_unique and None not in index.names:
        yield from _of_xarray(key, _unstacked(table))
        return

    if index.nlevels > 1:
        for level, name in enumerate(index.names):
            name = _joined(key, f"level_{level}") if name is None else str(name)
            yield name, _labelled(name, index.get_level_values(level), (dim,), True, {})
    elif not _is_default(index):
        attributes = _attributes_of(dim, table.attrs, shared=False)
        yield dim, _labelled(dim, index, (dim,), True, attributes)

    if is_series:
        assert key is not None
        yield key, _labelled(key, table, (dim,), False, _attributes_of(table.name, table.attrs))
    elif key is not None and _is_matrix(table):
        columns = table.columns
        across = f"{key}_column" if columns.name is None else str(columns.name)
        if not _is_default(columns):
            yield across, _labelled(across, columns, (across,), True, {})
        yield key, _labelled(key, table, (dim, across), False, table.attrs)
    elif not table.columns.is_unique:
        raise TypeError("Two columns of a DataFrame have the same name. Rename one.")
    else:
        for column, values in table.items():
            name = _joined(key, *(column if isinstance(column, tuple) else [column]))
            yield name, _labelled(name, values, (dim,), False, _attributes_of(column, table.attrs))


def _unstacked(table: Any) -> Any:
    """Give each level of the index a dimension."""
    data = table.to_xarray()
    for name in data.coords:
        data[name].attrs = _attributes_of(name, table.attrs, shared=False)
    for array in [data] if table.ndim == 1 else data.data_vars.values():
        array.attrs = _attributes_of(array.name, table.attrs)
    return data


def _is_list_of_names(index: Any) -> bool:
    return index.name is None and index.is_unique and all(isinstance(each, str) for each in index)


def _is_default(index: Any) -> bool:
    """Say whether an index only counts the rows."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counts and index.name is None


def _is_matrix(frame: Any) -> bool:
    """Say whether the columns are all numbers of one unit, and so make one array."""
    numeric = all(dtype.kind in "fiub" for dtype in frame.dtypes)
    by_column = (isinstance(frame.attrs.get(key), Mapping) for key in ("units", *_PACKING))
    return numeric and not any(by_column)


def _attributes_of(name: Any, attributes: Mapping[str, Any], shared: bool = True) -> dict[str, Any]:
    """Return one column's attributes from pandas' `attrs`.

    Each attribute is either a dict by column, or one value that applies to all if `shared`.
    """
    return {
        key: value.get(name) if isinstance(value, Mapping) else value
        for key, value in attributes.items()
        if shared or isinstance(value, Mapping)
    }


def _output(name: Any, array: Any, dims: tuple[str, ...], coordinate: bool) -> Output:
    values, label = _labelled(name, array.values, dims, coordinate, array.attrs)
    standard_name = str(array.attrs.get("standard_name", "")) or None
    return values, label._replace(standard_name=standard_name, bounds=_bounds_of(array))


def _labelled(
    name: Any, values: Any, dims: tuple[str, ...], coordinate: bool, attributes: Mapping[str, Any]
) -> Output:
    if len(set(dims)) < len(dims):
        raise TypeError(f"Two dimensions of the output {name} have the same name. Rename one.")
    if packing := {key: attributes[key] for key in _PACKING if attributes.get(key) is not None}:
        values = _unpacked(name, np.asarray(values), dims, packing)
    array, label = convert(name, values, coordinate=coordinate)
    units, long_name, calendar = (attributes.get(key) for key in ("units", "long_name", "calendar"))
    calendar = calendar or ("standard" if is_since(units) else None)
    return array, label._replace(
        dims=dims,
        units=label.units or (str(units) if units else None),
        long_name=str(long_name) if long_name else None,
        coordinate=coordinate,
        calendar=label.calendar or (str(calendar).lower() if calendar else None),
    )


def _unpacked(name: Any, values: Any, dims: tuple[str, ...], packing: dict[str, Any]) -> Any:
    """Mask and scale numbers that were read from a file without decoding."""
    import xarray as xr

    if values.dtype.kind not in "fiu":
        return values
    decoded = xr.decode_cf(xr.Dataset({"": (dims, values, packing)}))[""].values
    convert(name, values[~np.isnan(decoded)])  # refuses integers that masking has rounded
    return decoded


def _joined(*words: Any) -> str:
    return "_".join(str(word) for word in words if word not in (None, ""))


def _lengths(outputs: Mapping[str, Output]) -> dict[str, int]:
    return {
        dim: size
        for values, label in outputs.values()
        for dim, size in zip(label.dims or (), values.shape, strict=False)
    }


def _same(one: Output, other: Output) -> bool:
    (values, label), (other_values, other_label) = one, other
    return label.agrees_with(other_label) and np.array_equal(
        values, other_values, equal_nan=label.kind != "text"
    )
