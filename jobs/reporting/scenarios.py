"""The figures of a sweep with a `cross`: each output by value, and the paired differences."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from firnfleet.ensemble.merging.statistics import describe_columns
from firnfleet.jobs.reporting import generic
from firnfleet.jobs.reporting.reading import (
    by_value,
    cross_dims,
    ensemble_of,
    how_many,
    own_dims,
    scalar_names,
    some_members,
    thinned,
)
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    label,
    literal,
    new_figure,
    note_infinite,
)

_MOST_ROWS = 6
_MOST_MEMBERS = 1000  # from which the differences of a series are summarised


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the figures of a crossed sweep of any study."""
    for source in (scalars, series, generic.fields):
        yield from source(result)


def scalars(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each scalar output under each value, beside its change within each member."""
    members = some_members(ensemble_of(result))
    names = scalar_names(members)[1]
    if not (shown := names[:_MOST_ROWS]):
        return
    figure, grid = _new_rows(len(shown), members, height=1.9)
    for name, panels in zip(shown, grid, strict=True):
        parts = _coloured(members[name].compute(), panels[0])
        for place, (color, part) in enumerate(parts.items()):
            note_infinite(panels[0], part.values)
            generic.histogram(panels[0], pd.Series(part.values), color=color)
            if place:
                generic.histogram(panels[1], pd.Series(part - parts[COLORS[0]]), color=color)
        for axes in panels:
            axes.set_xlabel(label(members[name], width=45))
    caption = _caption(f"Distribution of {how_many(len(shown), names, 'scalar')}", members)
    yield ReportFigure("scenarios", caption, figure)


def series(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw a fan for each value of each series, beside those of the change within each member."""
    members = some_members(ensemble_of(result), _MOST_MEMBERS)
    arrays = [array for array in generic.summaries(result, 1) if "parameter" not in array.attrs]
    if not (shown := arrays[:_MOST_ROWS]):
        return
    figure, grid = _new_rows(len(shown), members, height=2.4)
    for array, panels in zip(shown, grid, strict=True):
        name, dims = str(array.name), own_dims(array)
        first, *_ = calls = list(by_value(members[name]).values())
        for place, (color, part) in enumerate(_coloured(array, panels[0]).items()):
            if "own_axis" in array.attrs:  # so its places cannot be paired
                some = members.sel({dim: part[dim] for dim in cross_dims(array)})
                along = generic.draw_lines(panels[0], some, name, color)
                continue
            along = generic.draw_band(panels[0], part, color)
            if place:
                change = thinned(calls[place], dims).values - thinned(first, dims).values
                described = thinned(part, dims).copy(data=describe_columns(change.astype(float)))
                generic.draw_band(panels[1], described, color)
        for axes in panels:
            axes.set(xlabel=label(along), ylabel=label(array, width=28))
            axes.set_visible(axes.has_data())
            if along.dtype.kind in "fiu" and along.size > 12:
                axes.locator_params(axis="x", nbins=5)
    what = f"Median, with 68 % and 90 % intervals, of {how_many(len(shown), arrays, 'series')}"
    caption = _caption(what, members)
    if any("own_axis" in array.attrs for array in shown):
        caption += " Where the axis is not shared, some members are drawn as lines instead."
    yield ReportFigure("scenarios-series", caption, figure)


def _new_rows(count: int, members: xr.Dataset, height: float) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure with a row for each output, and a second column for any differences."""
    first, *others = by_value(members["status"]).values()
    figure, grid = new_figure(count, 1 + bool(others), height=0.9 + height * count, squeeze=False)
    if others:
        title = literal(f"Minus the same member with {_values(first, members['status'])}")
        grid[0, 1].set_title(title, loc="left", fontsize=9, wrap=True)
    return figure, grid.tolist()


def _coloured(array: xr.DataArray, axes: Axes) -> dict[str, xr.DataArray]:
    """Return an array under each value by its colour, and add these to the key."""
    parts = dict(zip(COLORS, by_value(array).values(), strict=False))
    for color, part in parts.items():
        add_to_key(axes, literal(_values(part, array)), Patch(color=color, alpha=0.6, linewidth=0))
    return parts


def _values(part: xr.DataArray, whole: xr.DataArray) -> str:
    return ", ".join(f"{dim} = {part[dim].item()}" for dim in cross_dims(whole))


def _caption(what: str, members: xr.Dataset) -> str:
    cases = list(by_value(members["status"]))
    caption = f"{what}, under {how_many(min(len(cases), len(COLORS)), cases, 'scenario')}."
    paired = " A member has the same parameters and random numbers in all, so differences pair up."
    return caption + paired * (len(cases) > 1)
