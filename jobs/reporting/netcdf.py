"""Export of a whole result to NetCDF-4, in blocks, so that it need not fit in memory."""

import errno
import json
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from firnfleet.ensemble.model.output_values import TIME_UNITS, convert
from firnfleet.ensemble.model.time_units import stored_attributes
from firnfleet.jobs.reporting.reading import holds_dates, slabs

VALUES_AT_ONCE = 2**20
_CHUNK = 2**17  # values
_STORE_ATTRIBUTES = ("chunk_files", "contents")


def write_netcdf(result: xr.DataTree, path: Path) -> None:
    """Write every group. Attributes that NetCDF cannot hold become JSON."""
    attributes = {key: value for key, value in result.attrs.items() if key not in _STORE_ATTRIBUTES}
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(_netcdf_attributes(attributes))
            for name, node in result.children.items():
                _write_group(file.createGroup(name), node.to_dataset())
    except RuntimeError as error:  # as the library reports a full disk
        raise OSError(errno.EIO, str(error)) from error


def _write_group(group: netCDF4.Group, data: xr.Dataset) -> None:
    for dim, size in data.sizes.items():
        group.createDimension(str(dim), size)
    for name, variable in data.variables.items():
        attributes = _netcdf_attributes(variable.attrs)
        if holds_dates(variable):
            attributes |= {
                "units": TIME_UNITS,
                "calendar": variable.encoding.get("calendar", "standard"),
            }
        if name in data.data_vars:
            coordinates = [str(each) for each in data[name].coords if each not in data.dims]
            attributes |= {"coordinates": " ".join(coordinates)} if coordinates else {}
        if variable.dtype.kind == "b":
            attributes["dtype"] = "bool"  # by which xarray restores it from bytes
        stored = _create(group, str(name), variable, is_data=name in data.data_vars)
        stored.set_var_chunk_cache(8 * VALUES_AT_ONCE)
        blocks = _blocks(str(name), variable) if holds_dates(variable) else ()
        stored.setncatts(stored_attributes(attributes, (values for _, values in blocks)))
        for box, values in _blocks(str(name), variable):
            stored[box or ...] = values.astype(object if stored.dtype is str else stored.dtype)


def _blocks(name: str, variable: xr.Variable) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
    """Yield each slab and its values, with dates in `TIME_UNITS`."""
    for box in slabs(variable.shape, VALUES_AT_ONCE):
        values = variable[box].values
        yield box, convert(name, values)[0] if holds_dates(variable) else values


def _create(group: netCDF4.Group, name: str, variable: xr.Variable, *, is_data: bool) -> Any:
    dims = [str(dim) for dim in variable.dims]
    kind = variable.dtype.kind
    if holds_dates(variable):
        return group.createVariable(name, "f8", dims, fill_value=np.nan)
    if kind not in "fiub":
        return group.createVariable(name, str, dims)
    options: dict[str, Any] = {"fill_value": np.nan if kind == "f" and is_data else False}
    if variable.size > 1:
        chunk = [cut.stop for cut in next(slabs(variable.shape, _CHUNK))]
        options |= {"compression": "zlib", "complevel": 1, "chunksizes": chunk}
    return group.createVariable(name, "i1" if kind == "b" else variable.dtype.name, dims, **options)


def _netcdf_attributes(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    return {
        str(key): json.dumps(value, ensure_ascii=False)
        if isinstance(value, dict | bool | None)
        else value
        for key, value in attributes.items()
    }
