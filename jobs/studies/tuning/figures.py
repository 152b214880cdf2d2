"""The figures of a `tuning` result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.overlays import residuals
from firnfleet.jobs.reporting.reading import some_members
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, label, legend_above, new_figure
from firnfleet.physics.isotopes.notation import Composition, to_log

_GREY = COLORS[-1]


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    group = result["members" if "members" in result else "posterior"].to_dataset()
    trials = group if "member" in group.dims else group.stack(member=("chain", "draw"))
    trials = trials.isel(member=np.isfinite(trials["misfit"].values))
    if not trials.sizes["member"]:
        return
    slope = trials.get("supersaturation_slope")
    figure, grid = new_figure(
        2, 1 if slope is None else 2, height=5, height_ratios=(3, 1), sharex="col", squeeze=False
    )
    observed, (panel, below) = result["observed_data"].to_dataset(), grid[:, 0]
    d18O, d_ln = observed["d18O"].values, observed["d_ln"].values
    panel.plot(d18O, d_ln, ".", color=_GREY, markersize=3, label="Observed")
    picks = {"Best": trials["log_likelihood"].values.argmax()}
    if slope is not None:
        picks |= {"Least tried": slope.values.argmin(), "Greatest tried": slope.values.argmax()}
        for unused in grid[:, 1]:
            unused.remove()
        beside = figure.add_subplot(panel.get_gridspec()[:, 1])
        shown = some_members(trials)
        relative = np.exp(shown["log_likelihood"] - trials["log_likelihood"].max())
        beside.plot(shown[slope.name], relative, ".", markersize=4, color=COLORS[0])
        beside.set(xlabel=label(slope), ylabel="Likelihood, relative to the best")
        beside.locator_params(axis="x", nbins=5)
        beside.spines[["top", "right"]].set_visible(False)
        beside.tick_params(labelsize=9)
    along = np.linspace(np.nanmin(d18O), np.nanmax(d18O))
    for (word, index), color in zip(picks.items(), COLORS, strict=False):
        name = word if slope is None else f"{word}: slope {float(slope[index]):.5f}"
        panel.plot(along, _curve(along, trials.isel(member=index)), color=color, label=name)
    residuals(below, d18O, d_ln, _curve(d18O, trials.isel(member=picks["Best"])), units="‰")
    panel.set_ylabel(label(observed["d_ln"]))
    below.set_xlabel(label(observed["d18O"]))
    legend_above(panel)
    caption = (
        "The observations and the model's curves (as Fig. A13 of Markle & Steig 2022), with the "
        "residuals from the best."
    )
    yield ReportFigure("tuning", caption, figure)


def _curve(d18O: Array, trial: xr.Dataset) -> Array:
    """Return d_ln along the curve of one trial."""
    oxygen = to_log(d18O)
    a, b, c = (float(trial[f"curve_{letter}"]) for letter in "abc")
    return Composition(oxygen, (a * oxygen + b) * oxygen + c).d_ln
