"""Figures of the `distillation`, `state-space`, `tuning` and `mixing` studies."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jobs.reporting.style import COLORS, label, new_figure
from jobs.study import Plate
from physics.isotopes.notation import Composition, to_log

_MOST_POINTS = 5000
_PANELS = ("d18O", "dD", "d_xs", "d_ln")
_GREY = COLORS[-1]


def distillation_plates(result: xr.DataTree) -> Iterator[Plate]:
    members = _thinned(result["members"].to_dataset())
    if "condensation_temperature" not in members:
        return
    figure, axes = new_figure(2, 2, sharex=True)
    site, source = members["condensation_temperature"], members.get("source_temperature")
    for panel, name in zip(axes.flat, ("d18O", "d_xs", "d_ln", "o17_excess"), strict=True):
        points = panel.scatter(site, members[name], c=source, s=14)
        panel.set_ylabel(label(members[name]).replace("Logarithmic d", "Log. d"))
    for panel in axes[-1]:
        panel.set_xlabel(label(site))
    if source is not None:
        figure.colorbar(points, ax=axes, label=label(source))
    yield Plate("precipitation", "The precipitation at the end of each member's path.", figure)


def state_space_plates(result: xr.DataTree) -> Iterator[Plate]:
    mean = result["summary"].to_dataset().sel(statistic="mean")
    yield Plate(
        "state-space",
        "The isotopes of precipitation (as Fig. 3 of Markle & Steig 2022); mean over the members.",
        _maps([mean[name] for name in _PANELS]),
    )
    for side, number in (("condensation", 4), ("source", 5)):
        yield Plate(
            f"slopes-by-{side}",
            f"Partial derivatives with respect to {side} temperature (as Fig. {number}). A linear "
            "reconstruction takes these to be constant.",
            _maps(
                [mean[f"{name}_by_{side}"] for name in _PANELS], titles=[mean[n] for n in _PANELS]
            ),
        )
    yield Plate(
        "inverse",
        "The temperatures at which the model gives each composition (as Fig. 7). It cannot reach "
        "the blank parts.",
        _maps([mean["condensation_temperature"], mean["source_temperature"]]),
    )


def _maps(tables: Sequence[xr.DataArray], titles: Sequence[xr.DataArray] = ()) -> Figure:
    """Draw filled contours, two panels a row, with each table's first dimension across."""
    figure, axes = new_figure(len(tables) // 2, 2, sharex=True, sharey=True, squeeze=False)
    for panel, table, title in zip(axes.flat, tables, titles or tables, strict=True):
        across, up = (table[dim] for dim in table.dims)
        filled = panel.contourf(across, up, table.T, levels=14)
        panel.contour(filled, colors="white", linewidths=0.3, linestyles="solid")
        figure.colorbar(filled, ax=panel, label=table.attrs["units"])
        panel.set_title(label(title).rpartition(" (")[0], fontsize=10)
    figure.supxlabel(label(across), fontsize=10)
    figure.supylabel(label(up), fontsize=10)
    return figure


def tuning_plates(result: xr.DataTree) -> Iterator[Plate]:
    group = result["members" if "members" in result else "posterior"].to_dataset()
    trials = group if "member" in group.dims else group.stack(member=("chain", "draw"))
    trials = _thinned(trials.isel(member=np.isfinite(trials["misfit"].values)))
    if not trials.sizes["member"]:
        return
    slope = trials.get("supersaturation_slope")
    figure, axes = new_figure(1, 1 if slope is None else 2, height=3.8, squeeze=False)
    observed, panel = result["observed_data"].to_dataset(), axes[0, 0]
    panel.plot(observed["d18O"], observed["d_ln"], ".", color=_GREY, markersize=3)
    picks = {"best": trials["misfit"].values.argmin()}
    if slope is not None:
        picks |= {"least tried": slope.values.argmin(), "greatest tried": slope.values.argmax()}
        axes[0, 1].plot(slope, trials["misfit"], ".", markersize=4)
        axes[0, 1].set(xlabel=label(slope), ylabel="Misfit (‰)")
        axes[0, 1].locator_params(axis="x", nbins=5)
    for (word, index), color in zip(picks.items(), COLORS, strict=False):
        name = word if slope is None else f"{word}: slope {float(slope[index]):.5f}"
        _draw_curve(panel, observed["d18O"], trials.isel(member=index), name, color)
    panel.set(xlabel=label(observed["d18O"]), ylabel=label(observed["d_ln"]))
    panel.legend(fontsize=8)
    caption = "The observations and the model's curves (as Fig. A13 of Markle & Steig 2022)."
    yield Plate("tuning", caption, figure)


def _draw_curve(panel: Axes, d18O: xr.DataArray, trial: xr.Dataset, name: str, color: str) -> None:
    oxygen = to_log(np.linspace(float(d18O.min()), float(d18O.max())))
    a, b, c = (float(trial[f"curve_{letter}"]) for letter in "abc")
    curve = Composition(oxygen, (a * oxygen + b) * oxygen + c)
    panel.plot(curve.d18O, curve.d_ln, color=color, label=name)


def mixing_plates(result: xr.DataTree) -> Iterator[Plate]:
    members = _thinned(result["members"].to_dataset())
    shifts = {
        "δ18O (‰)": members["d18O"] - members["unmixed_d18O"],
        "Logarithmic deuterium excess (‰)": members["d_ln"] - members["unmixed_d_ln"],
        "Reconstructed condensation temperature (K)": members["condensation_shift"],
        "Reconstructed source temperature (K)": members["source_shift"],
    }
    figure, axes = new_figure(2, 2)
    for panel, (name, shift) in zip(axes.flat, shifts.items(), strict=True):
        values = shift.values[np.isfinite(shift.values)].round(9)
        if values.size:
            panel.hist(values, bins=60, range=tuple(np.quantile(values, [0.002, 0.998])))
            panel.axvline(values.mean(), color="black", linewidth=1)
        panel.axvline(0, color=COLORS[1], linewidth=1)
        panel.set(xlabel=name, ylabel="Mixtures")
    caption = (
        "Each mixture minus its two parcels unmixed (as Figs. A14 and A26 of Markle & Steig 2022). "
        "The black line is the mean, and the red one no change."
    )
    yield Plate("mixing", caption, figure)


def _thinned(members: xr.Dataset) -> xr.Dataset:
    return members.isel(member=slice(None, None, 1 + members.sizes["member"] // _MOST_POINTS))
