"""Helpers for reading a result's arrays, which may be far larger than memory."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from firnfleet.ensemble.merging.crossed import CROSS, value_labels

ENSEMBLE_DIMS = ("member", "chain", "draw")
Z_90 = 1.645
"""Half of the 90 % interval of a Gaussian, in its s.d."""
MOST_POINTS = 2000
"""How many members, draws or points of a series a figure shows."""


def slabs(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Cut an array into boxes of at most `limit` values, which follow one another in C order."""
    cuts = []
    for axis, size in enumerate(shape):
        step = max(1, limit // max(1, math.prod(shape[axis + 1 :])))
        cuts.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
    return itertools.product(*cuts)


def some_of(count: int, most: int = MOST_POINTS) -> NDArray[np.intp]:
    """Return a sorted, repeatable random sample of at most `most` indices below `count`.

    Every k-th member of a grid or a Sobol sequence would not be a fair sample.
    """
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def thinned(array: xr.DataArray, dims: Sequence[str], most: int = MOST_POINTS) -> xr.DataArray:
    """Read at most `most` evenly spaced points along each of `dims`, numbered if unlabelled."""
    steps = {dim: max(1, math.ceil(array.sizes[dim] / most)) for dim in dims}
    kept = array.isel({dim: slice(None, None, step) for dim, step in steps.items()}).compute()
    unlabelled = [dim for dim in dims if dim not in kept.coords]
    return kept.assign_coords({dim: steps[dim] * np.arange(kept.sizes[dim]) for dim in unlabelled})


def some_members(members: xr.Dataset, most: int = 5000) -> xr.Dataset:
    """Return a repeatable random sample of at most `most` members."""
    return members.isel(member=some_of(members.sizes["member"], most))


def read_rows(array: xr.Variable, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """Read members, or draws numbered through the chains. Zarr would hold all chunks at once."""
    leading = {dim: size for dim, size in array.sizes.items() if dim in ENSEMBLE_DIMS}
    height = (leading | array.encoding.get("preferred_chunks", {}))[list(leading)[-1]]
    *chains, places = np.unravel_index(rows, tuple(leading.values()))
    starts, values = rows - places % height, np.empty((rows.size, *array.shape[len(leading) :]))
    for start in np.unique(starts):
        here = starts == start
        values[here] = array[*(each[here][0] for each in chains), places[here]].values
    return values


def drawn_members(
    members: xr.Dataset, names: Iterable[str], count: int
) -> dict[str, NDArray[np.float64]]:
    """Read `count` members that did not fail, in a random order. They repeat if there are fewer."""
    succeeded = np.flatnonzero(members["status"].to_numpy() == "ok")
    chosen = np.resize(np.random.default_rng(0).permutation(succeeded), count)
    return {name: read_rows(members.variables[name], chosen) for name in names}


def own_dims(array: xr.DataArray) -> tuple[str, ...]:
    """Return the dimensions that the quantity has in a single call or draw."""
    others = (*ENSEMBLE_DIMS, "statistic", *cross_dims(array))
    return tuple(str(dim) for dim in array.dims if dim not in others)


def cross_dims(array: xr.DataArray) -> tuple[str, ...]:
    """Return those of an array's dimensions that come from `sweep.cross`."""
    labelled = (str(dim) for dim in array.dims if dim in array.coords)
    return tuple(dim for dim in labelled if CROSS in array.coords[dim].attrs)


def by_value(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """Split an array by the values of its cross. Each part is named as in `summary.json`."""
    dims = cross_dims(array)
    labels = value_labels({dim: array[dim].values.tolist() for dim in dims})
    places = np.ndindex(*(array.sizes[dim] for dim in dims))
    return {
        f"{array.name}[{label}]" if dims else str(array.name): array.isel(
            dict(zip(dims, place, strict=True))
        )
        for label, place in zip(labels, places, strict=True)
    }


def labelled_by_value(array: xr.DataArray) -> Iterator[xr.DataArray]:
    """Yield the parts of `by_value`, each with its value in its long name."""
    for key, part in by_value(array).items():
        value = key.removeprefix(str(array.name))
        yield part.assign_attrs(long_name=array.attrs["long_name"] + value)


def ensemble_of(result: xr.DataTree) -> xr.Dataset:
    """Return the members of a sweep, or the draws of chains."""
    return result["members" if "members" in result.children else "posterior"].to_dataset()


def scalar_names(ensemble: xr.Dataset) -> tuple[list[str], list[str]]:
    """Return the names of the varied parameters, and those of the other scalar numbers."""
    scalars = {str(name): array for name, array in ensemble.items() if not own_dims(array)}
    parameters = [name for name in sorted(scalars) if "parameter" in scalars[name].attrs]
    numbers = [name for name in sorted(scalars) if scalars[name].dtype.kind in "fiub"]
    return parameters, [name for name in numbers if name not in parameters]


def axis_of(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Return the axis for plotting along `dim`: a numeric coordinate, years, or the indices."""
    along = [array[name] for name in array.coords if array[name].dims == (dim,)]
    labelled = [each for each in along if each.dtype.kind in "fiu" and "units" in each.attrs]
    if labelled:
        return min(labelled, key=lambda each: each.name != dim)
    if array[dim].dtype.kind in "fiu":
        return array[dim]
    if holds_dates(array[dim]) and array[dim].notnull().all():
        return array[dim].dt.decimal_year.drop_attrs().assign_attrs(units="year").rename(dim)
    return xr.DataArray(np.arange(array.sizes[dim]), dims=dim, name=dim)


def holds_dates(array: xr.DataArray | xr.Variable) -> bool:
    """Say whether an array of a result was decoded as dates, of NumPy or of cftime."""
    return array.dtype.kind in "MO" and "units" in array.encoding


def flat_values(array: xr.DataArray) -> NDArray[Any]:
    """Read the values in C order. Texts, dates and named choices become arrays of strings."""
    values = array.values.ravel()
    if values.dtype.kind == "M":
        dates = np.datetime_as_string(values, unit="auto")
        return np.where(np.isnat(values), "", dates).astype(object)
    if "choices" in array.attrs and "draw" in array.dims:
        return np.array(array.attrs["choices"], dtype=object)[values.astype(int)]
    if values.dtype.kind == "O":
        return np.array([_as_text(value) for value in values], dtype=object)
    return values if values.dtype.kind in "fiub" else values.astype(object)


def _as_text(value: Any) -> Any:
    """Write a date of cftime as those of NumPy are written, and a missing one as nothing."""
    if hasattr(value, "calendar"):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value != value else value


def units_of(data_array: xr.DataArray) -> str:
    """Return the units, or nothing for a pure number."""
    text = str(data_array.attrs.get("units", ""))
    return "" if text == "1" else text


def with_units(text: str, data_array: xr.DataArray) -> str:
    """Return "text (units)", or the text alone for a pure number."""
    return f"{text} ({units})" if (units := units_of(data_array)) else text


def how_many(shown: int, whole: list, noun: str) -> str:
    """Say "each scalar", or "12 of the 40 scalars"."""
    plural = noun.removesuffix("s") + "s"
    return f"each {noun}" if shown == len(whole) else f"{shown} of the {len(whole)} {plural}"
