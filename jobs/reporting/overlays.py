"""Overlays for a posterior's band: its prior, a curve to compare with, and residuals.

Each adds its own entry to the key under the figure.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.style import COLORS, add_to_key, literal

*_, _BLACK, _GREY = COLORS
_AXES = {
    "age": ("age", 0, 1),
    "ka": ("age", 0, 1e-3),
    "year": ("age", 1950, -1),
    "depth": ("depth", 0, 1),
    "distance": ("distance", 0, 1),
}
"""The stored axis, the offset and the factor that give each kind of abscissa."""


def prior_band(
    axes: Axes, x: ArrayLike, result: xr.DataTree, name: str, *, vertical: bool = False
) -> None:
    """Draw the median and the 90 % band of the prior of a series, if the result has them.

    Draw the posterior first, and call `axes.autoscale(False)` if a wide prior is not to flatten it.
    """
    if "prior_quantiles" not in result.children or name not in result["prior_quantiles"].data_vars:
        return
    order = np.argsort(np.asarray(x), kind="stable")
    along = np.asarray(x)[order]
    quantiles = result["prior_quantiles"].to_dataset()[name].sel(prior_percent=[5, 50, 95])
    low, median, high = quantiles.values[:, order]
    fill = axes.fill_betweenx if vertical else axes.fill_between
    area = fill(along, low, high, color=_GREY, alpha=0.2, linewidth=0, zorder=0)
    points = (median, along) if vertical else (along, median)
    (line,) = axes.plot(*points, color="0.45", linewidth=0.8, linestyle="--", zorder=0.5)
    add_to_key(axes, "Prior: median and 90 %", area, line)


def comparison(
    axes: Axes, result: xr.DataTree, name: str, along: str = "ka", *, vertical: bool = False
) -> None:
    """Draw the curve that `[data.comparison]` gives for the series `name`, if it gives one.

    `along` is what the panel's axis shows: "ka" (BP), "age" (yr BP), "year" (CE), "depth" (m) or
    "distance" (km). Call this after drawing the series: the curve is cut to that stretch.
    """
    axis, offset, factor = _AXES[along]
    group = result["comparison"].to_dataset() if "comparison" in result.children else xr.Dataset()
    if f"{name}_{axis}" not in group:
        return
    x, y = offset + factor * group[f"{name}_{axis}"].values, group[name].values
    sd = group[f"{name}_sd"].values if f"{name}_sd" in group.data_vars else np.nan * y
    first, last = axes.dataLim.intervaly if vertical else axes.dataLim.intervalx
    shown = np.flatnonzero(np.isfinite(x + y) & ((first > last) | (x >= first) & (x <= last)))
    if not shown.size:
        return
    shown = shown[np.argsort(x[shown], kind="stable")]
    x, y, sd = x[shown], y[shown], sd[shown]

    def draw(values: Array, **style: Any) -> Any:
        points = (values, x) if vertical else (x, values)
        return axes.plot(*points, color=_BLACK, zorder=3, **style)[0]

    label, few = literal(group.attrs["label"]), x.size <= 12
    style: dict[str, Any]
    style = {"marker": "D", "markersize": 3.5, "linestyle": ""} if few else {"linewidth": 0.8}
    add_to_key(axes, label, draw(y, **style))
    if np.isfinite(sd).any():
        style = {"linewidth": 0.6, "linestyle": ":"}
        style = {"marker": "|" if vertical else "_", "linestyle": ""} if few else style
        draw(y - sd, **style)
        add_to_key(axes, f"{label} ± 1 s.d.", draw(y + sd, **style))


def residuals(
    axes: Axes,
    x: ArrayLike,
    observed: ArrayLike,
    predicted: ArrayLike,
    sd: ArrayLike | None = None,
    *,
    units: str = "",
    color: str = _BLACK,
    label: str | None = None,
) -> None:
    """Fill a panel with observed less predicted values: over their `sd`, or else in `units`.

    Make room with `new_figure(2, sharex=True, height_ratios=(3, 1))`. Several series may share it.
    """
    values = np.subtract(np.asarray(observed), np.asarray(predicted))
    if not axes.lines:
        axes.axhline(0, color="0.45", linewidth=0.8, zorder=1)
        if sd is not None:
            span = axes.axhspan(-2, 2, color=COLORS[4], alpha=0.15, linewidth=0, zorder=0)
            add_to_key(axes, "Within 2 s.d. of the fit", span)
    if sd is not None:
        values, units = values / np.asarray(sd), "s.d."
    size = 4 if values.size < 100 else 2
    axes.plot(x, values, ".", markersize=size, color=color, label=label, rasterized=size == 2)
    reach = 1.15 * np.abs(axes.dataLim.intervaly).max()
    if np.isfinite(reach) and reach:
        axes.set_ylim(-reach, reach)
    axes.set_ylabel(literal(f"Data − fit ({units})" if units else "Data − fit"), fontsize=9)
