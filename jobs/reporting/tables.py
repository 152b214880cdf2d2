"""A result as flat tables: one for each group and set of dimensions."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from firnfleet.jobs.reporting.reading import (
    ENSEMBLE_DIMS,
    cross_dims,
    flat_values,
    own_dims,
    slabs,
    with_units,
)
from firnfleet.jobs.terminal.messages import ensemble_size

CELLS_AT_ONCE = 1_000_000
_LABEL_DIMS = {"diagnostics": 1, "sensitivity": 3}
"""How many leading dimensions all arrays of a group share. Table names leave these out."""


@dataclass(frozen=True)
class Table:
    """A table of variables that share `dims`, with a row for each point. It is read lazily.

    A variable along `statistic` has a column for each statistic. Without `dims`, each variable is
    a row. `counts` say how many of the `size` members or draws a variable's statistics cover.
    """

    data: xr.Dataset
    dims: tuple[str, ...]
    counts: Mapping[str, xr.Variable]
    size: int

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.data]

    @property
    def rows(self) -> int:
        if not self.dims:
            return len(self.data.data_vars)
        return math.prod(self.data.sizes[dim] for dim in self.dims)

    @property
    def columns(self) -> int:
        if not self.dims:
            return len(self._row(next(iter(self.data.data_vars.values()))))
        arrays = (array for name, array in self.data.variables.items() if name != "statistic")
        return sum(array.sizes.get("statistic", 1) for array in arrays) + len(self.incomplete)

    @property
    def holds_ensemble_arrays(self) -> bool:
        """Say whether each member or draw takes many rows."""
        return bool({*self.dims} & {*ENSEMBLE_DIMS}) and any(map(own_dims, self.data.values()))

    def frames(self) -> Iterator[pd.DataFrame]:
        """Read the rows in order, a bounded number at a time."""
        if not self.dims:
            yield pd.DataFrame([self._row(array) for array in self.data.data_vars.values()])
            return
        shape = [self.data.sizes[dim] for dim in self.dims]
        for box in slabs(shape, CELLS_AT_ONCE // self.columns):
            counts = {name: self.counts[name][box] for name in self.incomplete}
            yield _frame(self.data.isel(dict(zip(self.dims, box, strict=True))), self.dims, counts)

    @cached_property
    def incomplete(self) -> list[str]:
        """The variables with a statistic that leaves out some members or draws."""
        return [
            name
            for name, count in self.counts.items()
            if any(count[box].values.min() < self.size for box in slabs(count.shape, CELLS_AT_ONCE))
        ]

    def _row(self, array: xr.DataArray) -> dict[str, object]:
        labels, name = array["statistic"].values if array.ndim else ["value"], str(array.name)
        return {
            "quantity": name,
            "units": array.attrs.get("units", ""),
            **dict(zip(labels, np.atleast_1d(array.values), strict=True)),
            "long_name": array.attrs.get("long_name", ""),
            **({"total_sd": array.attrs["total_sd"]} if "total_sd" in array.attrs else {}),
            **({"count": int(self.counts[name].values)} if name in self.counts else {}),
        }


def tables_of(result: xr.DataTree) -> dict[str, Table]:
    """Return every table, named by its group and, after dots, the quantities' own dimensions."""
    tables, size = {}, ensemble_size(result.attrs["summary"])
    for group in sorted(
        {*result.children} - {"counts"}, key=lambda name: (name != "summary", name)
    ):
        data = result[group].to_dataset()
        has_counts = group == "summary" and "counts" in result.children
        counts = result["counts"].variables if has_counts else {}
        for name, found in result.attrs["summary"]["quantities"].items():
            if group == "summary" and name in data and "total_sd" in found:
                data[name] = data[name].assign_attrs(total_sd=found["total_sd"])
        by_dims = defaultdict(list)
        for name in sorted(data, key=lambda name: _column_order(data[name])):
            dims = tuple(str(dim) for dim in data[name].dims if dim != "statistic")
            if dims == ("member",) and "status" in data:  # a parameter stands beside each call
                dims += cross_dims(data["status"])
            by_dims[dims].append(name)
        for dims, names in sorted(by_dims.items(), key=lambda pair: len(pair[0])):
            own = own_dims(data[names[0]])[_LABEL_DIMS.get(group, 0) :]
            cross = () if group == "members" else cross_dims(data[names[0]])
            title = ".".join([group, *cross, *own])
            while title in tables:
                title += "_"
            numbered = {
                dim: pd.RangeIndex(data.sizes[dim]) for dim in dims if dim not in data.coords
            }
            counted = {str(n): counts[n] for n in names if n in counts}
            tables[title] = Table(data[names].assign_coords(numbered), dims, counted, size)
    return tables


def _column_order(array: xr.DataArray) -> tuple[bool, bool, bool, bool, str]:
    """Order columns: parameters, outputs, flags, then whether and why a member failed."""
    name, is_flag = str(array.name), "flag_values" in array.attrs
    return name == "error", name == "status", is_flag, "parameter" not in array.attrs, name


def _frame(
    data: xr.Dataset, dims: tuple[str, ...], counts: Mapping[str, xr.Variable]
) -> pd.DataFrame:
    sizes = {dim: data.sizes[dim] for dim in dims}
    others = [name for name in data.coords if name not in (*dims, "statistic")]
    columns = {}
    for name in [*dims, *others, *data.data_vars]:
        array = data[name].compute()
        parts = {str(name): array}
        if "statistic" in array.dims:
            parts = {f"{name}_{each}": array.sel(statistic=each) for each in data.statistic.values}
        for heading, part in parts.items():
            spread = xr.DataArray(part.variable.set_dims(sizes))
            columns[with_units(heading, array)] = flat_values(spread)
        if name in counts:
            columns[f"{name}_count"] = counts[str(name)].values.ravel()
    return pd.DataFrame(columns)
