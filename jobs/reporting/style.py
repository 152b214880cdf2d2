"""The look that all figures share. Nothing here touches pyplot or Matplotlib's global state."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Blue, vermilion, green, purple, orange, sky blue and black of Okabe and Ito's palette, which
colour-blind readers can tell apart, and a grey."""

WIDTH = 8.0
"""The width of every figure, in inches."""


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, shaped as `Figure.subplots` shapes them. `height` is inches."""
    height = height or 1.2 + 2.2 * rows
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, **subplots)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLORS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def band(
    axes: Axes,
    x: ArrayLike,
    summary_array: xr.DataArray,
    *,
    color: str = COLORS[0],
    label: str | None = None,
    vertical: bool = False,
) -> None:
    """Draw the median of a series of the `summary` group, with its 68 % and 90 % bands.

    `x` may be in any order. If `vertical`, it runs along the vertical axis, as a depth does.
    """
    along = np.asarray(x)
    order = np.argsort(along, kind="stable")
    quantiles = summary_array.sel(statistic=["q5", "q16", "q50", "q84", "q95"])
    lowest, low, median, high, highest = quantiles.transpose("statistic", ...).values[:, order]
    along = along[order]
    fill = axes.fill_betweenx if vertical else axes.fill_between
    fill(along, lowest, highest, color=color, alpha=0.18, linewidth=0)
    fill(along, low, high, color=color, alpha=0.3, linewidth=0)
    line = (median, along) if vertical else (along, median)
    axes.plot(*line, color=color, linewidth=1.2, label=label)


def label(data_array: xr.DataArray) -> str:
    """Return "Long name (units)" for an axis, without the units of a pure number."""
    name = str(data_array.name)
    long_name = str(data_array.attrs.get("long_name") or name)
    first_word = long_name.split(" ")[0]
    # A symbol such as δ18O or d_ln, and a user's own name, mean something else in capitals.
    if long_name != name and first_word.isascii() and first_word.replace("-", "").isalpha():
        long_name = long_name[0].upper() + long_name[1:] if first_word.islower() else long_name
    units = data_array.attrs.get("units", "")
    return literal(long_name if units in ("", "1") else f"{long_name} ({units})")


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")
