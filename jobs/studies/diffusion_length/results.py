"""The variables of a result, and the series along depth with their whole errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.diffusion_length.agreement import compare_isotopes, disagreement
from firnfleet.jobs.studies.diffusion_length.estimates import Estimate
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
SHAPES = {
    "shape_length": Variable("m", "Uncorrected length under each shape", ("isotope", "shape")),
    "shape_length_sd": Variable("m", "Error of the fit under each shape", ("isotope", "shape")),
    "shape_log_likelihood": Variable("1", "Log likelihood of a shape, less Eq. 1's", ("shape",)),
    "spacing": Variable("m", "Usual spacing of the samples", ("isotope",)),
}
"""Each window's fits, from which the core's lengths follow."""


def length_variables(isotopes: Iterable[Isotope], solid_ice: bool) -> dict[str, Variable]:
    """Describe the lengths that each window gives, and their standard deviations."""
    names = {"diffusion_length": "length, as δ18O"}
    for isotope in isotopes:
        sigma, symbol = f"sigma{SUFFIXES[isotope]}", SYMBOLS[isotope]
        names[sigma] = f"length of {symbol}"
        names[f"{sigma}_uncorrected"] = f"length of {symbol} before corrections"
    if solid_ice:
        names["solid_ice_length"] = "length in solid ice"
    variables = {}
    for name, words in names.items():
        variables[name] = Variable("m", f"Diffusion {words}")
        variables[f"{name}_sd"] = Variable("m", f"Standard deviation of the diffusion {words}")
    return variables


def as_series(estimates: Mapping[str, Estimate]) -> dict[str, Array]:
    """Return the values of `length_variables` along depth."""
    values = {name: each.value for name, each in estimates.items()}
    return values | {f"{name}_sd": each.sd for name, each in estimates.items()}


def along_depth(result: xr.DataTree, depths: Array, names: Iterable[str]) -> dict[str, Array]:
    """Put members of one window each in the order of `depths`. A missing window is NaN."""
    members = result["members"].to_dataset()
    places = np.searchsorted(depths, members["window_depth"].values)
    series = {name: np.full((depths.size, *members[name].shape[1:]), np.nan) for name in names}
    for name, values in series.items():
        values[places] = members[name].values
    return series


def gather_windows(
    result: xr.DataTree,
    depths: Array,
    estimates: Mapping[str, Estimate],
    variables: Mapping[str, Variable],
    settings: Settings,
) -> DerivedResults:
    """Replace the windows' own `variables` with series along `depths`, and check those."""
    series = as_series(estimates)
    series |= along_depth(result, depths, variables.keys() - series.keys())
    statistics = result["summary"].to_dataset()["statistic"].values
    groups: dict[str, dict[str, Labelled]] = {"members": {}, "summary": {}}
    for name, variable in variables.items():
        sd = series.get(f"{name}_sd", 0 * series[name])
        table = _gaussian_statistics(series[name], sd, statistics)
        labels = variable.units, variable.long_name
        groups["members"][name] = Labelled(series[name], *labels, ("depth",))
        groups["summary"][name] = Labelled(table, *labels, ("statistic", "depth"))

    agreement = compare_isotopes(series, disagreement(estimates, settings), depths)
    if not (resolved := np.isfinite(series["diffusion_length"])).any():
        return replace(agreement, groups=groups)
    length = Estimate._make(part[..., resolved] for part in estimates["diffusion_length"])
    median = Labelled(np.median(length.value), "m", "Median diffusion length of the windows")
    # A median of n Gaussian values has π/2n of their variance. Shared errors do not fall with n.
    own = np.pi / 2 * np.mean(length.fit_sd**2) / max((1 - settings.overlap) * resolved.sum(), 1)
    sd = np.sqrt(own + np.sum(length.shared.mean(axis=1) ** 2))
    table = _gaussian_statistics(np.median(length.value), sd, statistics)
    whole = replace(median, values=table, dims=("statistic",))
    groups["summary"]["median_diffusion_length"] = whole
    groups["core"] = {"median_diffusion_length": median, **agreement.groups.get("core", {})}
    warnings = (*agreement.warnings, *_warnings(depths[resolved], length))
    return replace(agreement, groups=groups, warnings=warnings, notes=(_errors_note(length),))


def whole_errors(result: xr.DataTree, names: Mapping[str, str]) -> DerivedResults:
    """Add the members' own errors to their spread. `names` gives each length's s.d. variable."""
    summary = result["summary"].to_dataset()
    totals, errors = {}, {}
    for name, name_sd in names.items():
        own = summary[name_sd]
        parts = own.sel(statistic="sd"), summary[name].sel(statistic="sd")
        spread = np.sum(np.nan_to_num(parts) ** 2, axis=0)
        totals[name] = total = np.sqrt(own.sel(statistic="mean").values ** 2 + spread)
        table = _gaussian_statistics(total, 0 * total, summary["statistic"].values)
        errors[name_sd] = Labelled(table, own.units, own.long_name, tuple(map(str, own.dims)))
    return DerivedResults({"summary": errors}, total_sd=totals)


def _gaussian_statistics(mean: Array | float, sd: Array, names: Array) -> Array:
    """Return the rows "mean", "sd" and "qN" of a Gaussian estimate."""
    plain = {"mean": mean, "sd": sd}
    return np.array(
        [plain[n] if n in plain else mean + sd * ndtri(float(n[1:]) / 100) for n in names]
    )


def _errors_note(length: Estimate) -> str:
    own, shared = (
        np.median(sd / length.value)
        for sd in (length.fit_sd, np.linalg.norm(length.shared, axis=0))
    )
    return (
        f"A typical length has an error of {100 * own:.1f} % from its own fit, and one of "
        f"{100 * shared:.1f} % that it shares with other windows. Its sd holds both."
    )


def _warnings(depth: Array, estimate: Estimate) -> Iterator[str]:
    length, sd = estimate.value, estimate.fit_sd
    if (uncertain := depth[estimate.sd > WARNING_SHARE * length]).size:
        yield (
            f"Windows whose length is uncertain by more than {WARNING_SHARE:.0%}: "
            f"{uncertain.size}, the first at {uncertain[0]:g} m. Lengthen them, or check that the "
            "samples resolve it."
        )
    usual = median_filter(length, size=9, mode="reflect")
    if (outliers := depth[np.abs(length - usual) > np.maximum(WARNING_SHARE * usual, 4 * sd)]).size:
        yield (
            f"Windows whose length is more than {WARNING_SHARE:.0%} from their neighbours': "
            f"{outliers.size}, the first at {outliers[0]:g} m. Look there for disturbed ice or "
            "wrong samples."
        )
