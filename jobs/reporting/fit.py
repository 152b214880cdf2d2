"""The figure of a fit to `[observations]`."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.overlays import residuals
from firnfleet.jobs.reporting.reading import how_many, own_dims, some_of, thinned
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, add_to_key, label, new_figure

_MOST_ROWS = 6
_BLUE, *_, _BLACK, _GREY = COLORS


def observed_outputs(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw each block of observations over its prediction, and beside that the residuals."""
    predicted = result["posterior_predictive"].to_dataset()
    predicted = predicted.isel(draw=some_of(predicted.sizes["draw"]))
    observed, posterior = result["observed_data"].to_dataset(), result["posterior"].to_dataset()
    names = sorted(map(str, predicted))
    shown = names[:_MOST_ROWS]
    figure, grid = new_figure(len(shown), 2, height=0.8 + 2.2 * len(shown), squeeze=False)
    for name, (left, right) in zip(shown, grid, strict=True):
        (dim,) = own_dims(predicted[name])
        draws, values, sd = (
            thinned(array, [dim]).sortby(dim)
            for array in (predicted[name], observed[name], observed[f"{name}_sd"])
        )
        x, (low, high) = values[dim], np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        if x.size > 1 and "index" not in dim:
            interval = left.fill_between(x, low, high, color=_BLUE, alpha=0.3, linewidth=0)
        else:
            interval = left.vlines(x, low, high, color=_BLUE, alpha=0.3, linewidth=6)
        bars = left.errorbar(x, values, sd, fmt=".", ms=4, lw=0.6, color=_BLACK, ecolor=_GREY)
        add_to_key(left, "Predicted with errors, 90 %", interval)
        add_to_key(left, "Observed, ± 1 s.d.", bars[0])
        residuals(right, x, values, draws.mean(("chain", "draw")), sd)
        axis = str(x.attrs["long_name"])
        along = label(posterior[axis] if axis in posterior.variables else x)
        left.set(xlabel=along, ylabel=label(posterior[name], width=28))
        right.set_xlabel(along)
    caption = (
        f"The fit to {how_many(len(shown), names, 'observed output')}, and its residuals: observed "
        "less predicted, in stated errors."
    )
    yield ReportFigure("fit", caption, figure)
