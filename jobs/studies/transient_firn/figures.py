"""The figures of a `transient-firn` result."""

from collections.abc import Iterator

import xarray as xr

from firnfleet.jobs.reporting.style import ReportFigure, new_panels
from firnfleet.jobs.studies.common.history_plots import (
    climate_figure,
    label_ages,
    plot_fit,
    plot_history,
    residual_figure,
)

_FORWARD = ("temperature", "d15N", "accumulation", "delta_age", "lock_in_depth", "diffusion_length")


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    summary = result["summary"].to_dataset()
    if "sample_age" not in summary.dims:
        yield _forward(result, summary)
        return
    observed = result["observed_data"].to_dataset()
    yield _climate(result)
    yield _firn(result, summary, observed)
    yield residual_figure(result, ["d15N"])


def _forward(result: xr.DataTree, summary: xr.Dataset) -> ReportFigure:
    figure, panels = new_panels(len(_FORWARD), 2, height=1.8, sharex=True)
    for panel, name in zip(panels, _FORWARD, strict=True):
        plot_history(panel, result, summary[name])
    label_ages(*panels[-2:])
    caption = (
        "The climate, and what the ice of each age recorded at lock-in. A change of climate shows "
        "in ice that is older by Δage."
    )
    if result["members"].sizes["member"] > 1:
        caption += " The youngest ice has locked in only in the quickest members."
    return ReportFigure("firn", caption, figure)


def _climate(result: xr.DataTree) -> ReportFigure:
    caption = (
        "The climate, and the δ18O that times its abrupt changes. The error of the law of "
        "densification shifts nearby ages together, so a change is known better than the level."
    )
    return climate_figure(result, "d18O", "posterior", caption)


def _firn(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, panels = new_panels(3, 1, height=1.9, sharex=True)
    plot_fit(panels[0], summary, observed, "d15N")
    for panel, name in zip(panels[1:], ("delta_age", "lock_in_depth"), strict=True):
        plot_history(panel, result, summary[name])
    label_ages(panels[-1])
    caption = "The fit, and the firn behind it, at the age of each sample's ice."
    return ReportFigure("nitrogen", caption, figure)
