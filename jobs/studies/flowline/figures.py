"""The figures of a flow-line result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from firnfleet.jobs.reporting.overlays import comparison, prior_band, residuals
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    legend_above,
    literal,
    log_axis,
    new_figure,
)
from firnfleet.jobs.studies.flowline.histograms import segment_histograms
from firnfleet.physics.flowline.line import FIELDS

BLUE, VERMILION, GREEN, PINK, ORANGE, _, BLACK, GREY = COLORS
ALONG_LINE = "Distance along the line (km)"
CORE_PANELS = {
    "age": "Age",
    "upstream_distance": "Upstream distance",
    "source_elevation": "Source elevation",
    "thinning": "Thinning",
    "source_accumulation": "Accumulation",
}
ZONES: dict[str, tuple[str, dict[str, Any]]] = {
    "beyond_isochrones": ("Older than every isochrone", {"color": ORANGE, "alpha": 0.18}),
    "beyond_line": ("From beyond the line", {"fc": "none", "ec": GREY, "hatch": "///"}),
    "accreted": ("Frozen on at the bed", {"color": GREEN, "alpha": 0.25}),
    "overturned": ("Upside down", {"color": PINK, "alpha": 0.4}),
}


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    summary = result["summary"].to_dataset()
    observed = result["observed_data"].to_dataset() if "observed_data" in result else xr.Dataset()
    if "surface" in observed:
        yield _section(result, summary, observed)
        yield _fields(result, summary, observed)
    if "posterior" in result:
        yield segment_histograms(result)
    if "thinning" in summary:
        yield _core(result, summary, observed)


def _section(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    picked = "isochrone_depth" in observed
    figure, panels = new_figure(
        1 + picked, height=4 + 1.6 * picked, height_ratios=[3, 1][: 1 + picked], sharex=True
    )
    axes, node, surface = figure.axes[0], observed["node"], observed["surface"]
    bed = observed["bed"].to_numpy()
    floor = bed.min() - 0.04 * float(surface.max() - bed.min())
    axes.fill_between(node, floor, bed, color="#8c7b6b", linewidth=0)
    axes.plot(node, surface, color=BLACK, linewidth=1)

    def draw(distance: xr.DataArray, depth: xr.DataArray, name: str, **style: object) -> None:
        elevation = np.interp(distance, node, surface) - depth.to_numpy()
        axes.plot(distance.T, elevation.T, **style)[0].set_label(name)  # type: ignore[arg-type]

    if picked:
        size = 1.2 if observed["distance"].size > 100 else 2.5
        dots = {"color": BLACK, "linestyle": "", "marker": ".", "markersize": size}
        draw(observed["distance"], observed["isochrone_depth"], "Picked", **dots)
    if "isochrone_depth" in summary:
        median = summary["isochrone_depth"].sel(statistic="q50")
        draw(summary["distance"], median, "Modelled", color=BLUE, linewidth=0.8)
    if "trajectories" in result:
        paths = result["trajectories"].to_dataset()
        draw(paths["path_distance"], paths["path_depth"], "Paths", color=VERMILION, linewidth=0.8)
        core = float(paths["path_distance"][0, 0])
        ends = [np.interp(core, node, values) for values in (bed, surface)]
        axes.plot([core, core], ends, color=BLACK, linewidth=2, label="Core", clip_on=False)
    axes.set(xlim=(node[0], node[-1]), ylim=(floor, None), ylabel="Elevation (m)")
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=4, frameon=False, markerscale=3)
    caption = "The section, with the median isochrones and the paths of the core's ice."
    if picked:
        picks, ranks = observed["isochrone_depth"], observed["isochrone_age"].values.argsort()
        colors = colormaps["viridis"](np.linspace(0, 0.85, len(ranks)))
        if observed["isochrone_age"].attrs["units"] == "CE":
            ranks = ranks[::-1]
        for layer, color in zip(ranks, map(to_hex, colors), strict=True):
            residuals(
                panels[1], observed["distance"], picks[layer], median[layer], units="m", color=color
            )
        caption += " Below: each pick's depth less the model's, from young (dark) to old (light)."
    figure.axes[-1].set_xlabel(ALONG_LINE)
    return ReportFigure("section", caption, figure)


def _fields(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    measured = "strain_rate" in observed
    heights = [1.0] * (len(FIELDS) + 1) + [0.6] * measured
    figure, panels = new_figure(len(heights), height=9.5, sharex=True, height_ratios=heights)
    edges = np.column_stack([summary["segment_start"], summary["segment_end"]]).ravel()
    both_ends = np.arange(len(edges)) // 2
    for axes, name in zip(panels, FIELDS, strict=False):
        band(axes, edges, summary[name].isel(segment=both_ends))
        comparison(axes, result, name, "distance")
        axes.set(ylim=_with_margin(axes.dataLim.intervaly))
        prior_band(axes, edges, result.isel(segment=both_ends), name)
        axes.set_ylabel(label(summary[name]).replace(" (", "\n("), fontsize=9)
    axes, node, rates = panels[len(FIELDS)], summary["node"], summary["strain_rate"]
    band(axes, node, rates)
    comparison(axes, result, "strain_rate", "distance")
    axes.set_ylabel(label(rates).replace(" (", "\n("), fontsize=9)
    if measured:
        (dots,) = axes.plot(node, observed["strain_rate"], ".", color=BLACK, markersize=2)
        add_to_key(axes, "Observed", dots)
        residuals(panels[-1], node, observed["strain_rate"], rates.sel(statistic="q50"))
        panels[-1].set_ylabel("Data − fit\n(1/yr)")
    panels[-1].set_xlabel(ALONG_LINE)
    figure.align_ylabels()
    caption = (
        "The fields of each segment, and the strain rate that follows from them. A prior may reach "
        "beyond its panel."
    )
    return ReportFigure("fields", caption, figure)


def _with_margin(limits: np.ndarray) -> tuple[float, float]:
    """Leave room in which the prior shows beside the posterior."""
    margin = 0.25 * (np.ptp(limits) or abs(limits[0]) or 1)
    return limits[0] - margin, limits[1] + margin


def _core(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, panels = new_figure(1, len(CORE_PANELS), height=5.4, sharey=True)
    depth = summary["depth"].to_numpy()
    for axes, (name, title) in zip(panels, CORE_PANELS.items(), strict=True):
        if "lines" in result:
            lines = result["lines"].to_dataset()
            for line, values in zip(lines["line_name"].values, lines[name].values, strict=True):
                axes.plot(values, depth, linewidth=1, label=literal(line))
        else:
            band(axes, depth, summary[name], vertical=True)
        comparison(axes, result, name, "depth", vertical=True)
        _shade_flags(axes, summary)
        units = summary[name].attrs["units"]
        axes.set_xlabel(title if units == "1" else f"{title}\n({units})")
        _fit_upper_core(axes, summary[name], logarithmic=name == "thinning")
    own = []
    if "age" in observed:
        own += panels[0].plot(observed["age"], depth, "--", color=VERMILION, linewidth=1)
    if "past_accumulation" in summary:
        median = summary["past_accumulation"].sel(statistic="q50")
        own += panels[-1].plot(median, depth, "--", color=VERMILION, linewidth=1)
    if own:
        add_to_key(panels[0], "From the core's own layers", own[0])
    panels[0].set(ylabel="Depth (m)", ylim=(max(depth[-1], 1), 0))
    if "lines" in result:
        legend_above(panels[0])
    caption = "Where and when the core's ice fell. The axes leave out extremes just above the bed."
    return ReportFigure("core", caption, figure)


def _shade_flags(axes: Axes, summary: xr.Dataset) -> None:
    """Mark the depths at which a flag is more likely than not."""
    across, middles = axes.get_yaxis_transform(), summary["depth"].to_numpy()
    half = np.diff(middles, append=middles[-1]).max() / 2
    depth = np.add.outer(middles, [-half, half]).ravel()
    for name, (words, style) in ZONES.items():
        if name in summary and (where := summary[name].sel(statistic="mean") > 0.5).any():
            zone = axes.fill_betweenx(
                depth, 0, 1, where.values.repeat(2), transform=across, lw=0, zorder=0, **style
            )
            add_to_key(axes, words, zone)


def _fit_upper_core(axes: Axes, values: xr.DataArray, *, logarithmic: bool) -> None:
    """Scale an axis to all but the deepest ice, whose age and distance grow without bound."""
    upper = values.sel(statistic=["q5", "q95"]).to_numpy()[:, : int(0.88 * values.shape[1]) + 1]
    upper = upper[upper > 0 if logarithmic else np.isfinite(upper)]
    if logarithmic and upper.size:
        axes.set_xlim(0.6 * upper.min(), 1.3 * upper.max())
        log_axis(axes, "x")
        axes.tick_params(axis="x", labelrotation=90)
        return
    long_labels = upper.size and np.abs(upper).max() >= 1e5
    axes.locator_params(axis="x", nbins=2 if long_labels else 3)
    if upper.size and (span := np.ptp(upper)) > 0:
        axes.set_xlim(upper.min() - 0.05 * span, upper.max() + 0.15 * span)
