"""The figures of a `firn` result, after those of Kahle et al. (2021)."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    label,
    log_axis,
    new_figure,
    panel_legend,
)
from firnfleet.jobs.studies.common.history_plots import (
    bands_caption,
    label_ages,
    plot_band,
    plot_fit,
    plot_history,
    plot_line,
    plot_medians,
    residual_figure,
)
from firnfleet.jobs.studies.firn.results import HISTORIES
from firnfleet.jobs.studies.firn.settings import SERIES

_BLUE, _VERMILION, _GREEN, _PURPLE, _, _, _BLACK, _GREY = COLORS


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    summary, observed = result["summary"].to_dataset(), result["observed_data"].to_dataset()
    yield _posterior(result, summary, observed)
    if series := [name for name in SERIES if name in observed]:
        yield residual_figure(result, series)
    if "site_temperature" in summary:
        yield _site(result, summary)
    if "calibration" in result.children:
        yield _calibration(summary, observed, result["calibration"].to_dataset())
    if "calibration_parts" in result.children and "d18O_slope" in result["calibration_parts"]:
        yield _calibration_parts(result["calibration_parts"].to_dataset())
    if "layer_accumulation" in summary:
        yield _layers(summary, observed)
    if "d15N" in observed:
        yield _nitrogen(summary, observed)


def _posterior(result: xr.DataTree, summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, axes = new_figure(3, 2, sharex=True)
    for panel, name in zip(axes[:, 0], HISTORIES, strict=True):
        plot_history(panel, result, summary[name])
    thinning = axes[2, 0]
    plot_line(thinning, observed["model_thinning"], color=_VERMILION, label="Dansgaard-Johnsen")
    if "gas_thinning" in summary:
        plot_medians(thinning, summary["gas_thinning"], color=_GREEN, label="From δ15N")
    panel_legend(thinning, columns=2)
    for panel, name in zip(axes[:, 1], SERIES, strict=False):
        plot_fit(panel, summary, observed, name)
    for panel in axes[2]:
        log_axis(panel)
    label_ages(*axes[-1])
    caption = "The three histories (left), and what they predict beside the observations (right)."
    return ReportFigure("posterior", caption + bands_caption(result), figure)


def _site(result: xr.DataTree, summary: xr.Dataset) -> ReportFigure:
    figure, axes = new_figure(2, sharex=True)
    for panel, name in zip(axes, ("temperature", "accumulation"), strict=True):
        plot_history(panel, result, summary[f"site_{name}"], _VERMILION, "At the drill site")
        plot_band(panel, summary[name], name="Where the snow fell")
    panel_legend(axes[0])
    label_ages(axes[-1])
    return ReportFigure("site", "The climate before and after the upstream correction.", figure)


def _calibration(
    summary: xr.Dataset, observed: xr.Dataset, calibration: xr.Dataset
) -> ReportFigure:
    figure, (history, scatter) = new_figure(1, 2, width_ratios=(3, 2))
    plot_band(history, summary["temperature"], name="From the firn")
    plot_line(history, calibration["d18O_temperature"], color=_BLACK, label="Calibrated δ18O")
    panel_legend(history)
    label_ages(history)
    mean, sd = (summary["temperature"].sel(statistic=each).to_numpy() for each in ("mean", "sd"))
    scatter.errorbar(
        mean, observed["d18O"], xerr=sd, fmt=".", ms=3, lw=0.4, color=_BLUE, ecolor="0.8"
    )
    slope, error = float(calibration["d18O_slope"]), float(calibration["d18O_slope_sd"])
    ends = np.array([mean.min(), mean.max()])
    line = float(calibration["d18O_intercept"]) + slope * ends
    scatter.plot(ends, line, color=_BLACK, lw=1, zorder=3, label=f"{slope:.2f} ± {error:.2g} ‰/K")
    scatter.set(xlabel=label(summary["temperature"]), ylabel=label(observed["d18O"]))
    panel_legend(scatter)
    caption = "δ18O against temperature, by York's regression. Error bars are one s.d."
    return ReportFigure("calibration", caption, figure)


def _calibration_parts(parts: xr.Dataset) -> ReportFigure:
    rows = np.arange(parts.sizes["part"])
    figure, panels = new_figure(1, 2, height=1.2 + 0.35 * rows.size, sharey=True)
    for panel, name in zip(panels, ("d18O_slope", "d18O_slope_difference"), strict=True):
        values, sd = parts[name].to_numpy(), parts[f"{name}_sd"].to_numpy()
        panel.axvline(values[0], color=_GREY, lw=0.8)
        for row in rows[np.isnan(values)]:
            place = panel.get_yaxis_transform()
            panel.text(0.02, row, "Not fixed by the data", transform=place, va="center", size=8)
        panel.errorbar(values, rows, xerr=2 * sd, fmt="none", lw=0.8, color=_BLUE)
        panel.errorbar(values, rows, xerr=sd, fmt="o", ms=5, lw=2.2, color=_BLUE)
        panel.set_xlabel(label(parts[name], width=45))
    panels[0].set(yticks=rows, yticklabels=parts["part"].values, ylim=(rows.size - 0.5, -0.5))
    caption = "The slope of δ18O by period and by frequency band. Bars are one and two s.d."
    return ReportFigure("calibration-parts", caption, figure)


def _layers(summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, panel = new_figure()
    model = observed["model_layer_accumulation"]
    plot_line(panel, model, color=_GREY, label="Over Dansgaard-Johnsen thinning")
    plot_band(panel, summary["layer_accumulation"], _PURPLE, "Over the inferred thinning")
    median = summary["accumulation"].sel(statistic="q50")
    plot_line(panel, median, color=_BLUE, label="Inferred accumulation")
    panel_legend(panel, columns=3)
    log_axis(panel)
    label_ages(panel)
    return ReportFigure("layers", "Accumulation from the timescale's layers, destrained.", figure)


def _nitrogen(summary: xr.Dataset, observed: xr.Dataset) -> ReportFigure:
    figure, axes = new_figure(2, sharex=True)
    plot_fit(axes[0], summary, observed, "d15N")
    plot_band(axes[1], summary["column_height"], name="From the inferred climate")
    if "gas_column_height" in summary:
        plot_medians(axes[1], summary["gas_column_height"], color=_GREEN, label="From δ15N")
    panel_legend(axes[1])
    label_ages(axes[-1])
    caption = "Predicted and measured δ15N, and the column behind it."
    return ReportFigure("nitrogen", caption, figure)
