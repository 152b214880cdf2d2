"""Figures of the Sobol indices of a `sensitivity` sweep."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from firnfleet.jobs.reporting.reading import axis_of, labelled_by_value, thinned
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    label,
    legend_above,
    literal,
    new_panels,
)

MOST_PANELS = 8
_LABELS = ("order", "bound", "parameter")


def scalar_indices(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the first-order and total indices of each scalar output."""
    arrays = _indices(result, 0)
    if not arrays:
        return
    height = 1.1 + 0.3 * arrays[0].sizes["parameter"]
    figure, panels = new_panels(len(arrays), 2, height=height, sharey=True)
    for array, axes in zip(arrays, panels, strict=True):
        _bars(axes, array.compute())
        axes.set_xlabel(label(array, width=40))
    legend_above(axes)
    caption = (
        "The share of each output's variance that a parameter explains alone (first order) and "
        "with all its interactions (total), with 95 % bootstrap intervals."
    )
    yield ReportFigure("sobol-indices", caption, figure)


def series_indices(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the total indices along each output of one dimension."""
    arrays = _indices(result, 1)
    if not arrays:
        return
    figure, panels = new_panels(len(arrays), 1 if len(arrays) < 4 else 2, height=2.4)
    for array, axes in zip(arrays, panels, strict=True):
        dim = str(array.dims[-1])
        totals = thinned(array.sel(order="total", bound="estimate"), [dim])
        along = axis_of(totals, dim).values
        order = np.argsort(along)
        for place, total in enumerate(totals):
            style = ("-", "--", ":")[place // len(COLORS) % 3]
            name = literal(total["parameter"].item())
            axes.plot(along[order], total.values[order], style, linewidth=1, label=name)
        axes.set(xlabel=label(axis_of(totals, dim)), ylabel=label(array, width=28), ylim=(0, None))
    legend_above(axes)
    yield ReportFigure("sobol-indices-series", "Total Sobol indices along each series.", figure)


def _indices(result: xr.DataTree, rank: int) -> list[xr.DataArray]:
    """Return the first few outputs of `rank` dimensions that vary at all."""
    indices = result["sensitivity"].to_dataset()
    arrays = (a for name in sorted(map(str, indices)) for a in labelled_by_value(indices[name]))
    wanted = (a for a in arrays if a.ndim == len(_LABELS) + rank and a[0, 0].notnull().any())
    return list(itertools.islice(wanted, MOST_PANELS))


def _bars(axes: Axes, indices: xr.DataArray) -> None:
    rows = np.arange(indices.sizes["parameter"])
    for order, offset, name in (("first", -0.2, "first order"), ("total", 0.2, "total")):
        estimate, low, high = indices.sel(order=order, bound=["estimate", "low", "high"]).values
        axes.barh(rows + offset, estimate, height=0.38, label=name)
        axes.hlines(rows + offset, low, high, color="black", linewidth=0.8)
    axes.set_yticks(rows, map(literal, indices["parameter"].values))
    axes.set_ylim(len(rows) - 0.5, -0.5)
