"""The default figures, for a study that has none of its own, such as a user's function."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from firnfleet.jobs.reporting.reading import (
    MOST_POINTS,
    axis_of,
    ensemble_of,
    flat_values,
    how_many,
    labelled_by_value,
    own_dims,
    scalar_names,
    some_of,
    thinned,
)
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    band,
    label,
    literal,
    new_figure,
    new_panels,
    note_infinite,
    whole_ticks,
)
from firnfleet.jobs.terminal.messages import has_spread

MOST_ACROSS = 4
MOST_PANELS = 12
MOST_LINES = 30
_SHARED: dict[str, Any] = {"sharex": "col", "sharey": "row", "squeeze": False}


def distributions(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw a histogram of each scalar: the outputs of a sweep, or all that chains give."""
    ensemble = ensemble_of(result)
    parameters, outputs = scalar_names(ensemble)
    names = _varying(result, outputs if "member" in ensemble.dims else parameters + outputs)
    sample = _sample(ensemble, names[:MOST_PANELS])
    if sample.empty:
        return
    figure, panels = new_panels(sample.shape[1], 3, height=2.1)
    for name, axes in zip(sample, panels, strict=True):
        histogram(axes, sample[name], color=COLORS[0])
        _count_infinite(axes, sample[[name]])
        axes.set_xlabel(label(ensemble[name], width=30))
    caption = f"Distribution of {how_many(sample.shape[1], names, 'varying scalar')}."
    yield ReportFigure("distributions", caption, figure)


def responses(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the scalar outputs of a sweep against the parameters that move them most."""
    members = ensemble_of(result)
    parameters, outputs = scalar_names(members)
    outputs = _varying(result, outputs)
    rows = outputs[:MOST_ACROSS]
    if not parameters or not rows or "member" not in members.dims:
        return
    sample = _sample(members, parameters + rows)
    influence = sample.rank().corr().loc[parameters, rows].abs().max(axis=1)
    columns = influence.fillna(0).nlargest(MOST_ACROSS).index
    figure, grid = new_figure(len(rows), len(columns), height=1 + 1.9 * len(rows), **_SHARED)
    for output, panels in zip(rows, grid, strict=True):
        panels[0].set_ylabel(label(members[output], width=24))
        for parameter, axes in zip(columns, panels, strict=True):
            _scatter(axes, sample[parameter], sample[output])
            axes.label_outer()
    for parameter, axes in zip(columns, grid[-1], strict=True):
        axes.set_xlabel(label(members[parameter], width=80 // len(columns)))
    caption = (
        f"Response of {how_many(len(rows), outputs, 'varying output')} to "
        f"{how_many(len(columns), parameters, 'parameter')}, the most influential first."
    )
    yield ReportFigure("responses", caption, figure)


def pairs(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the joint posterior of the parameters, two at a time."""
    posterior = ensemble_of(result)
    parameters, _ = scalar_names(posterior)
    names = parameters[: MOST_ACROSS + 1]
    if "chain" not in posterior.dims or len(names) < 2:
        return
    sample, size = _sample(posterior, names), len(names) - 1
    figure, grid = new_figure(size, size, height=2 + 1.5 * size, **_SHARED)
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        across, up = names[column], names[row + 1]
        _scatter(axes, sample[across], sample[up])
        axes.set_xlabel(label(posterior[across], width=80 // size))
        axes.set_ylabel(label(posterior[up], width=20 + 20 // size))
        axes.label_outer()
    yield ReportFigure(
        "pairs", f"Draws of {how_many(len(names), parameters, 'parameter')}, in pairs.", figure
    )


def series(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each output of one dimension, with its spread."""
    arrays = summaries(result, 1)
    if not arrays:
        return
    shown = arrays[:MOST_PANELS]
    figure, panels = new_panels(len(shown), 1 if len(shown) < 4 else 2, height=2.4)
    for array, axes in zip(shown, panels, strict=True):
        if "own_axis" in array.attrs:
            along = draw_lines(axes, ensemble_of(result), str(array.name))
        else:
            along = draw_band(axes, array)
        axes.set(xlabel=label(along), ylabel=label(array, width=28))
    caption = f"Median, with 68 % and 90 % intervals, of {how_many(len(shown), arrays, 'series')}."
    if any("own_axis" in array.attrs for array in shown):
        caption += f" Where the axis is not shared, up to {MOST_LINES} lines are drawn instead."
    yield ReportFigure("series", caption, figure)


def draw_band(axes: Axes, array: xr.DataArray, color: str = COLORS[0]) -> xr.DataArray:
    """Draw the summary of a series, and return its axis."""
    (dim,) = own_dims(array)
    points = thinned(array, [dim])
    kind = points[dim].dtype.kind
    along = points[dim] if kind == "M" else axis_of(points, dim)
    band(axes, along, points, color=color)
    if along.size <= 30:
        axes.plot(along, points.sel(statistic="q50"), ".", color=color)
    if kind in "OTU" and along.name == dim and along.size <= 12:
        axes.set_xticks(along.values, map(literal, points[dim].values))
    elif kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        whole_ticks(axes, along)
    return along


def draw_lines(axes: Axes, ensemble: xr.Dataset, name: str, color: str = COLORS[0]) -> xr.DataArray:
    """Draw a series in some members or draws, each against its own axis. Return that axis."""
    axis = ensemble[name].attrs["own_axis"]
    rows = "member" if "member" in ensemble.dims else "draw"
    some = ensemble.isel({rows: some_of(ensemble.sizes[rows], MOST_LINES)})
    some = some.isel(chain=0, missing_dims="ignore")
    across, up = (thinned(some[each], own_dims(some[name])).values for each in (axis, name))
    note_infinite(axes, up)
    for x, y in zip(across, up, strict=True):
        axes.plot(x.tolist() if x.dtype.kind in "OT" else x, y, color=color, lw=0.7, alpha=0.5)
    return ensemble[axis]


def fields(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the mean and the standard deviation of each output of two dimensions."""
    arrays = [part for array in summaries(result, 2) for part in labelled_by_value(array)]
    if not arrays:
        return
    shown = arrays[:MOST_ACROSS]
    figure, grid = new_figure(len(shown), 2, squeeze=False)
    for array, panels in zip(shown, grid, strict=True):
        dims = own_dims(array)
        for statistic, axes in zip(("mean", "sd"), panels, strict=True):
            values = thinned(array.sel(statistic=statistic), dims, 500)
            y, x = (axis_of(values, dim) for dim in dims)
            ordered = values.values[np.ix_(np.argsort(y.values), np.argsort(x.values))]
            note_infinite(axes, ordered)
            image = axes.pcolormesh(np.sort(x), np.sort(y), ordered, rasterized=True)
            figure.colorbar(image, label=label(array, width=28))
            axes.set_title(statistic, loc="left", fontsize=10)
            axes.set(xlabel=label(x), ylabel=label(y))
    caption = f"Mean and standard deviation of {how_many(len(shown), arrays, 'field')}."
    yield ReportFigure("fields", caption, figure)


def histogram(axes: Axes, values: pd.Series, *, color: str, label: str | None = None) -> None:
    """Draw the distribution of numbers, or of texts, with an area of one."""
    if not pd.api.types.is_numeric_dtype(values):
        shares = values.value_counts(normalize=True).sort_index()
        axes.bar(
            [literal(text) for text in shares.index], shares, color=color, alpha=0.6, label=label
        )
    elif (finite := values[np.isfinite(values)].to_numpy(dtype=float)).size:
        bins = min(30, 2 + math.isqrt(finite.size))
        margin = 1e-9 * np.abs(finite).max() if np.ptp(finite) else 0.05 * abs(finite[0]) or 0.5
        span = (finite.min() - margin, finite.max() + margin)
        density, edges = np.histogram(finite, bins, span, density=True)
        axes.stairs(density, edges, fill=True, color=color, alpha=0.6, label=label)
        axes.locator_params(axis="x", nbins=5)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _count_infinite(axes: Axes, sample: pd.DataFrame) -> None:
    """Say above a panel how many of its members or draws it cannot show."""
    if count := np.isinf(sample.select_dtypes("floating")).any(axis=1).sum():
        axes.set_title(f"{count} of {len(sample)} infinite, not shown", loc="right", fontsize=8)


def _scatter(axes: Axes, across: pd.Series, up: pd.Series) -> None:
    points = [
        values if pd.api.types.is_numeric_dtype(values) else values.map(literal)
        for values in (across, up)
    ]
    size = 4 if len(across) < 300 else 2
    axes.plot(*points, "o", markersize=size, markeredgewidth=0, alpha=0.5, rasterized=True)
    _count_infinite(axes, pd.concat([across, up], axis=1))
    if _spans_decades(up):
        axes.set_yscale("log")
    if _spans_decades(across):
        axes.set_xscale("log")
    elif points[0] is across:
        axes.locator_params(axis="x", nbins=5)


def _spans_decades(values: pd.Series) -> bool:
    """Say whether positive values lie more evenly along a logarithmic axis than a linear one."""
    if not pd.api.types.is_float_dtype(values):
        return False
    values = values[np.isfinite(values)]
    return 0 < 30 * values.min() < values.max() and values.median() < values.max() / 5


def _varying(result: xr.DataTree, names: list[str]) -> list[str]:
    """Put scalars in the summary's order, without those that are constant or undefined."""
    quantities = result.attrs["summary"]["quantities"]
    return [
        name
        for name in quantities
        if name in names and (has_spread(quantities[name]) or "probabilities" in quantities[name])
    ]


def _sample(ensemble: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """Read these scalars for a random sample of about `MOST_POINTS` members or draws."""
    if "member" in ensemble.dims:
        chosen = {"member": some_of(ensemble.sizes["member"])}
    else:
        each = math.ceil(MOST_POINTS / ensemble.sizes["chain"])
        chosen = {"draw": some_of(ensemble.sizes["draw"], each)}
    return pd.DataFrame({name: flat_values(ensemble[name].isel(chosen)) for name in names})


def summaries(result: xr.DataTree, rank: int) -> list[xr.DataArray]:
    """Return the statistics of each quantity that has `rank` dimensions of its own."""
    summary = result["summary"].to_dataset()
    names = {*map(str, summary)} - {array.attrs.get("own_axis") for array in summary.values()}
    arrays = (summary[name] for name in sorted(names) if "choices" not in summary[name].attrs)
    return [array for array in arrays if len(own_dims(array)) == rank and array.size]


FIGURE_SOURCES = (distributions, responses, pairs, series, fields)
