"""The figures of a `mixing` result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.reading import some_members
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, add_to_key, new_figure


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    members = some_members(result["members"].to_dataset())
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
            shown = tuple(np.quantile(values, [0.002, 0.998]))
            panel.stairs(*np.histogram(values, 60, shown), fill=True)
            add_to_key(panel, "Mean", panel.axvline(values.mean(), color="black", linewidth=1))
        add_to_key(panel, "No change", panel.axvline(0, color=COLORS[1], linewidth=1))
        panel.set(xlabel=name, ylabel="Mixtures")
    caption = (
        "Each mixture minus its two parcels unmixed (as Figs. A14 and A26 of Markle & Steig 2022)."
    )
    yield ReportFigure("mixing", caption, figure)
