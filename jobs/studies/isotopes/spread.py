"""The spread of a sweep's members, read a few at a time as they may not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.statistics.means import without_mean
from firnfleet.jobs.studies.isotopes.budget import KINDS
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES

if TYPE_CHECKING:
    import xarray as xr

_VALUES_AT_ONCE = 2**21


def spread(core: Core, members: xr.Dataset, summary: xr.Dataset) -> dict[str, Labelled]:
    """Return the s.d. over the members: absolute, and relative to each member's own mean."""
    found = {}
    for name, variable in TEMPERATURES.items():
        stem = core.prefix + name
        mean, absolute = summary[stem].sel(statistic=["mean", "sd"]).values
        squares, count = np.zeros((2, mean.size))
        for block in member_blocks(members[stem]):
            departures = without_mean(block - mean)
            squares += np.nansum(departures**2, axis=0)
            count += np.isfinite(departures).sum(axis=0)
        relative = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
        for kind, values in zip(KINDS, (absolute, relative), strict=True):
            found[f"{stem}_{kind}_spread"] = Labelled(
                values, "K", f"{kind} spread of {variable.long_name} over the members", (core.dim,)
            )
    return found


def member_blocks(series: xr.DataArray) -> Iterator[Array]:
    """Read a variable along (member, sample) a few members at a time."""
    members, samples = series.shape
    step = max(1, _VALUES_AT_ONCE // samples)
    return (series[first : first + step].values for first in range(0, members, step))
