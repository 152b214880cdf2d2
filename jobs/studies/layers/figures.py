"""The figures of a `layers` result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.overlays import comparison, residuals
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    band,
    binned,
    label,
    legend_above,
    log_axis,
    new_figure,
)

BLUE, VERMILION, GREEN, BLACK, GREY = (COLORS[index] for index in (0, 1, 2, 6, 7))
MOST_YEARS = 600
"""A longer record is drawn in bins, or by some of its years."""


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    yield _age_depth(result)
    yield _accumulation(result)


def _age_depth(result: xr.DataTree) -> ReportFigure:
    summary, counted = _shown(result), _counted(result)
    heights = (3,) if counted is None else (3, 1)
    figure, _ = new_figure(
        len(heights), 2, height=1.4 * sum(heights), width_ratios=(2, 1), height_ratios=heights
    )
    dating, thinning, *lower = figure.axes
    year, depth = summary["year"], summary["depth"].sel(statistic="q50")
    band(dating, year, summary["depth"], label="Growing glacier")
    comparison(dating, result, "depth", "year")
    if "steady" in result.children:
        steady = result["steady"]["steady_depth"]
        dating.plot(steady["year"], steady, "--", color=VERMILION, label="Steady glacier")
    caption = "The depth of each year's layer, and how far it has thinned."
    if counted is not None:
        dots = counted.dropna("year")
        dots = dots[:: dots.size // 100] if dots.size > MOST_YEARS else dots
        dating.plot(dots["year"], dots, ".", color=BLACK, markersize=2, label="Counted")
        modelled = np.interp(-counted, -depth, year, left=np.nan)
        residuals(lower[0], counted["year"], counted["year"], modelled, units="yr")
        lower[0].sharex(dating)
        lower[1].remove()
        caption += " Below: each counted year less the growing glacier's at that depth."
    (lower[0] if lower else dating).set_xlabel(label(year))
    dating.set_ylabel("Ice-equivalent depth (m)")
    legend_above(dating)
    thinning.sharey(dating)
    band(thinning, depth, summary["thinning"], vertical=True)
    thinning.set_xlabel("Thinning (fraction left)")
    least = summary["thinning"].min("year").sel(statistic=["q5", "q50"]).values
    thinning.set_xlim(0.9 * max(least[0], least[1] / 5), 1.1)  # a melting bed leaves nothing
    log_axis(thinning, "x")
    dating.invert_yaxis()
    return ReportFigure("age-depth", caption, figure)


def _accumulation(result: xr.DataTree) -> ReportFigure:
    summary = _shown(result)
    inverted = "period_rate" in summary
    heights = (2.5, 1.2, 0.8) if inverted else (2.0, 1.2)
    figure, panels = new_figure(len(heights), height=6.0, sharex=True, height_ratios=heights)
    year = summary["year"]
    band(panels[0], year, summary["accumulation"], label="Growing glacier")
    if "steady" in result.children:
        steady = result["steady"]["steady_accumulation"]
        points = (
            binned(steady["year"], steady) if year.size > MOST_YEARS else (steady["year"], steady)
        )
        panels[0].plot(*points, color=GREY, linewidth=0.7, label="Steady (Eq. 13)")
    band(panels[1], year, summary["thickness"], color=GREEN)
    for axes, name in zip(panels, ("accumulation", "thickness"), strict=False):
        comparison(axes, result, name, "year")
    caption = "Accumulation as ice, and the thickness of the glacier"
    if inverted:
        rate = summary["period_rate"].sel(statistic="q50")
        panels[0].plot(year, rate, color=VERMILION, label="Rate of the period")
        panels[2].vlines(year, 0, summary["is_break"].sel(statistic="mean"), color=BLACK)
        panels[2].set(ylabel="Break", ylim=(0, 1))
        caption += ", above the share of the ensemble in which a period ends with each year"
    panels[0].set(ylabel="Accumulation (m/yr)", ylim=(0, None))
    legend_above(panels[0])
    panels[1].set(ylabel="Thickness (m)")
    panels[-1].set(xlabel=label(year))
    return ReportFigure("accumulation", f"{caption}.", figure)


def _shown(result: xr.DataTree) -> xr.Dataset:
    """Return the summary, less the years of a spin-up that are now the lowest 1 % of the ice."""
    summary = result["summary"].to_dataset()
    if "period_rate" in summary:
        return summary
    median = summary.sel(statistic="q50")
    above = median["depth"].values <= 0.99 * median["thickness"].values[-1]
    return summary.isel(year=np.flatnonzero(above))


def _counted(result: xr.DataTree) -> xr.DataArray | None:
    if "observed_data" not in result.children:
        return None
    return result["observed_data"].to_dataset().get("counted_depth")
