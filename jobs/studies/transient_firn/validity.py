"""Checks of whether the inversion of δ15N suits a core."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import label

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import beyond_the_laws
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.jobs.studies.transient_firn.data import Core
from firnfleet.jobs.studies.transient_firn.gaps import COARSEST

if TYPE_CHECKING:
    import xarray as xr

DEEPEST_LOCK_IN = 160.0
"""In m."""
ABRUPT, ABRUPT_SPAN = (0.5, 1.5), 100.0
"""A change of denoised δ18O is abrupt if it is twice the noise, within these limits in ‰, and takes
only so many years."""
SIGNAL = 400.0
"""The years after an abrupt change in which δ15N holds its thermal signal."""


def implausible(mean: xr.Dataset) -> Iterator[str]:
    """Say where the mean climate, or its firn, is outside the range of the law."""
    temperature, depth = mean["temperature"].to_numpy(), mean["lock_in_depth"].to_numpy()
    yield from beyond_the_laws(temperature, "δ15N and δ18O")
    if (deep := depth > DEEPEST_LOCK_IN).any():
        yield (
            f"The firn is implausible in ice of {stretches(mean['sample_age'], deep)}: it locks in "
            f"at up to {depth.max():.0f} m. Check parameters.thickness and the units of δ15N."
        )


def check_gaps(core: Core) -> None:
    """Refuse a core whose δ18O changes much where neither table can say how quickly."""
    air, blind = _air_ages(core), core.coarse["timescale"] & core.coarse["isotopes"]
    gaps, count = label(blind & (core.age > air[0]) & (core.age < air[-1]))
    for gap in range(1, count + 1):
        if np.ptp(core.d18O[gaps == gap]) > ABRUPT[1]:
            raise InputError(
                f"data.timescale and data.isotopes both have over {COARSEST:.0f} yr between their "
                f"rows at {stretches(core.age, gaps == gap)}, so neither can time the change of "
                "δ18O there. Give a finer table of either, or leave those ages out with "
                "parameters.age_range. If the climate changed slowly, use the firn study."
            )


def filled_gaps(core: Core) -> Iterator[str]:
    """Say where one table's quick changes are taken from the other."""
    for name, other in (("timescale", "δ18O"), ("isotopes", "the layers' thickness")):
        if (wide := core.coarse[name] & (core.age <= core.samples.age[-1])).any():
            yield (
                f"data.{name} has over {COARSEST:.0f} yr between its rows at "
                f"{stretches(core.age, wide)}. Between them it is filled in from {other}."
            )


def sparse_samples(core: Core, d18O: Array) -> Iterator[str]:
    """Warn if the denoised `d18O` has no abrupt change, or one that no sample's air covers."""
    lag = max(1, round(ABRUPT_SPAN / core.step))
    air = _air_ages(core)
    age, least = core.age[:-lag], np.clip(2 * core.d18O_noise[lag - 1 :], *ABRUPT)
    abrupt = (np.abs(d18O[lag:] - d18O[:-lag]) > least) & (age > air[0]) & (age < air[-1])
    seen = np.searchsorted(air, age + SIGNAL / 2) > np.searchsorted(air, age - SIGNAL)
    if not abrupt.any():
        yield (
            "δ18O changes nowhere abruptly among the samples. This study assumes that every abrupt "
            "change of climate shows in δ18O. If the climate changed slowly, use the firn study."
        )
    elif (abrupt & ~seen).any():
        yield (
            f"No sample holds the air of the abrupt change at {stretches(age, abrupt & ~seen)}. "
            "Its size is that of δ18O, at the slope of the changes around it."
        )


def _air_ages(core: Core) -> Array:
    """Return the rough ages of the samples' air, in ascending order."""
    return np.sort(core.samples.age - np.interp(-core.samples.age, -core.age, core.lock_in))
