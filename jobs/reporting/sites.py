"""The figures of a run of sites, which show the sites side by side."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from firnfleet.jobs.reporting.reading import Z_90, axis_of, by_value, how_many, own_dims, thinned
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    label,
    literal,
    long_name,
    new_panels,
    whole_ticks,
)
from firnfleet.jobs.terminal.verdict import SOUND

_MOST_SCALARS, _MOST_SERIES, _MOST_NAMES = 12, 4, 40
_BLUE, _VERMILION, *_, _GREY = COLORS


def side_by_side(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each scalar along the sites, and each series on whose axis they agree."""
    summary, sites = result["summary"].to_dataset(), result.attrs["summary"]["sites"]
    listed = dict.fromkeys(name for site in sites.values() for name in site.get("quantities", ()))
    arrays = {
        key: array.assign_attrs(long_name=long_name(array) + key.removeprefix(name))
        for name in sorted(map(str, summary))
        if "flag_values" not in summary[name].attrs
        for key, array in by_value(summary[name]).items()
    }
    if scalars := [arrays[key] for key in listed if key in arrays and arrays[key].ndim == 2]:
        yield _scalars(summary, scalars)
    if series := [array for array in arrays.values() if array.ndim == 3]:
        yield _series(series)


def _scalars(summary: xr.Dataset, arrays: list[xr.DataArray]) -> ReportFigure:
    shown, count = arrays[:_MOST_SCALARS], summary.sizes["site"]
    rows = np.arange(count)
    named = rows[:: -(-count // _MOST_NAMES)]
    is_sound = np.array([status in SOUND for status in summary["site_status"].values.tolist()])
    figure, panels = new_panels(len(shown), 3, height=1.0 + 0.17 * named.size, sharey=True)
    for array, axes in zip(shown, panels, strict=True):
        low, middle, high = _interval(array.compute())
        for chosen, color, words in (
            (is_sound, _BLUE, "Median and 90 %"),
            (~is_sound & np.isfinite(middle), _VERMILION, "In doubt: see the table of sites"),
        ):
            if chosen.any():
                axes.hlines(rows[chosen], low[chosen], high[chosen], color=color, linewidth=1.5)
                axes.plot(middle[chosen], rows[chosen], "o", color=color, markersize=3.5)
                add_to_key(axes, words, Line2D([], [], color=color, marker="o", markersize=3.5))
        axes.set_xlabel(label(array, width=30))
        axes.locator_params(axis="x", nbins=4)
        axes.grid(axis="y", color="0.92")
        axes.set_axisbelow(True)
    panels[0].set_yticks(named, [literal(site)[:40] for site in summary["site"].values[named]])
    panels[0].set_ylim(count - 0.5, -0.5)
    caption = (
        f"Sites side by side: {how_many(len(shown), arrays, 'scalar')}. A row is blank where the "
        "site failed, or has no such result."
    )
    return ReportFigure("sites", caption, figure)


def _series(arrays: list[xr.DataArray]) -> ReportFigure:
    shown = arrays[:_MOST_SERIES]
    figure, panels = new_panels(len(shown), 2, height=2.8)
    for array, axes in zip(shown, panels, strict=True):
        _draw_series(axes, array)
    caption = f"Sites side by side: {how_many(len(shown), arrays, 'series')} with a common axis."
    return ReportFigure("site-series", caption, figure)


def _draw_series(axes: Axes, array: xr.DataArray) -> None:
    """Give each of a few sites a colour and a band, and each of many a thin line."""
    dim = own_dims(array)[1]
    array, is_few = thinned(array, [dim]), array.sizes["site"] <= len(COLORS)
    along = axis_of(array, dim)
    order = np.argsort(along.values, kind="stable")
    x = along.values[order]
    for place, site in enumerate(array["site"].values):
        low, middle, high = _interval(array.isel({"site": place, dim: order}))
        if not np.isfinite(middle).any():
            continue
        color = COLORS[place] if is_few else _BLUE
        (line,) = axes.plot(x, middle, color=color, linewidth=1.2 if is_few else 0.5)
        add_to_key(axes, literal(site) if is_few else "The median of each site", line)
        if is_few:
            axes.fill_between(x, low, high, color=color, alpha=0.18, linewidth=0)
    if is_few:
        add_to_key(axes, "90 % about the median", Patch(color=_GREY, alpha=0.3, linewidth=0))
    axes.set(xlabel=label(along), ylabel=label(array, width=28))
    whole_ticks(axes, along)
    axes.locator_params(axis="x", nbins=5)


def _interval(array: xr.DataArray) -> np.ndarray:
    """Return q5, q50 and q95. Where there are no quantiles, they are those of a Gaussian."""
    mean, sd, *quantiles = array.sel(statistic=["mean", "sd", "q5", "q50", "q95"]).values
    with np.errstate(invalid="ignore"):
        gaussian = [mean - Z_90 * sd, mean, mean + Z_90 * sd]
    return np.where(np.isnan(quantiles), gaussian, quantiles)
