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
)
from firnfleet.jobs.studies.common.history_plots import (
    climate_figure,
    residual_figure,
)

_BLACK = COLORS[-2]


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    summary, observed = result["summary"].to_dataset(), result["observed_data"].to_dataset()
    yield _history(result)
    yield _log(result, summary, observed)
    yield residual_figure(result, [n for n in ("layer_depth", "ln_delta_age") if n in observed])


def _history(result: xr.DataTree) -> ReportFigure:
    caption = (
        "The climate, and the isotopes that time it. The log gives only broad means of the last "
        "50,000 years or so. Quicker and older changes are those of the isotopes, scaled."
    )
    return climate_figure(result, "d18O_anomaly", "history", caption)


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
