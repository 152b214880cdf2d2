"""Figures of the `isotopes` study, in the manner of Markle & Steig (2022)."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.overlays import comparison, residuals
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    legend_above,
    new_figure,
)
from firnfleet.jobs.statistics.means import finite_mean
from firnfleet.jobs.studies.isotopes.budget import KINDS
from firnfleet.jobs.studies.isotopes.correlation_figure import correlation_figure
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES

_GREY = COLORS[-1]
_AXIS_LABELS = {"ka": "Age (ka BP)", "age": "Age (yr BP)", "depth": "Depth (m)", "row": "Row"}

Groups = Mapping[str, xr.Dataset]


def figures(tree: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each core's histories and budget, the stack, and the samples on the state space."""
    result = {name: group.to_dataset() for name, group in tree.children.items()}
    summary = result["summary"]
    dims = sorted(str(dim) for dim in summary.dims if str(dim).endswith("sample"))
    prefixes = [dim.removesuffix("sample") for dim in dims]
    if "stack_age" in summary.dims and _is_defined(summary, "stack_"):
        caption = "The mean of the cores. The errors that they share do not average down."
        yield ReportFigure("stack", caption, _histories(tree, "stack_"))
    if "correlations" in result and result["correlations"]["d18O"].notnull().any():
        yield correlation_figure(result["correlations"])
    for prefix in prefixes:
        if _is_defined(summary, prefix):
            yield from _core_figures(tree, result, prefix)
    if "state_space" in result:
        caption = "The samples on the base model's state space (as Fig. A16)."
        yield ReportFigure("state-space", caption, _on_state_space(result, prefixes))


def _is_defined(summary: xr.Dataset, prefix: str) -> bool:
    return bool(summary[f"{prefix}surface_temperature"].notnull().any())


def _core_figures(tree: xr.DataTree, result: Groups, prefix: str) -> Iterator[ReportFigure]:
    stem, core = prefix.replace("_", "-"), f" at {prefix[:-1]}" if prefix else ""
    yield ReportFigure(
        f"{stem}temperatures",
        f"Temperatures{core} (as Fig. 8). The bands are mostly an offset of the whole record, "
        "which a change does not have.",
        _histories(tree, prefix),
    )
    if "uncertainty" in result:
        caption = (
            f"The uncertainty budget{core}, and the spread of any members. Absolute and relative "
            "are means over the samples."
        )
        yield ReportFigure(f"{stem}budget", caption, _budget(result, prefix))
    if f"{prefix}linear_coefficients" in result["summary"]:
        caption = f"The nonlinear reconstruction{core} minus each linear one (as Fig. 10)."
        yield ReportFigure(f"{stem}linear", caption, _linear(result["summary"], prefix))
    if "calibration" in result and f"{prefix}fitted_samples" in result["calibration"]:
        caption = f"Condensation against observed surface temperature{core} (as Fig. A9)."
        yield ReportFigure(f"{stem}calibration", caption, _calibration(result, prefix))


def _position(summary: xr.Dataset, prefix: str) -> tuple[Array, str]:
    """Return each sample's age, or else its depth or row, and which of `_AXIS_LABELS` that is."""
    if f"{prefix}age" in summary.coords:
        age = summary[f"{prefix}age"].values
        return (age / 1000, "ka") if np.nanmax(age) > 5000 else (age, "age")
    if f"{prefix}depth" in summary.coords:
        return summary[f"{prefix}depth"].values, "depth"
    return np.arange(1.0, summary.sizes[f"{prefix}sample"] + 1), "row"


def _histories(tree: xr.DataTree, prefix: str) -> Figure:
    summary = tree["summary"].to_dataset()
    titles = {name: f"{name.split('_')[0].title()} (°C)" for name in reversed(TEMPERATURES)}
    further = {"site_temperature": "At the site (°C)", "source_humidity": "Source humidity (%)"}
    titles |= {name: title for name, title in further.items() if prefix + name in summary}
    position, along = _position(summary, prefix)
    figure, axes = new_figure(len(titles), sharex=True)
    for panel, (name, title), color in zip(axes, titles.items(), COLORS, strict=False):
        stem = prefix + name
        band(panel, position, summary[stem], color=color)
        if along != "row":
            comparison(panel, tree, stem, along)
        panel.set_ylabel(title)
    axes[-1].set_xlabel(_AXIS_LABELS[along])
    return figure


def _budget(result: Groups, prefix: str) -> Figure:
    uncertainty = result["uncertainty"]
    names = [*uncertainty["term"].values, "budget in all", "spread of members"]
    figure, axes = new_figure(1, 3, sharey=True, height=4.2)
    for panel, (name, variable) in zip(axes, TEMPERATURES.items(), strict=True):
        bars = {}
        for kind in KINDS:
            stem = f"{prefix}{name}_{kind}"
            total = uncertainty[stem]
            rows = [
                *uncertainty[f"{stem}_terms"],
                total,
                uncertainty.get(f"{stem}_spread", 0 * total),
            ]
            bars[kind.title()] = finite_mean(np.array(rows), axis=1)
        for key, terms in uncertainty.items():
            if found := re.fullmatch(rf"({prefix}{name}_change_?(.*))_terms", str(key)):
                spread = result.get("spread", result["summary"])[found[1]].sel(statistic="sd")
                sizes = np.array([*terms, np.linalg.norm(terms), spread])
                bars[f"Change {found[2]}".strip()] = sizes
        height = 0.8 / len(bars)
        for index, (kind, sizes) in enumerate(bars.items()):
            places = np.arange(len(names)) - 0.4 + (index + 0.5) * height
            panel.barh(places, sizes, height=height, label=kind)
        panel.locator_params(axis="x", nbins=4)
        panel.set_yticks(range(len(names)), names)
        panel.set_xlabel(f"{variable.long_name.split()[0].title()} (K)")
    axes[0].invert_yaxis()
    legend_above(axes[0])
    return figure


def _linear(summary: xr.Dataset, prefix: str) -> Figure:
    figure, axes = new_figure(2, sharex=True)
    position, along = _position(summary, prefix)
    for panel, side in zip(axes, ("surface", "source"), strict=True):
        difference = summary[f"{prefix}linear_{side}_difference"]
        for index, fit in enumerate(difference["fit"].values):
            color = COLORS[index % len(COLORS)]
            band(panel, position, difference.isel(fit=index), color=color, label=str(fit))
        panel.axhline(0, color=_GREY, linewidth=0.6)
        panel.set_ylabel(f"{side.title()} (K)")
    legend_above(axes[0])
    axes[-1].set_xlabel(_AXIS_LABELS[along])
    return figure


def _calibration(result: Groups, prefix: str) -> Figure:
    figure, (axes, below) = new_figure(2, sharex=True, height=5, height_ratios=(3, 1))
    surface = result["observed_data"][f"{prefix}temperature"]
    condensation = result["uncertainty"][f"{prefix}condensation_temperature_base"]
    slope, intercept = (
        float(result["calibration"][f"{prefix}fitted_surface_{part}"])
        for part in ("slope", "intercept")
    )
    ends = np.array([surface.min(), surface.max()])
    axes.plot(surface, condensation, ".", markersize=4)
    axes.plot(ends, slope * ends + intercept, label=f"$T_c = {slope:.3f}\\,T_s {intercept:+.2f}$")
    axes.set_ylabel("Condensation temperature (°C)")
    residuals(below, surface, condensation, slope * surface + intercept, units="K")
    below.set_xlabel(label(surface))
    legend_above(axes)
    return figure


def _on_state_space(result: Groups, prefixes: list[str]) -> Figure:
    figure, axes = new_figure(height=5)
    space = result["state_space"]
    _isotherms(axes, space, "source", every=4, style="solid")
    _isotherms(axes, space, "condensation", every=10, style="dotted")
    for prefix in prefixes:
        d18O, d_ln = (result["observed_data"][prefix + name].values for name in ("d18O", "d_ln"))
        solved = result["uncertainty"][f"{prefix}source_temperature_base"].notnull().values
        (dots,) = axes.plot(d18O[solved], d_ln[solved], ".", ms=3, label=prefix[:-1] or "record")
        axes.plot(d18O[~solved], d_ln[~solved], "x", ms=4, color=dots.get_color())
        if np.isfinite(d_ln[~solved]).any():
            cross = Line2D([], [], color=dots.get_color(), marker="x", ms=4, linestyle="")
            add_to_key(axes, "Outside the model's range", cross)
    axes.margins(x=0.07)
    axes.set(xlabel=label(space["d18O"]), ylabel=label(space["d_ln"]))
    if len(prefixes) > 1:
        legend_above(axes)
    return figure


def _isotherms(axes: Axes, space: xr.Dataset, side: str, every: int, style: str) -> None:
    """Draw lines of one temperature, each labelled at its depleted end."""
    for value in space[side].values[space[side].values % every == 0]:
        d18O, d_ln = (space[name].sel({side: value}).values for name in ("d18O", "d_ln"))
        (line,) = axes.plot(d18O, d_ln, color=_GREY, linewidth=0.7, linestyle=style)
        add_to_key(axes, f"Equal {side} temperature", line)
        if np.isfinite(d18O).any():
            end = np.nanargmin(d18O)
            offset = (-24, -3) if side == "source" else (-10, 6)
            axes.annotate(
                f"{value:g} °C".replace("-", "−"),
                (d18O[end], d_ln[end]),
                offset,
                textcoords="offset points",
                fontsize=7,
            )
