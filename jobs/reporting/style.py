"""The style that all figures share. It uses neither pyplot nor Matplotlib's global settings.

Legends never cover data. The report draws a key to the bands and overlays under each figure.
`legend_above` names the series of a whole figure, and `panel_legend` those of one panel.
"""

import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.reading import with_units

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Blue, vermilion, green, purple, orange, sky blue and black of Okabe and Ito's palette, which
colour-blind readers can tell apart, and a grey."""

WIDTH = 8.0
"""The width of every figure, in inches."""

_MOST_UNBINNED = 600
_BINS = 250
_KEY = "firnfleet_key"  # the attribute of a figure in which its key gathers


@dataclass(frozen=True)
class ReportFigure:
    """A figure of the report. `name` is the stem of its PNG and PDF files."""

    name: str
    caption: str
    figure: Figure


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, shaped as `Figure.subplots` shapes them. `height` is inches."""
    height = height or 1.2 + 2.2 * rows
    figure = Figure(figsize=(WIDTH, height), layout=ConstrainedLayoutEngine(wspace=0.05))
    axes = figure.subplots(rows, columns, **subplots)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLORS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def new_panels(
    count: int, across: int, *, height: float, **subplots: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels, at most `across` to a row that is `height` inches high."""
    rows = math.ceil(count / across)
    figure, grid = new_figure(
        rows, min(count, across), height=0.4 + rows * height, squeeze=False, **subplots
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def legend_above(axes: Axes) -> None:
    """Put the legend of one panel above the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    columns = max(1, min(4, 80 // (8 + max(map(len, labels), default=0))))
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)


def panel_legend(axes: Axes, columns: int | None = None) -> None:
    """Put the legend of a panel just above it, if anything in it has a label."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        characters = 100 * axes.get_position().width / 0.775
        fitting = int(characters // (7 + max(map(len, labels))))
        axes.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns or max(1, fitting),
            frameon=False,
            fontsize=8,
            borderaxespad=0.1,
            columnspacing=1.2,
        )


def add_to_key(axes: Axes, text: str, *marks: Artist) -> None:
    """Add an entry to the key under the figure, once. Several `marks` are superimposed."""
    vars(axes.figure).setdefault(_KEY, {}).setdefault(text, marks)


def note_infinite(axes: Axes, values: ArrayLike) -> None:
    """Say under the figure that it has gaps, if any of the values to be drawn is infinite."""
    if np.isinf(values).any():
        add_to_key(axes, "Left blank where infinite", Patch(facecolor="none", edgecolor="0.6"))


def draw_key(figure: Figure) -> None:
    """Draw what `add_to_key` gathered. The report does this for every figure."""
    if key := vars(figure).pop(_KEY, None):
        one_row = sum(len(text) + 9 for text in key) < 125
        columns = len(key) if one_row else max(1, 125 // (9 + max(map(len, key))))
        style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 8}
        figure.legend(key.values(), key, ncols=columns, **style)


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

    `x` may be in any order. If `vertical`, it runs along the vertical axis, as a depth does. A
    long record whose median would hide its band is averaged in bins, over a faint full median.
    """
    along = np.asarray(x)
    order = np.argsort(along, kind="stable")
    quantiles = summary_array.sel(statistic=["q5", "q16", "q50", "q84", "q95"])
    along, rows = along[order], quantiles.transpose("statistic", ...).values[:, order]

    def line(x: Array, y: Array, **style: Any) -> None:
        axes.plot(*((y, x) if vertical else (x, y)), **style)

    note_infinite(axes, rows)
    has_width = bool((rows[-1] > rows[0]).any())
    if has_width:
        add_to_key(axes, "Median", Line2D([], [], color=color, linewidth=1.2))
        add_to_key(axes, "68 %", Patch(color=color, alpha=0.43, linewidth=0))
        add_to_key(axes, "90 %", Patch(color=color, alpha=0.18, linewidth=0))
    if has_width and along.dtype.kind in "fiu" and _hides_its_band(rows):
        line(along, rows[2], color="0.82", linewidth=0.3, zorder=0.9, rasterized=True)
        add_to_key(axes, "Before averaging in bins", Line2D([], [], color="0.75", linewidth=0.8))
        along, rows = binned(along, rows)
    lowest, low, median, high, highest = rows
    fill = axes.fill_betweenx if vertical else axes.fill_between
    fill(along, lowest, highest, color=color, alpha=0.18, linewidth=0)
    fill(along, low, high, color=color, alpha=0.3, linewidth=0)
    line(along, median, color=color, linewidth=1.2, label=label)


def binned(x: ArrayLike, values: ArrayLike, bins: int = _BINS) -> tuple[Array, Array]:
    """Average `x`, and `values` along their last axis, in equal bins of `x`, ignoring NaN.

    An empty bin is left out, and one whose values are all NaN gives NaN.
    """
    along = np.asarray(x, dtype=float)
    placed = np.isfinite(along)
    along, rows = along[placed], np.asarray(values, dtype=float)[..., placed]
    edges = np.histogram_bin_edges(along, bins)[1:-1]
    _, which = np.unique(np.searchsorted(edges, along, "right"), return_inverse=True)

    def means(row: Array) -> Array:
        defined = ~np.isnan(row)
        with np.errstate(invalid="ignore"):
            return np.bincount(which, np.where(defined, row, 0)) / np.bincount(which, defined)

    return means(along), np.apply_along_axis(means, -1, rows)


def _hides_its_band(quantiles: Array) -> bool:
    """Say whether a long record's median jumps, from sample to sample, across much of its band."""
    lowest, _, median, _, highest = quantiles[:, np.isfinite(quantiles).all(axis=0)]
    if median.size <= _MOST_UNBINNED:
        return False
    jitter = np.median(np.abs(np.diff(median, 2))) * median.size / _MOST_UNBINNED
    return bool(jitter > 0.2 * np.median(highest - lowest))


def log_axis(axes: Axes, which: Literal["x", "y"] = "y") -> None:
    """Make an axis logarithmic, with plain numbers such as 0.02, 0.05 and 0.1. Call it last."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    inches = np.divide(axes.bbox.size, axes.figure.dpi)
    room = int(np.clip(2.4 * inches[0] if which == "x" else 5 * inches[1], 4, 9))  # in labels
    if decades < 0.8:
        axis.set_major_locator(MaxNLocator(min(5, room), steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if 3 * decades <= room else (1, 3) if 2 * decades <= room else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=99 if steps[1:] else room))
    if low > 1e-5 and high < 1e6:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def whole_ticks(axes: Axes, along: xr.DataArray) -> None:
    """Keep the ticks of the horizontal axis on whole numbers, if it counts things."""
    if along.dtype.kind != "f":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def label(data_array: xr.DataArray, *, width: int | None = None) -> str:
    """Return "Long name (units)" for an axis, wrapped to `width` characters if that is given."""
    text = with_units(long_name(data_array), data_array)
    return literal(textwrap.fill(text, width, break_long_words=False) if width else text)


def long_name(data_array: xr.DataArray) -> str:
    """Return the description with a capital, unless it starts with a symbol or is a mere name."""
    name = str(data_array.name)
    text = str(data_array.attrs.get("long_name") or name)
    starts_with_a_word = re.match(r"[a-z][a-z-]*([ :,]|$)", text)
    return text[0].upper() + text[1:] if text != name and starts_with_a_word else text


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")
