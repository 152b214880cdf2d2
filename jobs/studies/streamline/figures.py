"""The figures of a `streamline` result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from firnfleet.jobs.reporting.overlays import comparison
from firnfleet.jobs.reporting.reading import some_members
from firnfleet.jobs.reporting.style import (
    COLORS,
    ReportFigure,
    add_to_key,
    band,
    label,
    literal,
    new_figure,
    new_panels,
)
from firnfleet.jobs.studies.streamline.results import MOST_LINES, fan

_ENDS = {"divide": ("o", "Divide"), "gap": ("X", "Gap"), "edge": ("s", "Edge of the map")}
_PROFILES = ("speed", "travel_time", "strain_rate", "spreading_rate", "surface", "bed", "thickness")


def figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    if result["members"]["reach"].notnull().any():
        yield _map(result)
        yield _profiles(result)


def _map(result: xr.DataTree) -> ReportFigure:
    members = result["members"].to_dataset()
    figure, axes = new_figure(height=5.2)
    if "observed_data" in result.children:
        kept = result["observed_data"].to_dataset()
        x, y, speed = kept["map_x"] / 1e3, kept["map_y"] / 1e3, kept["map_speed"]
        mesh = axes.pcolormesh(x, y, speed, cmap="Blues", norm=PowerNorm(0.5), rasterized=True)
        scale = axes.inset_axes((1.02, 0, 0.025, 1))
        figure.colorbar(mesh, cax=scale, label=label(speed), ticks=MaxNLocator(6))
        axes.set_facecolor("0.75")
    lines = fan(members).T / 1e3
    style = {"linewidth": 1.5} if lines.shape[1] == 1 else {"linewidth": 0.6, "alpha": 0.6}
    add_to_key(axes, "Streamline", axes.plot(lines.real, lines.imag, color=COLORS[1], **style)[0])
    if "comparison" in result.children and {"x", "y"} <= set(given := result["comparison"]):
        drawn = axes.plot(given["x"] / 1e3, given["y"] / 1e3, color="black", linewidth=0.8)
        add_to_key(axes, literal(given.attrs["label"]), *drawn)
    marks = {"linestyle": "", "color": "black", "markeredgewidth": 0.6, "markerfacecolor": "white"}
    some = some_members(members)
    for name, (marker, words) in _ENDS.items():
        if (ended := some["ending"].to_numpy() == name).any():
            ends = (some[axis].to_numpy()[ended] / 1e3 for axis in ("end_x", "end_y"))
            add_to_key(axes, words, *axes.plot(*ends, marker=marker, markersize=4, **marks))
    sites = lines[0].real, lines[0].imag
    add_to_key(axes, "Site", *axes.plot(*sites, marker="*", markersize=12, **marks))
    axes.set(xlabel="x (km)", ylabel="y (km)", aspect="equal")
    caption = "The flow upstream of the site, on the map's speed without any bias. Gaps are grey."
    if members.sizes["member"] > MOST_LINES:
        caption += f" The lines of {MOST_LINES} members are drawn."
    return ReportFigure("map", caption, figure)


def _profiles(result: xr.DataTree) -> ReportFigure:
    summary, reach = result["summary"].to_dataset(), result["members"]["reach"]
    names, distance = [name for name in _PROFILES if name in summary], summary["upstream_distance"]
    figure, panels = new_panels(len(names), 2, height=2.0)
    first, last = float(reach.min()), float(reach.max())
    for panel, name in zip(panels, names, strict=True):
        band(panel, distance, summary[name])
        comparison(panel, result, name, "distance")
        if np.any((distance > first) & (distance <= last)):
            shade = panel.axvspan(first, last, color="0.9", linewidth=0, zorder=0)
            add_to_key(panel, "Some lines have ended", shade)
        panel.set_ylabel(label(summary[name], width=22), fontsize=9)
        panel.ticklabel_format(axis="y", scilimits=(-3, 6), useOffset=False)
    for panel in panels[-2:]:
        panel.set_xlabel(label(distance), fontsize=9)
    return ReportFigure("profiles", "Along the line, from the site upstream.", figure)
