"""Figures that compare each prior with its posterior."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.overlays import prior_band
from firnfleet.jobs.reporting.reading import MOST_POINTS, axis_of, how_many, own_dims, thinned
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    log_axis,
    new_panels,
    whole_ticks,
)

MOST_PANELS = 12
_BLUE, *_, _GREY = COLORS
_WIDEST_VIEW = 12  # in widths of the posterior, beyond which a wider prior is left out of view


def scalar_priors(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the density of each scalar's prior behind a histogram of its draws."""
    priors = _priors(result, 0) if "posterior" in result.children else []
    if not (shown := priors[:MOST_PANELS]):
        return
    posterior = result["posterior"].to_dataset()
    figure, panels = new_panels(len(shown), 2 if len(shown) == 4 else 3, height=2.3)
    for prior, axes in zip(shown, panels, strict=True):
        most = max(50, 4 * MOST_POINTS // posterior.sizes["chain"])
        draws = thinned(posterior[prior.name], ["draw"], most).values.ravel()
        _densities(axes, prior, draws[np.isfinite(draws)])
        axes.set_xlabel(label(prior, width=90 // min(3, len(shown))))
    add_to_key(panels[0], "Posterior", Patch(color=_BLUE, alpha=0.6, linewidth=0))
    add_to_key(panels[0], "Prior", Patch(facecolor="0.9", edgecolor="0.35", linestyle="--"))
    caption = (
        f"The prior and the posterior density of {how_many(len(shown), priors, 'parameter')}. "
        "Where they are alike, the data say little. Of a much wider prior, only a part is in view."
    )
    yield ReportFigure("priors", caption, figure)


def series_priors(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the band of each history's or vector's prior behind that of its posterior."""
    group = "summary" if "posterior" in result.children else "approximation"  # of a mode
    priors = _priors(result, 1) if group in result.children else []
    if not (shown := priors[:MOST_PANELS]):
        return
    summary = result[group].to_dataset()
    figure, panels = new_panels(len(shown), 1 if len(shown) < 4 else 2, height=2.2)
    for prior, axes in zip(shown, panels, strict=True):
        array = summary[prior.name]
        along = axis_of(array, *own_dims(array))
        band(axes, along, array)
        prior_band(axes, along, result, str(prior.name))
        axes.set(xlabel=label(along), ylabel=label(array, width=24))
        axes.locator_params(axis="x", nbins=5)
        whole_ticks(axes, along)
        low, median, high = prior.sel(prior_percent=[5, 50, 95]).values
        if axes.dataLim.y0 > 0 and np.median(high - median) > 2 * np.median(median - low):
            log_axis(axes)
    caption = f"The prior and the posterior of {how_many(len(shown), priors, 'fitted series')}."
    yield ReportFigure("prior-series", caption, figure)


def _priors(result: xr.DataTree, rank: int) -> list[xr.DataArray]:
    """Return the priors of this many dimensions, with those that a warning names first."""
    if "prior_quantiles" not in result.children:
        return []
    group = result["prior_quantiles"].to_dataset()
    named = {word for text in result.attrs["summary"]["warnings"] for word in text.split()}
    names = sorted(map(str, group), key=lambda name: (name not in named, name))
    return [group[name] for name in names if group[name].ndim == rank + 1]


def _densities(axes: Axes, prior: xr.DataArray, draws: Array) -> None:
    """Draw the prior and the posterior density, on a logarithmic axis if the prior suits one."""
    fractions, values = prior["prior_percent"].values / 100, prior.values
    low, median, high = np.interp([0.05, 0.5, 0.95], fractions, values)
    logarithmic = values[0] > 0 and draws.min() > 0 and high > 10 * low
    logarithmic = logarithmic and 0.5 < np.log(high / median) / np.log(median / low) < 2
    if logarithmic:
        values, draws = np.log(values), np.log(draws)
    back = np.exp if logarithmic else np.asarray

    start, stop = np.quantile(draws, [0.002, 0.998])
    reach = (_WIDEST_VIEW - 1) / 2 * (stop - start or values[-1] - values[0])
    first, last = np.interp([0.005, 0.995], fractions, values)
    view = min(start, max(first, start - reach)), max(stop, min(last, stop + reach))

    whole = np.all(draws == np.round(draws)) and stop - start < 40
    bins = np.arange(round(start) - 0.5, stop + 1) if whole else min(30, 2 + int(draws.size**0.5))
    density, edges = np.histogram(draws, bins, (start, stop), density=True)
    axes.stairs(density, back(edges), fill=True, color=_BLUE, alpha=0.6, zorder=2)

    apart = np.diff(values) > 0
    heights = np.diff(fractions)[apart] / np.diff(values)[apart]
    middles = (values[1:] + values[:-1])[apart] / 2
    x, y = back(np.r_[values[0], middles, values[-1]]), np.r_[0, heights, 0]
    axes.fill_between(x, y, color=_GREY, alpha=0.25, linewidth=0)
    axes.plot(x, y, color="0.35", linewidth=0.9, linestyle="--", zorder=3)

    margin = 0.04 * (view[1] - view[0])
    top = max(density.max(), np.interp(np.clip(np.median(values), *view), middles, heights))
    axes.set(xlim=back([view[0] - margin, view[1] + margin]), ylim=(0, 1.25 * top), yticks=[])
    axes.spines["left"].set_visible(False)
    if logarithmic:
        log_axis(axes, "x")
    else:
        axes.locator_params(axis="x", nbins=5)
