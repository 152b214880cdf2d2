"""Formatting the ranges of age or depth in which a condition is true."""

import math

import numpy as np
from numpy.typing import ArrayLike

_MOST = 4


def stretches(along: ArrayLike, flagged: ArrayLike, units: str = "yr BP") -> str:
    """Format the ranges of flagged places, as in "12.5 to 14 and 55 to 65 ka BP".

    If there are more than four, the nearest are joined, and the text starts with "parts of".
    """
    places = np.asarray(along, dtype=float)
    order = np.argsort(places, kind="stable")[: np.count_nonzero(~np.isnan(places))]
    places = places[order]
    steps = np.diff(np.asarray(flagged, dtype=int)[order], prepend=0, append=0)
    starts, ends = places[steps[:-1] == 1], places[steps[1:] == -1]
    if not starts.size:
        return "unknown places"
    if units == "yr BP" and ends[-1] >= 10_000:
        starts, ends, units = starts / 1000, ends / 1000, "ka BP"
    gaps = np.sort(np.argsort(ends[:-1] - starts[1:], kind="stable")[: _MOST - 1])
    decimals = max(0, 2 - math.floor(math.log10(max(abs(starts[0]), abs(ends[-1])) or 1)))
    *others, last = (
        " to ".join(dict.fromkeys(f"{round(end, decimals):.12g}" for end in run))
        for run in zip(starts[np.r_[0, gaps + 1]], ends[np.r_[gaps, -1]], strict=True)
    )
    text = f"{', '.join(others)} and {last}" if others else last
    return f"{'parts of ' if starts.size > _MOST else ''}{text} {units}".rstrip()
