"""The series of a result's summary, as tables that each lie along one axis."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.reading import axis_of, cross_dims, flat_values, units_of
from firnfleet.jobs.reporting.tables import Table

_MOST_NUMBERED = 20
"""A second numeric dimension up to this length labels series. A longer one makes a field."""


@dataclass(frozen=True)
class SeriesTable:
    """Series along (`statistic`, `dim`), at the position `labels` on their other dimensions.

    `counts` are those of the series that leave out some members or draws. All is read lazily.
    """

    name: str
    data: xr.Dataset
    dim: str
    labels: Mapping[str, int]
    counts: Mapping[str, xr.Variable]

    @property
    def rows(self) -> int:
        return self.data.sizes[self.dim]

    @property
    def title(self) -> str:
        """The name and the labels, as in "summary.scenario.year, scenario = low"."""
        labels = (
            f"{name} = {flat_values(each)[0]} {units_of(each)}".strip()
            for name, each in sorted(self.data.coords.items())
            if not each.ndim
        )
        return ", ".join([self.name, *labels])

    @property
    def coordinates(self) -> list[xr.DataArray]:
        """The axis in numbers, and then the other coordinates along it."""
        first = next(iter(self.data.values()))
        axis = axis_of(first, self.dim)
        if axis.name == self.dim and first[self.dim].dtype.kind in "MO":  # in decimal years
            axis = axis.rename("decimal_year").assign_attrs(units="CE" * ("units" in axis.attrs))
        others = (first[name] for name in sorted(map(str, first.coords)) if name != axis.name)
        return [axis, *(each for each in others if each.dims == (self.dim,) and each.attrs)]


def series_tables(name: str, table: Table) -> Iterator[SeriesTable]:
    """Split a table of the summary by its labels. Scalars and fields give nothing."""
    data = table.data[[each for each in table.names if "statistic" in table.data[each].dims]]
    if name.partition(".")[0] != "summary" or not data:
        return
    crossed = cross_dims(next(iter(data.values())))
    axes = [dim for dim in table.dims if dim not in crossed and data[dim].dtype.kind not in "TUS"]
    if not axes:
        return
    dim = max(reversed(axes), key=lambda dim: data.sizes[dim])
    if math.prod(data.sizes[other] for other in axes if other != dim) > _MOST_NUMBERED:
        return
    others = [other for other in table.dims if other != dim]
    for place in np.ndindex(*(data.sizes[other] for other in others)):
        labels = dict(zip(others, place, strict=True))
        counts = {each: table.counts[each].isel(labels) for each in table.incomplete}
        yield SeriesTable(name, data.isel(labels), dim, labels, counts)
