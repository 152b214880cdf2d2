"""The spread of a sweep's members, read a few at a time as they may not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.isotopes.budget import KINDS
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES

if TYPE_CHECKING:
    import xarray as xr

_VALUES_AT_ONCE = 2**21


def spread(core: Core, members: xr.Dataset, summary: xr.Dataset) -> dict[str, Labelled]:
    """Return the standard deviations over the members, as they are and less each one's mean."""
    found = {}
    for name, variable in TEMPERATURES.items():
        stem = core.prefix + name
        mean = summary[stem].sel(statistic="mean").values
        squares, count = np.zeros((2, mean.size)), np.zeros(mean.size)
        for block in member_blocks(members[stem]):
            departures = block - mean
            gaps = ~np.isfinite(departures)
            departures[gaps] = 0
            squares[0] += np.einsum("ms,ms->s", departures, departures)
            solved = np.maximum(mean.size - np.count_nonzero(gaps, axis=1), 1)
            departures -= (departures.sum(axis=1) / solved)[:, None]
            departures[gaps] = 0
            squares[1] += np.einsum("ms,ms->s", departures, departures)
            count += len(gaps) - gaps.sum(axis=0, dtype=np.int32)
        deviations = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
        for kind, values in zip(KINDS, deviations, strict=True):
            found[f"{stem}_{kind}_spread"] = Labelled(
                values, "K", f"{kind} spread of {variable.long_name} over the members", (core.dim,)
            )
    return found


def member_blocks(series: xr.DataArray) -> Iterator[Array]:
    """Read a variable along (member, sample) a few members at a time."""
    members, samples = series.shape
    step = max(1, _VALUES_AT_ONCE // samples)
    return (series[first : first + step].values for first in range(0, members, step))
