"""Figures of convergence: traces, rank plots, R-hat and effective sample sizes (ESS)."""

import math
import tomllib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.jobs.reporting.reading import axis_of, some_of, thinned, units_of
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, label, literal, new_figure

MOST_TRACES = 4
MOST_ROWS = 24
TRACE_POINTS = 8000
RANK_BINS = 15


class WorstDiagnostics(NamedTuple):
    """A variable's worst diagnostics. `place` indexes its element with the smallest ESS."""

    name: str
    r_hat: float
    ess_bulk: float
    ess_tail: float
    place: dict[str, int]


def worst_diagnostics(result: xr.DataTree) -> list[WorstDiagnostics]:
    """Return the variables on which convergence is judged, the slowest to mix first."""
    found = []
    for name, array in result["diagnostics"].data_vars.items():
        r_hat, bulk, tail = array.load().sel(diagnostic=["r_hat", "ess_bulk", "ess_tail"]).values
        if not np.isnan(bulk).all():
            place = np.unravel_index(np.nanargmin(np.fmin(bulk, tail)), bulk.shape)
            where = {str(dim): int(at) for dim, at in zip(array.dims[1:], place, strict=True)}
            extremes = np.nanmax(r_hat), np.nanmin(bulk), np.nanmin(tail)
            found.append(WorstDiagnostics(str(name), *extremes, where))
    return sorted(found, key=lambda each: (min(each.ess_bulk, each.ess_tail), each.name))


def traces(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the trace and the rank plot of the log density and of the slowest quantities."""
    posterior = result["posterior"].to_dataset()
    rows = [("Log density", result["sample_stats"].to_dataset()["lp"])]
    for each in worst_diagnostics(result)[:MOST_TRACES]:
        array = posterior[each.name]
        place = "".join(_position_text(array, dim, index) for dim, index in each.place.items())
        rows.append((label(array) + literal(place), array.isel(each.place)))
    figure, grid = new_figure(
        len(rows), 2, height=0.9 + 1.4 * len(rows), sharex="col", width_ratios=[2, 1], squeeze=False
    )
    chains = posterior.sizes["chain"]
    numbers = posterior.coords.get("source_chain", posterior["chain"]).values
    sources, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    colors = [COLORS[place % len(COLORS)] for place in places]  # one for all pieces of a chain
    for (title, array), (trace, ranks) in zip(rows, grid, strict=True):
        draws = thinned(array, ["draw"], max(100, TRACE_POINTS // chains))
        trace.set_prop_cycle(color=colors)
        ranks.set_prop_cycle(color=colors)
        lines = trace.plot(draws["draw"], draws.values.T, linewidth=0.5, alpha=0.8)
        trace.set_title(title, loc="left", fontsize=10)
        trace.margins(x=0)
        _rank_plot(ranks, draws.values)
    grid[-1, 0].set_xlabel("Draw")
    grid[-1, 1].set_xlabel("Rank among all draws")
    if len(sources) <= len(COLORS):
        mean_lp = rows[0][1].mean("draw").values
        names = [f"chain {n} (lp {mean_lp[numbers == n].mean():.1f})" for n in sources]
        lines = [lines[first] for first in firsts]
        legend = figure.legend(
            lines, names, loc="outside upper center", ncols=4, frameon=False, fontsize=9
        )
        for line in legend.get_lines():
            line.set_linewidth(2)
    caption = (
        "Traces after warm-up, and rank plots, of the log density and of the quantities that mix "
        "most slowly; of an array, its slowest element. Chains that agree have flat ranks."
    )
    yield ReportFigure("traces", caption, figure)


def diagnostics(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw R-hat and the effective sample sizes of each variable, beside their thresholds."""
    names = [each.name for each in worst_diagnostics(result)[:MOST_ROWS]]
    if not names:
        return
    figure, (left, right) = new_figure(1, 2, height=1.4 + 0.28 * len(names), sharey=True)
    marks = {
        "r_hat": (left, 0.0, COLORS[0]),
        "ess_bulk": (right, -0.15, COLORS[0]),
        "ess_tail": (right, 0.15, COLORS[1]),
    }
    checks = result["diagnostics"].to_dataset()
    for diagnostic, (axes, offset, color) in marks.items():
        values = [_sample_with_extremes(checks[name].sel(diagnostic=diagnostic)) for name in names]
        rows = np.repeat(np.arange(len(names)) + offset, [len(each) for each in values])
        legend = diagnostic.removeprefix("ess_")
        axes.plot(np.hstack(values), rows, "o", markersize=4, color=color, alpha=0.6, label=legend)
    rule = StoppingRule(
        **tomllib.loads(result.attrs["provenance"]["job"])["chains"].get("until", {})
    )
    for axes, wanted in ((left, rule.r_hat), (right, rule.ess)):
        axes.axvline(wanted, color="black", linestyle="--", linewidth=0.8)
    left.set_yticks(range(len(names)), map(literal, names))
    left.set(xlabel="R-hat", ylim=(len(names) - 0.5, -0.5))
    left.locator_params(axis="x", nbins=5)
    right.set(xlabel="Effective sample size", xlim=(0, None))
    right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    caption = (
        "Rank-normalised split R-hat and effective sample size, with a dot for each element of an "
        f"array. R-hat should be at most {rule.r_hat:g} and the sample size at least {rule.ess:g}."
    )
    yield ReportFigure("convergence", caption, figure)


def _position_text(array: xr.DataArray, dim: str, index: int) -> str:
    """Name a place along a dimension, as in ", age 7250 yr BP"."""
    along = axis_of(array, dim)
    return f", {along.name} {along.values[index]:g} {units_of(along)}".rstrip()


def _rank_plot(axes: Axes, draws: np.ndarray) -> None:
    ranks = pd.Series(draws.ravel()).rank(pct=True).to_numpy().reshape(draws.shape)
    bins = min(RANK_BINS, math.isqrt(draws.shape[1]))
    for chain in ranks:
        density, edges = np.histogram(chain, bins, (0, 1), density=True)
        axes.plot(edges, np.append(density, density[-1]), drawstyle="steps-post", linewidth=0.9)
    axes.axhline(1, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlim=(0, 1), ylim=(0, max(2, axes.get_ylim()[1])), xticks=[0, 0.5, 1], yticks=[])


def _sample_with_extremes(array: xr.DataArray) -> np.ndarray:
    """Return some of the finite values, among them the least and the greatest."""
    values = array.values[np.isfinite(array.values)]
    if values.size <= 300:
        return values
    return np.append(values[some_of(values.size, 300)], [values.min(), values.max()])
