"""NetCDF and MATLAB files and firnfleet's results: one table for each dimension of each group."""

import pickle
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.time_units import given_attributes
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.limits import check_shape
from firnfleet.jobs.readers.metadata import doubts_of_run, find_doi
from firnfleet.jobs.readers.sheet import Field, NoTableError, Sheet
from firnfleet.jobs.readers.units import round_significant

_UNWRITTEN = 9.969209968386869e36
"""What NetCDF leaves in floats that were never written, if no fill value is declared."""
_LOAD_MATLAB = """import pickle, sys, scipy.io
variables = scipy.io.loadmat(sys.argv[1], appendmat=False, simplify_cells=True)
pickle.dump(variables, sys.stdout.buffer)"""
"""SciPy's reader crashes the interpreter on some damaged files, so it runs in a subprocess."""


def read_arrays(path: Path, wanted: str | None) -> list[Sheet]:
    """Return the tables, named "GROUP.DIMENSION". A result gives its summary unless asked."""
    try:
        with ExitStack() as stack:
            form, opened = _open(path)
            groups = {name: stack.enter_context(group) for name, group in opened.items()}
            attributes = groups["/"].attrs
            is_result = "format_version" in attributes and (path.is_dir() or "/summary" in groups)
            own = "/" + (wanted or "summary").partition(".")[0]  # a result's others are not read
            names = [own] if is_result and own in groups else list(groups)
            sheets = [sheet for name in names for sheet in _tables(path, name, groups[name])]
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, MemoryError) as error:
        raise InputError(f"{path.name} is damaged and cannot be opened ({error!r}).") from None
    if not sheets:
        raise NoTableError(
            f"{path.name} has no series of numbers in {', '.join(names)}. Its groups, of which "
            f"sheet picks one, are {', '.join(groups)}."
        )
    summary = attributes.get("summary")
    for sheet in sheets:
        sheet.format = "firnfleet result" if is_result else form
        sheet.citation = "" if is_result else citation_in(attributes)
        sheet.notes += doubts_of_run(summary) if isinstance(summary, dict) else []
    return sheets


def _open(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the name of the format, and each group's dataset."""
    import xarray as xr

    from firnfleet.jobs.results.opening import open_result

    if path.is_dir():
        return "Zarr", open_result(path).to_dict()
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with path.open("rb") as stream:
        start = stream.read(8)
    if start == b"MATLAB 5":  # version 7.3 is HDF5, as NetCDF-4 is
        return "MATLAB", {name: xr.Dataset(_vectors(part)) for name, part in _structs(path).items()}
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        # The NetCDF library reads the lost end of a classic file as zeros. SciPy refuses it.
        return "NetCDF", {"/": xr.open_dataset(path, engine="scipy", mmap=False, **options)}
    form = "MATLAB" if start == b"MATLAB 7" else "NetCDF"
    return form, xr.open_groups(path, engine="netcdf4", **options)


def _structs(path: Path) -> dict[str, dict[str, Any]]:
    """Return the variables of a MATLAB file, and those of each struct in it."""
    load = subprocess.run([sys.executable, "-P", "-c", _LOAD_MATLAB, path], capture_output=True)
    if load.returncode:
        raise InputError(f"{path.name} is damaged, or too large. Save it again from MATLAB.")
    top = pickle.loads(load.stdout)
    return {"/": top} | {f"/{name}": part for name, part in top.items() if isinstance(part, dict)}


def _vectors(variables: dict[str, Any]) -> dict[str, Any]:
    """Put vectors of one length along one dimension. A matrix gives NAME_1, NAME_2 and so on."""
    vectors = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and name[:2] != "__":
            if value.ndim == 1:
                vectors[name] = value
            elif value.ndim == 2 and value.shape[0] >= value.shape[1]:
                vectors |= {f"{name}_{at}": column for at, column in enumerate(value.T, 1)}
    return {name: (f"{len(vector)} rows", vector) for name, vector in vectors.items()}


def _tables(path: Path, group: str, dataset: Any) -> list[Sheet]:
    series, sheets = _series(dataset), []
    for dimension in dict.fromkeys(variable.dims[0] for variable in series.values()):
        along = {name: each for name, each in series.items() if each.dims == (dimension,)}
        rows = dataset.sizes[dimension]
        check_shape(path.name, rows, len(along))
        fields = [
            Field(position, name, _floats(each), str(given_attributes(each.attrs).get("units", "")))
            for position, (name, each) in enumerate(along.items(), 1)
        ]
        name = f"{group}.{dimension}".lstrip("/.")
        sheets.append(Sheet(path, "", fields, np.arange(rows) + 1, name, counted_in="row"))
    return sheets


def _series(dataset: Any) -> dict[str, Any]:
    """Return the numeric variables that lie along one dimension, coordinates first."""
    statistics = list(dataset["statistic"].values) if "statistic" in dataset.coords else []
    series = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        variable = dataset.variables[name]
        if variable.dtype.kind not in "fiu" or variable.attrs.get("MATLAB_class") == "char":
            continue
        if "statistic" in variable.dims and "mean" in statistics:
            series[name] = variable.isel(statistic=statistics.index("mean"))
            if "sd" in statistics and f"{name}_sd" not in dataset:
                series[f"{name}_sd"] = variable.isel(statistic=statistics.index("sd"))
        else:
            series[name] = variable
    squeezed = {name: each.squeeze() if each.ndim > 1 else each for name, each in series.items()}
    return {name: value for name, value in squeezed.items() if value.ndim == 1 and value.size}


def _floats(variable: Any) -> Array:
    """Return the values as float64, so that -35.2 in single precision is still -35.2."""
    stored = variable.values
    values = np.where(stored.astype(float) == _UNWRITTEN, np.nan, stored).astype(float)
    if stored.dtype == np.float32:
        short = round_significant(values, 7, np.abs(values))
        return np.where(short.astype(np.float32) == stored, short, values)
    return values


def citation_in(attributes: dict[str, Any]) -> str:
    """Return the citation and the DOI among a file's global attributes, or else ""."""
    texts = {name.lower(): " ".join(str(value).split()) for name, value in attributes.items()}
    citation = texts.get("citation") or texts.get("references") or texts.get("reference") or ""
    doi = "" if find_doi(citation) else find_doi(" ".join([texts.get("doi", ""), *texts.values()]))
    return f"{citation} {doi}".strip()
