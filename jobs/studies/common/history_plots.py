"""Panels that show histories along age, from the `summary` and `observed_data` of a result."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.overlays import comparison, residuals
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    long_name,
    new_panels,
)

_BLUE, *_, _BLACK, _GREY = COLORS


def bands_caption(result: xr.DataTree) -> str:
    """Return a further sentence that says what the bands are, if they are not a posterior's."""
    if "approximation" not in result.children:
        return ""
    if result["members"].sizes["member"] == 1:
        return " Bands are the Laplace approximation's."
    return " Bands join the Laplace approximation with the spread of the members' modes."


def climate_figure(result: xr.DataTree, isotopes: str, name: str, caption: str) -> ReportFigure:
    """Draw temperature and accumulation above the observed series `isotopes`, which times them."""
    summary, observed = result["summary"].to_dataset(), result["observed_data"].to_dataset()
    figure, (*upper, lowest) = new_panels(3, 1, height=1.9, sharex=True)
    for panel, series in zip(upper, ("temperature", "accumulation"), strict=True):
        plot_history(panel, result, summary[series])
    plot_line(lowest, observed[isotopes], color=_BLACK, label="δ18O")
    lowest.set_ylabel(label(observed[isotopes]), fontsize=9)
    label_ages(lowest)
    return ReportFigure(name, caption + bands_caption(result), figure)


def residual_figure(result: xr.DataTree, names: Sequence[str]) -> ReportFigure:
    """Draw the residuals of the named series, each of which is observed with `NAME_sd`."""
    mean = result["summary"].to_dataset().sel(statistic="mean")
    observed = result["observed_data"].to_dataset()
    figure, panels = new_panels(len(names), 1, height=1.6, sharex=True)
    for panel, name in zip(panels, names, strict=True):
        values = observed[name]
        residuals(panel, _ka(values), values, mean[name], observed[f"{name}_sd"])
        panel.set_title(long_name(values), loc="left", fontsize=9)
    label_ages(panels[-1])
    return ReportFigure("residuals", "Observed less predicted, in stated errors.", figure)


def plot_history(
    panel: Axes,
    result: xr.DataTree,
    values: xr.DataArray,
    color: str = _BLUE,
    name: str | None = None,
) -> None:
    """Draw a band, with the curve that the job compares it with, if any."""
    plot_band(panel, values, color, name)
    comparison(panel, result, str(values.name))


def plot_fit(panel: Axes, summary: xr.Dataset, observed: xr.Dataset, name: str) -> None:
    """Draw a predicted series over its observations, if there are any."""
    if name in observed:
        values, sd = observed[name], observed[f"{name}_sd"]
        bars = panel.errorbar(
            _ka(values), values, sd, fmt=".", ms=2.5, lw=0.5, color=_BLACK, ecolor=_GREY, zorder=0
        )
        add_to_key(panel, "Observed, ± 1 stated s.d.", bars[0])
    plot_band(panel, summary[name])


def plot_band(
    panel: Axes, values: xr.DataArray, color: str = _BLUE, name: str | None = None
) -> None:
    band(panel, _ka(values), values, color=color, label=name)
    panel.set_ylabel(label(values), fontsize=9)


def plot_medians(panel: Axes, values: xr.DataArray, *, color: str, label: str) -> None:
    panel.plot(_ka(values), values.sel(statistic="q50"), ".", ms=4, color=color, label=label)


def plot_line(panel: Axes, values: xr.DataArray, *, color: str, label: str) -> None:
    panel.plot(_ka(values), values, linewidth=0.8, color=color, label=label)


def _ka(values: xr.DataArray) -> Array:
    (dim,) = set(values.dims) - {"statistic"}
    return values[dim].to_numpy() / 1000


def label_ages(*panels: Axes) -> None:
    for panel in panels:
        panel.set_xlabel("Age (ka BP)")
