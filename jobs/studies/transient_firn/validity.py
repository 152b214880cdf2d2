"""Checks of whether the inversion of δ15N suits a core."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import beyond_the_laws
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.jobs.studies.transient_firn.data import Core

if TYPE_CHECKING:
    import xarray as xr

DEEPEST_LOCK_IN = 160.0
"""In m."""
LEAST_THINNING = 0.15
ABRUPT, ABRUPT_SPAN = 1.5, 100.0
"""A change of denoised δ18O, in ‰, that is abrupt if it takes only so many years."""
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


def near_the_bed(core: Core, thinning: Array) -> Iterator[str]:
    """Say where the samples' ice has thinned more than a simple flow model can follow."""
    age = core.age[1:]
    if (thin := (thinning < LEAST_THINNING) & (age <= core.samples.age[-1])).any():
        yield (
            f"The flow model thins the ice of {stretches(age, thin)} to as little as "
            f"{thinning[thin].min():.2g}, and may be far out. Accumulation would be too, and with "
            "it temperature and its jumps, though δ15N is fitted well. Check parameters.thickness, "
            "set parameters.prior_temperature, and raise parameters.thinning_spread."
        )


def sparse_samples(core: Core, d18O: Array) -> Iterator[str]:
    """Warn if the denoised `d18O` has no abrupt change, or one that no sample's air covers."""
    lag = max(1, round(ABRUPT_SPAN / core.step))
    air = np.sort(core.samples.age - np.interp(-core.samples.age, -core.age, core.lock_in))
    age = core.age[:-lag]
    abrupt = (np.abs(d18O[lag:] - d18O[:-lag]) > ABRUPT) & (age > air[0]) & (age < air[-1])
    seen = np.searchsorted(air, age + SIGNAL / 2) > np.searchsorted(air, age - SIGNAL)
    if not abrupt.any():
        yield (
            "δ18O changes nowhere abruptly among the samples. δ15N then gives only the depth of "
            "the firn, so that temperature rests on the law of densification and on the prior of "
            "thinning. The firn study allows for that law's error, and suits such a core better."
        )
    elif (abrupt & ~seen).any():
        yield (
            f"No sample holds the air of the abrupt change at {stretches(age, abrupt & ~seen)}. "
            "Its size is that of δ18O, at the slope of the changes around it."
        )
