"""The figure of each segment's posterior, after Fig. 6 of Gerber et al. (2021)."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.reading import MOST_POINTS, thinned
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, label, new_figure
from firnfleet.physics.flowline.line import FIELDS

_BINS_ALONG, _BINS = 60, 25


def segment_histograms(result: xr.DataTree) -> ReportFigure:
    """Draw the histograms of all segments as shades, and those of two of them in full."""
    posterior, summary = result["posterior"].to_dataset(), result["summary"].to_dataset()
    edges = np.append(summary["segment_start"], summary["segment_end"][-1])
    chosen = {"First segment": 0, "Last segment": edges.size - 2}
    if "trajectories" in result:
        core = float(result["trajectories"].to_dataset()["path_distance"][0, 0])
        chosen = {"First segment": 0, "At the core": int(np.searchsorted(edges[1:-1], core))}
    most = max(50, 2 * MOST_POINTS // posterior.sizes["chain"])
    figure, rows = new_figure(len(FIELDS), 3, height=8.5, width_ratios=(2.2, 1, 1))
    for (along, *panels), name in zip(rows, FIELDS, strict=True):
        draws = thinned(posterior[name], ["draw"], most).to_numpy().reshape(-1, edges.size - 1)
        draws = draws[np.isfinite(draws).all(axis=1)]
        _shades(along, edges, draws)
        along.set_ylabel(label(summary[name]).replace(" (", "\n("), fontsize=9)
        for axes, (place, segment) in zip(panels, chosen.items(), strict=True):
            mean, sd = summary[name].isel(segment=segment).sel(statistic=["mean", "sd"]).to_numpy()
            counted = np.histogram(draws[:, segment], _BINS)
            axes.stairs(*counted, fill=True, color=COLORS[0], alpha=0.6)
            axes.set_title(f"{place}\n{_with_error(mean, sd)}", fontsize=9)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
            axes.locator_params(axis="x", nbins=3)
    rows[-1, 0].set_xlabel("Distance along the line (km)")
    figure.align_ylabels()
    caption = (
        "The posterior of each segment, darkest at its own peak, and the histograms of two of them "
        "with their mean and s.d. Several peaks are rival fits, and a peak at an edge is a bound."
    )
    return ReportFigure("segments", caption, figure)


def _shades(axes: Axes, edges: Array, draws: Array) -> None:
    levels = np.histogram_bin_edges(draws, _BINS_ALONG)
    counts = np.array([np.histogram(segment, levels)[0] for segment in draws.T]).T
    shares = counts / np.maximum(counts.max(axis=0), 1)
    axes.pcolormesh(edges, levels, shares, cmap="Blues", vmin=0, vmax=1, rasterized=True)


def _with_error(mean: float, sd: float) -> str:
    """Write a mean to the second figure of its s.d."""
    if not sd > 1e-9 * abs(mean):
        return f"{mean:.3g}"
    places = max(0, 1 - int(np.floor(np.log10(sd))))
    return f"{mean:.{places}f} ± {sd:.{places}f}"
