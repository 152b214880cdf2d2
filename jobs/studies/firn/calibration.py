"""The calibration of δ¹⁸O against the temperature that the firn gives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.statistics.regression import york_regression

if TYPE_CHECKING:
    import xarray as xr

MOST_FITS = 1000
"""How many histories of an ensemble are fitted, evenly spread over it."""

Ensemble = Mapping[str, Array]
"""Histories of each variable, along (history, age)."""

_DESCRIBED = {
    "slope": ("‰/K", "Slope of δ18O on temperature"),
    "slope_sd": ("‰/K", "Standard error of the slope"),
    "slope_difference": ("‰/K", "Slope less that of the whole record"),
    "slope_difference_sd": ("‰/K", "Standard error of the difference"),
    "intercept": ("‰", "δ18O at 0 °C"),
    "intercept_sd": ("‰", "Standard error of the intercept"),
    "correlation": ("1", "Correlation of δ18O with temperature"),
    "chi_square": ("1", "Reduced χ² of the calibration"),
    "temperature": ("°C", "Temperature from calibrated δ18O"),
    "temperature_sd": ("K", "Standard error of the calibrated temperature"),
}


def stored_histories(group: xr.Dataset) -> Ensemble:
    """Load what the calibration needs of the draws of chains, or of the members of a sweep."""
    count = math.prod(group["temperature"].shape[:-1])
    some = {group["temperature"].dims[-2]: slice(None, None, math.ceil(count / MOST_FITS))}
    return {
        name: group[name].isel(some).to_numpy().reshape(-1, group.sizes["age"])
        for name in ("temperature", "site_temperature", "site_d18O")
        if name in group
    }


def calibration_warnings(found: Mapping[str, Labelled], regressor: str | None) -> Iterator[str]:
    """Warn if the calibration is missing or unreliable."""
    if not found:
        yield "δ18O is not calibrated: it has fewer than three ages on the grid, or is constant."
    elif regressor:
        yield (
            f"The prior of temperature follows {regressor}, so d18O_slope is not an independent "
            "calibration of δ18O. Run without the regressor for one."
        )
    elif np.asarray(found["d18O_slope"].values) < 3 * np.asarray(found["d18O_slope_sd"].values):
        yield "The slope of δ18O on temperature is not clearly positive. Do not rely on it."


def isotope_records(summary: xr.Dataset, d18O: Array) -> dict[str, Array]:
    """Return δ¹⁸O where the snow fell and, if known, at the site, by the prefix of their names."""
    records = {"": d18O}
    if "site_d18O" in summary:
        records["site_"] = summary["site_d18O"].sel(statistic="mean").to_numpy()
    return records


def calibrations(
    summary: xr.Dataset,
    d18O: Array,
    d18O_error: float,
    ensembles: Sequence[Ensemble],
    sds: Mapping[str, Array | float],
) -> dict[str, Labelled]:
    """Calibrate where the snow fell, and at the site if known. `sds` replace the summary's."""
    found: dict[str, Labelled] = {}
    for prefix, record in isotope_records(summary, d18O).items():
        name = f"{prefix}temperature"
        mean, sd = summary[name].sel(statistic=["mean", "sd"]).to_numpy()
        total = np.asarray(sds.get(name, sd))
        found |= calibration(mean, total, record, d18O_error, ensembles, prefix)
    return found


def calibration(
    temperature: Array,
    sd: Array,
    d18O: Array,
    d18O_error: float,
    ensembles: Sequence[Ensemble],
    prefix: str = "",
) -> dict[str, Labelled]:
    """Fit δ¹⁸O to the mean temperature, at the source or, with the prefix "site_", at the site.

    The line's errors are its spread over the histories of each of the `ensembles`, with what the
    errors of δ¹⁸O add.
    """
    known = np.isfinite(temperature + d18O)
    if known.sum() < 3 or np.ptp(d18O[known]) == 0:
        return {}
    points, errors = (temperature[known], d18O[known]), (np.nan_to_num(sd[known]), d18O_error)
    line = york_regression(*points, *errors)
    # The error of δ18O alone, widened if the points scatter more than both errors allow.
    scatter = d18O_error * max(1, line.reduced_chi_square) ** 0.5
    own = york_regression(*points, 0, scatter)
    variances = np.square([own.slope_sd, own.intercept_sd])
    temperature_variance = np.full(d18O.size, (scatter / line.slope) ** 2)
    for ensemble in ensembles:
        histories = ensemble[f"{prefix}temperature"]
        isotopes = np.broadcast_to(ensemble.get(f"{prefix}d18O", d18O), histories.shape)
        lines = _lines(histories[:, known], isotopes[:, known], *errors)
        if (fitted := np.isfinite(lines).all(axis=1)).sum() > 1:
            variances += np.var(lines[fitted], axis=0, ddof=1)
            slopes, intercepts = lines[fitted].T[..., None]
            temperature_variance += np.var((isotopes[fitted] - intercepts) / slopes, axis=0, ddof=1)
    slope_sd, intercept_sd = np.sqrt(variances)
    found = {
        "slope": line.slope,
        "slope_sd": slope_sd,
        "intercept": line.intercept,
        "intercept_sd": intercept_sd,
        "correlation": np.corrcoef(*points)[0, 1],
        "chi_square": line.reduced_chi_square,
        "temperature": (d18O - line.intercept) / line.slope,
        "temperature_sd": np.sqrt(temperature_variance),
    }
    return labelled(found, prefix, "age")


def labelled(found: Mapping[str, Any], prefix: str, dim: str) -> dict[str, Labelled]:
    """Name and describe the results of a calibration. Its arrays lie along `dim`."""
    group, place = {}, " at the drill site" if prefix else ""
    for name, value in found.items():
        units, text = _DESCRIBED[name]
        dims = (dim,) * np.ndim(value)
        group[f"{prefix}d18O_{name}"] = Labelled(value, units, text + place, dims)
    return group


def _lines(temperatures: Array, isotopes: Array, sd: Array, d18O_error: float) -> Array:
    """Return the slope and the intercept for each history, or NaN for one that failed."""
    lines = np.full((len(temperatures), 2), np.nan)
    for row in np.flatnonzero(np.isfinite(temperatures).all(axis=1)):
        lines[row] = york_regression(temperatures[row], isotopes[row], sd, d18O_error)[:2]
    return lines
