"""The figures of a `diffusion-length` result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.overlays import comparison
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    label,
    legend_above,
    log_axis,
    new_figure,
)
from firnfleet.jobs.studies.diffusion_length.results import SPECTRA
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, SYMBOLS

MAX_SPECTRA = 6


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    yield _profile(result)
    members = result["members"].to_dataset()
    if "window_depth" in members and (fitted := np.flatnonzero(members["status"] == "ok")).size:
        picks = np.linspace(0, fitted.size - 1, min(fitted.size, MAX_SPECTRA)).round()
        yield _spectra(members.isel(member=fitted[picks.astype(int)]))


def _profile(result: xr.DataTree) -> ReportFigure:
    mean = result["summary"].to_dataset().sel(statistic="mean")
    depth, length = mean["depth"], mean["diffusion_length"]
    figure, axes = new_figure()
    axes.errorbar(
        depth,
        length,
        mean["diffusion_length_sd"],
        fmt="o",
        color="k",
        ms=3,
        lw=1,
        label="As δ18O ± 1 s.d.",
    )
    for color, (isotope, suffix) in zip(COLORS, SUFFIXES.items(), strict=False):
        if (raw := mean.get(f"sigma{suffix}_uncorrected")) is not None:
            axes.plot(depth, raw, "x", color=color, ms=4, label=f"{SYMBOLS[isotope]}, uncorrected")
    if "core" in result and "isotopes_disagree" in result["core"]:
        flagged = np.flatnonzero(result["core"]["isotopes_disagree"].values == 1)
        if flagged.size:
            ring = {"mfc": "none", "mec": COLORS[3], "ms": 12, "label": "Isotopes disagree"}
            axes.plot(depth[flagged], length[flagged], "o", **ring)
    comparison(axes, result, "diffusion_length", "depth")
    axes.set(xlabel=label(depth), ylabel="Diffusion length (m)")
    legend_above(axes)
    caption = "Each window's corrected diffusion length, with one s.d. of its whole error."
    return ReportFigure("diffusion-length", caption, figure)


def _spectra(windows: xr.Dataset) -> ReportFigure:
    count = windows.sizes["member"]
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, grid = new_figure(
        2 * rows,
        columns,
        height=0.8 + 3 * rows,
        height_ratios=(3, 1) * rows,
        sharex=True,
        sharey="row",
        squeeze=False,
    )
    panels = list(zip(grid[::2].flat, grid[1::2].flat, strict=True))
    for index, (axes, below) in enumerate(panels[:count]):
        window = windows.isel(member=index)
        for color, isotope in zip(COLORS, SUFFIXES, strict=False):
            if isotope in window["isotope"].values:
                curves = window.sel(isotope=isotope)
                frequency, power, fit = (curves[name] for name in SPECTRA)
                axes.plot(frequency, power, ".", color=color, ms=4)
                axes.plot(frequency, fit, color=color, lw=1, label=SYMBOLS[isotope])
                below.plot(frequency, power / fit, ".", color=color, ms=3)
        below.axhline(1, color="0.45", linewidth=0.8, zorder=1)
        axes.set_yscale("log")
        below.set_yscale("log")
        axes.set_title(f"{float(window['window_depth']):.5g} m", fontsize=10)
    for axes, below in zip(grid[::2, 0], grid[1::2, 0], strict=True):
        axes.set_ylabel("Power (‰² m)")
        below.set_ylabel("Data / fit", fontsize=9)
        below.set_ylim(0.1, 10)
        log_axis(below)
        below.set_yticks([0.2, 1, 5])
    log_axis(grid[0, 0], "x")
    for pair in panels[count:]:
        for axes in pair:
            axes.remove()
    legend_above(grid[0, 0])
    figure.supxlabel("Frequency (1/m)", fontsize=10)
    caption = (
        "Spectra of windows along the core, as means over bands (dots), with their fits under "
        "white snowfall (lines). The lowest bands hold few frequencies, and scatter most."
    )
    return ReportFigure("spectra", caption, figure)
