"""The figures of a weighed sweep: each quantity before and after weighing."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from firnfleet.ensemble.merging.weighted import effective_count
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.generic import MOST_PANELS
from firnfleet.jobs.reporting.reading import axis_of, how_many, thinned
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    literal,
    new_panels,
    whole_ticks,
)

_BLUE, *_, _GREY = COLORS
MEAN_ALONE = "Weighted mean of too few members"
_TAIL = 0.0005  # of the weight, which a histogram leaves out at each end

Case = dict[str, int]
"""The position along each crossed dimension."""


def scalars(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the weighted histogram of each varying scalar, over the unweighted one.

    One to which a study adds errors is left out, as its members would look too sure.
    """
    members, summary = result["members"].to_dataset(), result["summary"].to_dataset()
    widened = result["spread"].variables if "spread" in result.children else {}
    panels = [panel for panel in _panels(result, 0) if panel[0] not in widened]
    if not (shown := panels[:MOST_PANELS]):
        return
    figure, grid = new_panels(len(shown), 2 if len(shown) == 4 else 3, height=2.2)
    for (name, case), axes in zip(shown, grid, strict=True):
        values = members[name].isel(case, missing_dims="ignore").values.astype(float)
        mean, _, *quantiles = summary[name].isel(case).values
        _histogram(axes, values, np.ones(values.size), _GREY, "Prior")
        if not np.isnan(quantiles).all():
            _histogram(axes, values, members["weight"].isel(case).values, _BLUE, "Weighed")
        elif np.isfinite(mean):
            add_to_key(axes, MEAN_ALONE, axes.axvline(mean, color=_BLUE, linestyle=":"))
        axes.set(xlabel=label(summary[name], width=30), yticks=[])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=5)
        name_case(axes, members, case)
    caption = (
        f"The members before and after weighing, for {how_many(len(shown), panels, 'scalar')}. "
        "Each histogram has an area of one. Where the two are alike, the observations say little."
    )
    yield ReportFigure("weighed", caption, figure)


def series(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the weighted band of each varying series, over the unweighted one."""
    summary, before = result["summary"].to_dataset(), result["prior_summary"].to_dataset()
    panels = _panels(result, 1)
    if not (shown := panels[:MOST_PANELS]):
        return
    figure, grid = new_panels(len(shown), 1 if len(shown) < 4 else 2, height=2.4)
    for (name, case), axes in zip(shown, grid, strict=True):
        dim = str(summary[name].dims[-1])
        weighed, prior = (
            thinned(group[name].isel(case, missing_dims="ignore"), [dim])
            for group in (summary, before)
        )
        along = axis_of(weighed, dim)
        order = np.argsort(along.values, kind="stable")
        x, (low, high) = along.values[order], prior.sel(statistic=["q5", "q95"]).values[:, order]
        area = axes.fill_between(x, low, high, color=_GREY, alpha=0.25, linewidth=0)
        add_to_key(axes, "Prior, 90 %", area)
        band(axes, along, weighed)
        alone = weighed.sel(statistic="mean").where(weighed.sel(statistic="q50").isnull())
        if alone.notnull().any():
            add_to_key(axes, MEAN_ALONE, *axes.plot(x, alone[order], ":", color=_BLUE))
        axes.set(xlabel=label(along), ylabel=label(summary[name], width=28))
        whole_ticks(axes, along)
        name_case(axes, summary, case)
    caption = f"The weighed members over the prior, for {how_many(len(shown), panels, 'series')}."
    yield ReportFigure("weighed-series", caption, figure)


def cases_of(result: xr.DataTree) -> list[Case]:
    """Return each combination of crossed values. Without a `cross`, the only one is empty."""
    weight = result["members"].variables["weight"]
    dims = [str(dim) for dim in weight.dims[1:]]
    return [dict(zip(dims, index, strict=True)) for index in np.ndindex(weight.shape[1:])]


def name_case(axes: Axes, data: xr.Dataset, case: Case) -> None:
    """Put the crossed values above a panel."""
    values = (f"{dim} = {data[dim].values[index]}" for dim, index in case.items())
    axes.set_title(literal(", ".join(values)), loc="left", fontsize=9)


def _panels(result: xr.DataTree, rank: int) -> list[tuple[str, Case]]:
    """Return each case of each quantity that varies, and has `rank` dimensions that all share."""
    summary, before = result["summary"].to_dataset(), result["prior_summary"].to_dataset()
    cases, own_axes = cases_of(result), {a.attrs.get("own_axis") for a in summary.values()}
    names = [
        str(name)
        for name, array in summary.items()
        if array.ndim == 1 + len(cases[0]) + rank
        and not (name in own_axes or "own_axis" in array.attrs)
        and (before[name].sel(statistic="sd") != 0).any()
        and array.sel(statistic=["mean", "q50"]).notnull().any()
    ]
    names.sort(key=lambda name: ("parameter" not in summary[name].attrs, name))
    return [(name, case) for name in names for case in cases]


def _histogram(axes: Axes, values: Array, weights: Array, color: str, legend: str) -> None:
    kept = np.isfinite(values) & (weights > 0)
    if not kept.any():
        return
    values, weights = values[kept], weights[kept] / weights[kept].sum()
    ends = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    margin = 1e-9 * np.abs(ends).max() if np.ptp(ends) else 0.05 * abs(ends[0]) or 0.5
    bins = min(30, 2 + math.isqrt(int(effective_count(weights))))
    span = (ends[0] - margin, ends[1] + margin)
    density, edges = np.histogram(values, bins, span, weights=weights, density=True)
    axes.stairs(density, edges, fill=True, color=color, alpha=0.55)
    add_to_key(axes, legend, Patch(color=color, alpha=0.55, linewidth=0))
