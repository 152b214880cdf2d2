"""NetCDF files and firnfleet's results: one table for each dimension of each group."""

from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.variables import Array
from jobs.readers.limits import check_shape
from jobs.readers.metadata import find_doi
from jobs.readers.sheet import Field, NoTableError, Sheet
from jobs.readers.units import round_significant

_UNWRITTEN = 9.969209968386869e36
"""What NetCDF leaves in floats that were never written, if no fill value is declared."""


def read_labelled(path: Path, wanted: str | None) -> list[Sheet]:
    """Return the tables, named "GROUP/DIMENSION". A result gives its summary unless asked."""
    import xarray as xr

    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    try:
        groups = xr.open_groups(path, decode_times=False, decode_timedelta=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path.name} is damaged and cannot be opened ({error}).") from None
    try:
        attributes = groups["/"].attrs
        is_result = "format_version" in attributes and "/summary" in groups
        if path.is_dir() and "format_version" not in attributes:
            raise InputError(f"{path.name} is a Zarr store, but not a result of firnfleet.")
        chosen = "/" + (wanted or "summary").strip("/")
        if is_result and (chosen in groups or chosen.rpartition("/")[0] in groups.keys() - {""}):
            names = [name for name in groups if chosen == name or chosen.startswith(f"{name}/")]
        else:
            names = list(groups)
        sheets = [sheet for name in names for sheet in _tables(path, name, groups[name])]
    finally:
        for group in groups.values():
            group.close()
    if not sheets:
        raise NoTableError(f"{path.name} has no numbers along a single dimension there.")
    for sheet in sheets:
        sheet.format = "firnfleet result" if is_result else "NetCDF"
        sheet.citation = "" if is_result else _citation(attributes)
    return sheets


def _tables(path: Path, group: str, dataset: Any) -> list[Sheet]:
    series = _series(dataset)
    sheets = []
    for dimension in dict.fromkeys(variable.dims[0] for variable in series.values()):
        along = {
            name: variable for name, variable in series.items() if variable.dims == (dimension,)
        }
        rows = dataset.sizes[dimension]
        check_shape(path.name, rows, len(along))
        fields = [
            Field(position, name, _floats(variable), str(variable.attrs.get("units", "")))
            for position, (name, variable) in enumerate(along.items(), 1)
        ]
        name = f"{group}/{dimension}".strip("/")
        sheets.append(Sheet(path, "", fields, np.arange(rows) + 1, name, counted_in="row"))
    return sheets


def _series(dataset: Any) -> dict[str, Any]:
    """Return the numeric variables that lie along one dimension, coordinates first."""
    statistics = list(dataset["statistic"].values) if "statistic" in dataset.coords else []
    series = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        variable = dataset.variables[name]
        if variable.dtype.kind not in "fiu":
            continue
        if "statistic" in variable.dims and "mean" in statistics:
            series[name] = variable.isel(statistic=statistics.index("mean"))
            if "sd" in statistics and f"{name}_sd" not in dataset:
                series[f"{name}_sd"] = variable.isel(statistic=statistics.index("sd"))
        else:
            series[name] = variable
    squeezed = {
        name: value.squeeze() if value.ndim > 1 else value for name, value in series.items()
    }
    return {name: value for name, value in squeezed.items() if value.ndim == 1 and value.size}


def _floats(variable: Any) -> Array:
    """Return the values as float64, so that -35.2 in single precision is still -35.2."""
    stored = variable.values
    values = np.where(stored.astype(float) == _UNWRITTEN, np.nan, stored).astype(float)
    if stored.dtype == np.float32:
        short = round_significant(values, 7, np.abs(values))
        return np.where(short.astype(np.float32) == stored, short, values)
    return values


def _citation(attributes: dict[str, Any]) -> str:
    texts = {name.lower(): " ".join(str(value).split()) for name, value in attributes.items()}
    citation = texts.get("citation") or texts.get("references") or texts.get("reference") or ""
    doi = "" if find_doi(citation) else find_doi(" ".join([texts.get("doi", ""), *texts.values()]))
    return f"{citation} {doi}".strip()
