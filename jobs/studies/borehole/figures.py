"""The figures of a `borehole` result."""

from collections.abc import Iterator

import xarray as xr

from firnfleet.jobs.reporting.overlays import comparison, residuals
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    new_figure,
    new_panels,
)
from firnfleet.jobs.studies.common.history_plots import (
    bands_caption,
    label_ages,
    plot_history,
    plot_line,
    residual_figure,
)

_BLACK = COLORS[-2]


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    summary, observed = result["summary"].to_dataset(), result["observed_data"].to_dataset()
    yield _history(result, summary, observed)
    yield _log(result, summary, observed)
    yield residual_figure(result, [n for n in ("layer_depth", "ln_delta_age") if n in observed])


def _history(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, panels = new_panels(3, 1, height=1.9, sharex=True)
    for panel, name in zip(panels, ("temperature", "accumulation"), strict=False):
        plot_history(panel, result, summary[name])
    plot_line(panels[2], observed["d18O_anomaly"], color=_BLACK, label="δ18O")
    panels[2].set_ylabel(label(observed["d18O_anomaly"]), fontsize=9)
    label_ages(panels[-1])
    caption = (
        "The climate, and the isotopes that time it. The log gives only broad means of the last "
        "50,000 years or so. Quicker and older changes are those of the isotopes, scaled."
    )
    return ReportFigure("history", caption + bands_caption(result), figure)


def _log(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, (upper, lower) = new_figure(2, sharex=True, height_ratios=(3, 1))
    log, fitted = observed["log_temperature"], summary["log_temperature"]
    depth = log["log_depth"]
    band(upper, depth, fitted)
    add_to_key(upper, "Measured", *upper.plot(depth, log, ".", ms=4, color=_BLACK))
    comparison(upper, result, "log_temperature", "depth")
    upper.set_ylabel(label(log))
    residuals(lower, depth, 1000 * log, 1000 * fitted.sel(statistic="mean"), units="mK")
    lower.set_xlabel(label(depth))
    return ReportFigure("log", "The log, averaged in cells of depth, and its residuals.", figure)
