"""Notes and warnings on a result: a poor fit, and depths at which the core is extrapolated.

Each function takes the `mean` of the result's summary, in which a flag is a probability.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.inference.inverse.correlation import with_correlation
from firnfleet.ensemble.inference.inverse.verdict import WORST_MISFIT, find_misfit
from firnfleet.jobs.studies.flowline.posterior import ERROR_SCALES, line_observations
from firnfleet.jobs.studies.flowline.transect import Transect

if TYPE_CHECKING:
    import xarray as xr

OVERCOUNTED = 4.0
"""Picks that count for so many times what they are worth halve the intervals."""
_KINDS = {"isochrone_depth": ("isochrones", "m"), "strain_rate": ("strain rates", "a year")}


def misfits(transect: Transect, mean: xr.Dataset, *, fitted: bool) -> Iterator[str]:
    """Name each kind of data that the mean model misses, and what that means for the intervals."""
    predicted = {
        "isochrone_depth": transect.firn.to_ice(mean["isochrone_depth"].to_numpy()),
        "strain_rate": mean["strain_rate"].to_numpy(),
    }
    outcome = "Add [chains] to fit the fields."
    if fitted:
        outcome = "The intervals are too narrow."
        if transect.settings.scale_errors:
            outcome = "The error is scaled up, which widens the intervals but removes no bias."
        outcome += " Try more segments or wider priors; melt may be negative where ice freezes on."
    for name, observed in line_observations(transect).items():
        # Correlated errors let the mean stray from the best fit, which their scale describes.
        if mean.get(ERROR_SCALES[name][0], np.inf) <= WORST_MISFIT:
            continue
        if misfit := find_misfit(observed, predicted[name]):
            words, units = _KINDS[name]
            yield (
                f"The {words} are missed by {misfit.size * observed.sd:.3g} {units} rms, "
                f"{misfit.size:.1f} times their error of {observed.sd:.3g}. {outcome}"
            )


def overcounted_picks(transect: Transect, mean: xr.Dataset) -> Iterator[str]:
    """Warn if the job's own `misfit_weight` counts the picks for more than they are worth."""
    if transect.settings.misfit_weight == "estimated":
        return
    picks = line_observations(transect)["isochrone_depth"]
    predicted = transect.firn.to_ice(mean["isochrone_depth"].to_numpy())
    counted, number = picks.total_count, picks.seen.sum()
    worth = with_correlation(picks, predicted).total_count
    if counted > OVERCOUNTED * worth or round(counted) > number:
        yield (
            f"The {number} picks count as {counted:.0f} observations, but are worth about "
            f"{worth:.0f}, so the intervals are too narrow. In a new run, leave out misfit_weight."
        )


def melted_layers(transect: Transect, mean: xr.Dataset) -> tuple[list[str], list[str]]:
    """Return notes and warnings on the modelled layers that reach the bed."""
    if not transect.radar or "isochrone_depth" not in mean:
        return [], []
    line, radar = transect.line, transect.radar
    bed = np.interp(radar.positions, line.distance, transect.geometry.thickness)
    gone = mean["isochrone_depth"].to_numpy() > bed - 0.01
    if not gone.any():
        return [], []
    ages = ", ".join(f"{age:g}" for age in transect.settings.age_of(radar.times[gone.any(axis=1)]))
    notes = [
        f"Isochrones that melt away in places, and are put on the bed there: {ages} "
        f"{transect.settings.age_scale}."
    ]
    downstream = line.segment_at(radar.positions[gone.any(axis=0)])[0]
    warning = (
        "Ice freezes on downstream of where isochrones melt away. The model lifts them off the "
        "bed again, so their depths there mean nothing."
    )
    return notes, [warning] if (mean["melt"].to_numpy()[downstream:] < 0).any() else []


def core_warnings(transect: Transect, mean: xr.Dataset, *, fitted: bool) -> Iterator[str]:
    settings, depths = transect.settings, mean["depth"].to_numpy()
    times = settings.time_of(mean["age"].to_numpy())
    if (oldest := transect.oldest_pick) and (older := times > oldest).any():
        holds = "hold an" if fitted and settings.profile_error else "leave out the"
        yield (
            f"Ice from {depths[older][0]:g} m down is older than the oldest isochrone, "
            f"{settings.age_of(np.array(oldest)):g} {settings.age_scale}. Its age, source and "
            f"thinning are extrapolated, and their intervals {holds} error of the velocity "
            "profile. See beyond_isochrones."
        )
    if (folded := mean["overturned"].to_numpy() > 0).any():
        unscaled = "scale_melt" in mean or not settings.scale_melt
        cure = " Melt that does not follow the climate does this: try scale_melt = true."
        yield (
            f"The model folds the layers at some depths from {depths[folded][0]:g} m down (see "
            f"overturned). Do not rely on the thinning there.{cure if unscaled else ''}"
        )


def core_notes(transect: Transect, mean: xr.Dataset, *, has_climate: bool) -> Iterator[str]:
    depths = mean["depth"].to_numpy()
    if (beyond := mean["beyond_line"].to_numpy() > 0).any():
        yield (
            f"Ice from {depths[beyond][0]:g} m down may have fallen beyond the start of the "
            "line, where its first column is continued unchanged. See beyond_line."
        )
    if (accreted := mean["accreted"].to_numpy() > 0).any():
        yield (
            f"Ice from {depths[accreted][0]:g} m down may have frozen on at the bed, where the "
            "melt is negative. Such ice has no age, source or thinning. See accreted."
        )
    if (stagnant := mean["thinning"].to_numpy() == 0).any():
        yield (
            f"Ice at {stagnant.sum()} depths, from {depths[stagnant][0]:g} m down, is "
            "stagnant. It is given an age of ten million years and a thinning of 0."
        )
    older = transect.settings.time_of(mean["age"].to_numpy()) > transect.climate.time[-1]
    if has_climate and older.any():
        yield (
            f"Ice from {depths[older][0]:g} m down is older than the climate record, beyond "
            "which the record's mean factor holds."
        )
