"""The calibration of δ¹⁸O by period and by frequency band (Kahle et al. 2021, section 6.2).

A part of the record is a projection P: onto a period, or onto a band of frequencies. With T̄ the
mean history, its slope is b = (P T̄ · δ¹⁸O)/(P T̄ · T̄). If δ¹⁸O = a T, then (P T̄ · δ¹⁸O)/(P T̄ · T)
is a exactly, so putting each draw in the place of T gives the error of b. York's regression would
blame δ¹⁸O's fast changes on the temperature's errors where the prior has smoothed T̄, and steepen.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.firn.calibration import Ensemble, isotope_records, labelled
from firnfleet.jobs.studies.firn.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

FEWEST_AGES = 5
"""In a period, and beyond those that the slow band uses up."""
VAGUEST = 1 / 3
"""The relative error of a part's changes of temperature beyond which they give no slope."""
DISTINCT = 2.5
"""In standard errors. One of four parts strays so far by chance in one core of twenty."""

_RESULTS = ("slope", "slope_sd", "slope_difference", "slope_difference_sd", "correlation")


def part_calibrations(
    summary: xr.Dataset, age: Array, d18O: Array, settings: Settings, ensembles: Sequence[Ensemble]
) -> dict[str, Labelled]:
    """Calibrate the whole record and then each part, along `part`. One with too few ages is NaN."""
    cutoff = settings.calibration_cutoff / 1000
    names = [
        "Whole record",
        *(f"{young / 1000:g} to {old / 1000:g} ka" for young, old in settings.calibration_periods),
        f"Slower than {cutoff:g} kyr",
        f"Faster than {cutoff:g} kyr",
    ]
    group = {"part": Labelled(names, "1", "Part of the record", ("part",))}
    for prefix, record in isotope_records(summary, d18O).items():
        mean = summary[f"{prefix}temperature"].sel(statistic="mean").to_numpy()
        known = np.isfinite(mean + record)
        if known.sum() < FEWEST_AGES:
            continue
        pairs = [
            (each[f"{prefix}temperature"][:, known], each.get(f"{prefix}d18O", record)[..., known])
            for each in ensembles
        ]
        found = calibrate_parts(age[known], mean[known], record[known], pairs, settings)
        group |= labelled(found, prefix, "part")
    return group if len(group) > 1 else {}


def calibrate_parts(
    age: Array,
    temperature: Array,
    d18O: Array,
    ensembles: Sequence[tuple[Array, Array]],
    settings: Settings,
) -> dict[str, Array]:
    """Return each part's slope, and its difference from the first's, with errors to first order.

    Each of the `ensembles` has histories of temperature, and δ¹⁸O or histories of it. Their
    variances add to that from `d18O_error`. A difference has the error that it would have if the
    slopes were alike. A part whose changes of temperature are too vague has only a correlation.
    """
    signal, isotopes = (_parts(age, each, settings) for each in (temperature, d18O))
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = signal / np.sum(signal**2, axis=1, keepdims=True)
        slope = weights @ d18O
        correlation = slope * np.linalg.norm(signal, axis=1) / np.linalg.norm(isotopes, axis=1)
    variances = settings.d18O_error**2 * np.sum(np.square([weights, weights - weights[0]]), axis=2)
    size_variance = np.zeros_like(slope)
    for histories, records in ensembles:
        if (finished := np.isfinite(histories).all(axis=1)).sum() > 1:
            sizes = histories[finished] @ weights.T
            seen = np.broadcast_to(records, histories.shape)[finished] @ weights.T
            if_alike = seen - slope[0] * sizes
            shifts = [seen - slope * sizes, if_alike - if_alike[:, :1]]
            variances += np.var(shifts, axis=1, ddof=1)
            size_variance += np.var(sizes, axis=0, ddof=1)
    fixed = np.where(size_variance <= VAGUEST**2, 1, np.nan)
    slope, (sd, difference_sd) = fixed * slope, fixed * np.sqrt(variances)
    found = slope, sd, slope - slope[0], fixed[0] * difference_sd, correlation
    return dict(zip(_RESULTS, found, strict=True))


def _parts(age: Array, series: Array, settings: Settings) -> Array:
    """Return the anomalies of the whole series, of each period (0 outside it) and of each band.

    The slow band is the least-squares fit of the record's cosines of longer period than the cutoff.
    """
    whole, undefined = series - series.mean(), np.full(age.size, np.nan)
    parts = [whole]
    for young, old in settings.calibration_periods:
        inside = (age >= young) & (age <= old)
        enough = inside.sum() >= FEWEST_AGES
        parts.append(inside * (series - series[inside].mean()) if enough else undefined)
    cosines = 1 + int(2 * np.ptp(age) / settings.calibration_cutoff)
    if not 1 < cosines <= age.size - FEWEST_AGES:
        return np.array([*parts, undefined, undefined])
    basis = np.cos(np.pi * np.outer((age - age.min()) / np.ptp(age), np.arange(cosines)))
    slow = basis @ np.linalg.lstsq(basis, whole, rcond=None)[0]
    return np.array([*parts, slow, whole - slow])


def part_notes(group: Mapping[str, Labelled]) -> Iterator[str]:
    """Say which parts differ in slope from the whole record, and which have no slope."""
    if "d18O_slope" not in group:
        return
    names = np.char.lower(np.asarray(group["part"].values))
    slope, _, difference, error, correlation = (
        np.asarray(group[f"d18O_{name}"].values) for name in _RESULTS
    )
    for part in np.flatnonzero(np.abs(difference) > DISTINCT * error):
        yield (
            f"The slope of δ18O for '{names[part]}' is {slope[part]:.2f} ‰/K, which differs from "
            f"the whole record's by {difference[part]:+.2f} ± {error[part]:.2f}."
        )
    if (vague := names[np.isnan(slope) & np.isfinite(correlation)]).size:
        yield f"The data do not fix the slope of δ18O for these parts: {'; '.join(vague)}."
