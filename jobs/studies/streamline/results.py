"""What a `streamline` result says of where its lines end, and the map that it keeps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.base import DerivedResults

if TYPE_CHECKING:
    import xarray as xr

    from firnfleet.jobs.studies.streamline.data import Velocity

MOST_LINES = 100
"""How many members the figure draws."""
ENDINGS = {
    "divide": "a divide, where the flow stalls or turns back",
    "gap": "a gap in the map",
    "edge": "the map's edge",
}


def postprocess(result: xr.DataTree, velocity: Velocity, heights: list[str]) -> DerivedResults:
    members = result["members"].to_dataset()
    reach = members["reach"].to_numpy()
    if np.isnan(reach).all():
        return DerivedResults()
    warnings = [*_survivors(members["upstream_distance"].to_numpy(), reach)]
    warnings += _missing_heights(result, heights)
    ends = (members["end_x"] + 1j * members["end_y"]).to_numpy()
    places = np.append(fan(members), ends)
    observed = velocity.coarse_speed(places[np.isfinite(places)])
    return DerivedResults({"observed_data": observed}, (*_endings(members),), (*warnings,))


def fan(members: xr.Dataset) -> NDArray[np.complex128]:
    """Return x + iy (m) of a repeatable sample of the lines, one to a row."""
    from firnfleet.jobs.reporting.reading import some_members

    some = some_members(members, MOST_LINES)
    return (some["x"] + 1j * some["y"]).to_numpy()


def _endings(members: xr.Dataset) -> Iterator[str]:
    """Count the lines that end early for each reason, and say where."""
    ending, reach, x, y = (
        members[name].to_numpy() for name in ("ending", "reach", "end_x", "end_y")
    )
    count = np.isfinite(reach).sum()
    for name, words in ENDINGS.items():
        if (ended := ending == name).any():
            subject = "The line ends" if count == 1 else f"{ended.sum()} of {count} lines end"
            yield (
                f"{subject} at {words}, {_span(reach[ended], 2)} km upstream (x = "
                f"{_span(x[ended], 0)} m, y = {_span(y[ended], 0)} m). Values beyond are NaN."
            )


def _survivors(distances: Array, reach: Array) -> Iterator[str]:
    first, last = np.nanmin(reach), np.nanmax(reach)
    if ((distances > first) & (distances <= last)).any():
        yield (
            f"The lines end at different distances. Beyond {first:.2f} km the summary is of those "
            "that get so far, and not of the whole sweep. The group counts has their number."
        )


def _missing_heights(result: xr.DataTree, heights: list[str]) -> Iterator[str]:
    counts = result["counts"].to_dataset()
    for name in heights:
        where = counts["upstream_distance"].to_numpy()[counts[name] < counts["speed"]]
        if where.size:
            yield (
                f"data.geometry has no {name} at some places {_span(where, 2)} km upstream, where "
                "it is NaN. The flowline study takes the line only up to the first."
            )


def _span(values: Array, decimals: int) -> str:
    ends = (f"{end:z.{decimals}f}" for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))
