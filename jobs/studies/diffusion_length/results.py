"""The variables of a result, and the windows' lengths gathered into series along depth."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.diffusion_length.agreement import compare_isotopes
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, SYMBOLS, Settings
from firnfleet.physics.firn.diffusion import Isotope

if TYPE_CHECKING:
    import xarray as xr

WARNING_SHARE = 0.25
"""Warn if a length's relative error, or its difference from its neighbours, exceeds this."""
PEAK_FREQUENCY = Variable("1/m", "Frequency of the annual peak, or 0")
SPECTRA = {
    "frequency": Variable("1/m", "Frequency", ("isotope", "band")),
    "power": Variable("‰² m", "Power", ("isotope", "band")),
    "fitted_power": Variable("‰² m", "Fitted power", ("isotope", "band")),
}
"""Each window's spectra, as means over bands of frequency."""


def length_variables(isotopes: Iterable[Isotope], solid_ice: bool) -> dict[str, Variable]:
    """Describe the lengths that each window gives."""
    names = {
        "diffusion_length": "Diffusion length, as δ18O",
        "diffusion_length_sd": "Standard deviation of the diffusion length",
    }
    for isotope in isotopes:
        sigma, symbol = f"sigma{SUFFIXES[isotope]}", SYMBOLS[isotope]
        names[sigma] = f"Diffusion length of {symbol}"
        names[f"{sigma}_sd"] = f"Standard deviation of the diffusion length of {symbol}"
        names[f"{sigma}_uncorrected"] = f"Diffusion length of {symbol} before corrections"
    if solid_ice:
        names["solid_ice_length"] = "Diffusion length in solid ice"
    return {name: Variable("m", long_name) for name, long_name in names.items()}


def gather_windows(
    result: xr.DataTree, depths: Array, variables: Mapping[str, Variable], settings: Settings
) -> DerivedResults:
    """Gather members of one window each into series along `depths`. A missing window is NaN."""
    members = result["members"].to_dataset()
    places = np.searchsorted(depths, members["window_depth"].values)
    series = {name: np.full(depths.size, np.nan) for name in variables}
    for name, values in series.items():
        values[places] = members[name].values

    statistics = result["summary"].to_dataset()["statistic"].values
    groups: dict[str, dict[str, Labelled]] = {"members": {}, "summary": {}}
    for name, variable in variables.items():
        sd = series.get(f"{name}_sd", 0 * series[name])
        table = _gaussian_statistics(series[name], sd, statistics)
        labels = variable.units, variable.long_name
        groups["members"][name] = Labelled(series[name], *labels, ("depth",))
        groups["summary"][name] = Labelled(table, *labels, ("statistic", "depth"))

    length, length_sd = series["diffusion_length"], series["diffusion_length_sd"]
    resolved = np.isfinite(length)
    agreement = compare_isotopes(series, depths, settings)
    if resolved.any():
        median = Labelled(
            np.median(length[resolved]), "m", "Median diffusion length of the windows"
        )
        groups["core"] = {"median_diffusion_length": median, **agreement.groups.get("core", {})}
    warnings = _warnings(depths[resolved], length[resolved], length_sd[resolved])
    return replace(agreement, groups=groups, warnings=(*agreement.warnings, *warnings))


def _gaussian_statistics(mean: Array, sd: Array, names: Array) -> Array:
    """Return the rows "mean", "sd" and "qN" of a Gaussian estimate."""
    plain = {"mean": mean, "sd": sd}
    return np.array(
        [plain[n] if n in plain else mean + sd * ndtri(float(n[1:]) / 100) for n in names]
    )


def _warnings(depth: Array, length: Array, sd: Array) -> Iterator[str]:
    if (uncertain := depth[sd > WARNING_SHARE * length]).size:
        yield (
            f"Windows whose length is uncertain by more than {WARNING_SHARE:.0%}: "
            f"{uncertain.size}, the first at {uncertain[0]:g} m. Lengthen them, or check that the "
            "samples resolve it."
        )
    usual = median_filter(length, size=9, mode="reflect")
    if (outliers := depth[np.abs(length - usual) > np.maximum(WARNING_SHARE * usual, 4 * sd)]).size:
        yield (
            f"Windows whose length is more than {WARNING_SHARE:.0%} from their neighbours': "
            f"{outliers.size}, the first at {outliers[0]:g} m. Look there for spikes and steps, "
            "which bias the fit."
        )
