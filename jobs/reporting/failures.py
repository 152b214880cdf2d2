"""The report's table of why members failed, and its figure of their parameters."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from firnfleet.jobs.reporting.generic import MOST_PANELS, histogram
from firnfleet.jobs.reporting.reading import (
    cross_dims,
    ensemble_of,
    flat_values,
    scalar_names,
    slabs,
    some_of,
)
from firnfleet.jobs.reporting.style import COLORS, ReportFigure, label, legend_above, new_panels

MOST_CAUSES = 20
_MEMBERS_AT_ONCE = 100_000
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


@dataclass
class Cause:
    """A group of error messages that differ only in their numbers, and its first member."""

    error: str
    member: int
    parameters: dict[str, object]
    count: int = 0


def causes(result: xr.DataTree) -> list[Cause]:
    """Return the first `MOST_CAUSES` causes of failure, the commonest first."""
    members = ensemble_of(result)
    names, _ = scalar_names(members)
    found: dict[str, Cause] = {}
    cross = cross_dims(members["error"])
    for places, errors in _errors(members):
        for (index, *values), error in zip(places.tolist(), errors, strict=True):
            pattern = _NUMBER.sub("", error)
            if pattern not in found and len(found) < MOST_CAUSES:
                first = members.isel({"member": [index], **dict(zip(cross, values, strict=True))})
                parameters = {name: flat_values(first[name])[0] for name in (*cross, *names)}
                found[pattern] = Cause(error, int(first["member"][0]), parameters)
            if pattern in found:
                found[pattern].count += 1
    return sorted(found.values(), key=lambda cause: -cause.count)


def parameter_histograms(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the distribution of each parameter among the failed members and among all."""
    members = ensemble_of(result)
    names = scalar_names(members)[0][:MOST_PANELS]
    if not names:
        return
    failed = np.unique(np.concatenate([places[:, 0] for places, _ in _errors(members)]))
    samples = {
        "all members": (some_of(members.sizes["member"]), COLORS[-1]),
        "failed members": (failed[some_of(failed.size)], COLORS[1]),
    }
    figure, panels = new_panels(len(names), 3, height=2.1)
    for name, axes in zip(names, panels, strict=True):
        for legend, (indices, color) in samples.items():
            values = pd.Series(flat_values(members[name].isel(member=indices)))
            histogram(axes, values, color=color, label=legend)
        axes.set_xlabel(label(members[name], width=30))
    legend_above(axes)
    caption = "The parameters of the failed members and of all. Each histogram has an area of one."
    yield ReportFigure("failures", caption, figure)


def _errors(members: xr.Dataset) -> Iterator[tuple[NDArray[np.intp], list[str]]]:
    """Yield the indices and error messages of the failed calls, one block at a time."""
    for (block,) in slabs([members.sizes["member"]], _MEMBERS_AT_ONCE):
        errors = members["error"][block].values
        places = np.argwhere(failed := errors != "")
        places[:, 0] += block.start
        yield places, errors[failed].tolist()
