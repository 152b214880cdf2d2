"""Writing the groups of a result in the form that xarray reads."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.model.time_units import given_attributes, is_since, stored_attributes
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.faults import list_names

_ABOUT = "zarr.json"


def labels(variables: Mapping[str, Variable], shapes: Mapping[str, Shape]) -> dict[str, Variable]:
    """Return a `Variable` for each array, with `NAME_dim_0`... where no declared dimensions fit."""
    lengths: dict[str, int] = {}
    described = {}
    for name, shape in shapes.items():
        variable = variables.get(name, Variable("1", name))
        fits = len(variable.dims) == len(shape) and all(
            lengths.setdefault(dim, length) == length and shapes.get(dim) != ()
            for dim, length in zip(variable.dims, shape, strict=True)
        )
        own_dims = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
        described[name] = variable if fits else replace(variable, dims=own_dims)
    return described


def create_blocked(
    group: zarr.Group,
    name: str,
    variable: Variable,
    leading: Mapping[str, int],
    shape: Shape,
    dtype: DTypeLike,
    rows: int,
) -> BlockedArray:
    """Create an array for `RowWriter`s to fill. `leading` sizes the dimensions of the ensemble."""
    array = BlockedArray.cut(folder_of(group) / name, dtype, (*leading.values(),), shape, rows)
    write_metadata(
        array.path, array.description(), replace(variable, dims=(*leading, *variable.dims))
    )
    return array


def put(group: zarr.Group, name: str, array: Labelled, **attributes: Any) -> None:
    """Write an array that fits in memory, replacing any of that name."""
    path = folder_of(group) / name
    if path.exists() and name in list_names(path.parent):
        del group[name]
    described, files = chunks.whole_array(np.asarray(array.values))
    variable = Variable(
        array.units, array.long_name, array.dims, attributes={**array.attributes, **attributes}
    )
    write_metadata(path, described, variable)
    for key, content in files.items():
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        (path / key).write_bytes(content)


def attach(group: zarr.Group, coordinates: Mapping[str, Labelled], always: bool = False) -> None:
    """Add each coordinate whose dimensions the group has, and its bounds. `always` adds all."""
    arrays = dims_in(group)
    present = {dim for dims in arrays.values() for dim in dims}
    attached = [
        name
        for name in coordinates
        if name not in arrays and (always or present >= {*coordinates[name].dims})
    ]
    bounds = (coordinates[name].attributes.get("bounds") for name in attached)
    attached += [name for name in bounds if name in coordinates.keys() - {*arrays, *attached}]
    for name in attached:
        put(group, name, coordinates[name])
        _mark_dates(folder_of(group) / name, [np.asarray(coordinates[name].values)])
    if beside := [name for name in attached if coordinates[name].dims != (name,)]:
        earlier = str(group.attrs.get("coordinates", "")).split()
        group.attrs["coordinates"] = " ".join(earlier + beside)


def mark_dates(arrays: Iterable[BlockedArray]) -> None:
    """Restore "since" in the units of the finished arrays that xarray can decode as dates.

    Parameters are never decoded.
    """
    for array in arrays:
        if array.dtype.kind in "fiu":
            _mark_dates(array.path, map(array.read_columns, array.column_blocks()))


def dims_of(array: zarr.Array[Any]) -> tuple[str, ...]:
    """Return the names of an array's dimensions."""
    return tuple(getattr(array.metadata, "dimension_names", None) or ())


def dims_in(group: zarr.Group) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of each array of a group, from their `zarr.json`."""
    folders = (path for path in folder_of(group).iterdir() if path.name != _ABOUT)
    found = {path.name: json.loads((path / _ABOUT).read_bytes()) for path in folders}
    return {name: tuple(found[name].get("dimension_names") or ()) for name in found}


def alike_but_for_case(names: Collection[str]) -> list[str]:
    """Return the names that would be one folder on a disk that ignores case."""
    counts = Counter(map(str.casefold, names))
    return sorted(name for name in names if counts[name.casefold()] > 1)


def labels_at(path: Path) -> Variable:
    """Return the `Variable` of the array at `path`, with the ensemble's dimensions included."""
    described = json.loads((path / _ABOUT).read_bytes())
    attributes, dims = (
        given_attributes(described["attributes"]),
        tuple(described["dimension_names"]),
    )
    units, long_name = attributes.pop("units"), attributes.pop("long_name")
    return Variable(units, long_name, dims, attributes=attributes)


def folder_of(group: zarr.Group) -> Path:
    """Return where a group's files are."""
    store: Any = group.store
    return Path(store.root, group.path)


def _mark_dates(path: Path, blocks: Iterable[NDArray[Any]]) -> None:
    described = json.loads((path / _ABOUT).read_bytes())
    given = given_attributes(described["attributes"])
    if is_since(given["units"]) and "parameter" not in given:
        described["attributes"] = stored_attributes(given, blocks)
        (path / _ABOUT).write_text(json.dumps(described, indent=2))


def write_metadata(path: Path, description: dict[str, Any], variable: Variable) -> None:
    """Create the folder of an array, with its `zarr.json`."""
    if len(variable.dims) != len(description["shape"]):
        raise ValueError(f"{path.name} has the shape {description['shape']}, not {variable.dims}.")
    attributes = {"units": variable.units, "long_name": variable.long_name, **variable.attributes}
    labelled = description | {
        "dimension_names": variable.dims,
        "attributes": stored_attributes(attributes),
    }
    if path.exists():
        raise InputError(
            f"This disk ignores case, and cannot hold {path.name} beside another array of that "
            "name. Merge with an --out on another disk, or rename one of the two."
        )
    path.mkdir()
    (path / _ABOUT).write_text(json.dumps(labelled, indent=2))
