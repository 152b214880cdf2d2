"""The figure of a fit to `[observations]`, by chains or by weighing a sweep."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.overlays import residuals
from firnfleet.jobs.reporting.reading import Z_90, ensemble_of, how_many, some_of, thinned
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, add_to_key, label, new_figure
from firnfleet.jobs.reporting.weighed import MEAN_ALONE, Case, cases_of, name_case

_MOST_ROWS = 6
_INTERVAL = "Predicted with errors, 90 %"
_BLUE, *_, _BLACK, _GREY = COLORS


def observed_outputs(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each block of observations over its prediction, and beside that the residuals."""
    observed, ensemble = result["observed_data"].to_dataset(), ensemble_of(result)
    cases = cases_of(result) if "predicted" in result.children else [{}]
    names = sorted(str(name) for name in observed if f"{name}_sd" in observed)
    rows = [(name, case) for name in names if name in ensemble.variables for case in cases]
    shown = rows[:_MOST_ROWS]
    figure, grid = new_figure(len(shown), 2, height=0.8 + 2.2 * len(shown), squeeze=False)
    for (name, case), (left, right) in zip(shown, grid, strict=True):
        values, sd = _points(observed[name]), _points(observed[f"{name}_sd"])
        x, (mean, low, high) = values[values.dims[0]], _prediction(result, name, case, sd)
        _draw_prediction(left, x, mean, low, high)
        bars = left.errorbar(x, values, sd, fmt=".", ms=4, lw=0.6, color=_BLACK, ecolor=_GREY)
        add_to_key(left, "Observed, ± 1 s.d.", bars[0])
        residuals(right, x, values, mean, sd)
        axis = str(x.attrs["long_name"])
        along = label(ensemble[axis] if axis in ensemble.variables else x)
        left.set(xlabel=along, ylabel=label(ensemble[name], width=28))
        right.set_xlabel(along)
        for axes in (left, right):
            axes.locator_params(axis="x", nbins=5, integer=x.dtype.kind != "f", min_n_ticks=1)
        name_case(left, ensemble, case)
    caption = (
        f"The fit to {how_many(len(shown), rows, 'observed output')}, and its residuals: observed "
        "less predicted, in stated errors."
    )
    yield ReportFigure("fit", caption, figure)


def _points(array: xr.DataArray) -> xr.DataArray:
    """Read some of the observed points, in the order of their axis."""
    dim = str(array.dims[-1])
    return thinned(array, [dim]).sortby(dim)


def _prediction(result: xr.DataTree, name: str, case: Case, sd: xr.DataArray) -> list[Array]:
    """Return the mean, and the ends of the 90 % interval that includes the errors `sd`."""
    if "predicted" in result.children:
        predicted = result["predicted"].to_dataset().isel(case)
        mean, spread = (_points(predicted[key]).values for key in (name, f"{name}_sd"))
        half = Z_90 * np.hypot(spread, sd.values)
        return [mean, mean - half, mean + half]
    noisy = result["posterior_predictive"].to_dataset()[name]
    draws = _points(noisy.isel(draw=some_of(noisy.sizes["draw"]))).values
    return [draws.mean(axis=(0, 1)), *np.quantile(draws, [0.05, 0.95], axis=(0, 1))]


def _draw_prediction(axes: Axes, x: xr.DataArray, mean: Array, low: Array, high: Array) -> None:
    is_series = x.size > 1 and "index" not in str(x.name)
    if np.isnan(low).all():
        (line,) = axes.plot(x, mean, ":" if is_series else "x", color=_BLUE, zorder=3)
        add_to_key(axes, MEAN_ALONE, line)
    elif is_series:
        area = axes.fill_between(x, low, high, color=_BLUE, alpha=0.3, linewidth=0)
        add_to_key(axes, _INTERVAL, area)
    else:
        add_to_key(axes, _INTERVAL, axes.vlines(x, low, high, color=_BLUE, alpha=0.3, linewidth=6))
