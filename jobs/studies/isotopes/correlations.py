"""Correlations between the cores, of their isotopes and temperatures (Figs. 6 and A21 to A24)."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

FEWEST_BINS = 5
_PAIRS = ("core", "other_core")
_ISOTOPES = ("d18O", "dD", "d_xs", "d_ln")


def core_correlations(
    cores: Sequence[Core], settings: IsotopeParameters, outputs: Mapping[str, Array], edges: Array
) -> dict[str, Labelled]:
    """Correlate each pair of cores, in the stack's bins. `outputs` are those of the base model.

    A pair's series all use the bins in which both cores have temperatures, so that the methods are
    compared on the same ice. The cores run from the warmest to the coldest.
    """

    def binned(core: Core, values: Array) -> Array:
        return np.apply_along_axis(core.binned, -1, values, edges)

    surface = np.array([binned(c, outputs[f"{c.prefix}surface_temperature"]) for c in cores])
    order = np.argsort(-np.ma.masked_invalid(surface).mean(axis=1).filled(np.nan))
    cores, solved = [cores[index] for index in order], np.isfinite(surface[order])
    both = solved[:, None] & solved

    def reconstructed(name: str) -> Array:
        return np.stack([binned(core, outputs[core.prefix + name]) for core in cores], axis=-2)

    def describe(values: Array, text: str) -> Labelled:
        return Labelled(values, "1", text, ("fit",) * (values.ndim - 2) + _PAIRS)

    waters = [(core, core.water(settings)) for core in cores]
    series = {
        name: np.array([binned(core, getattr(water, name)) for core, water in waters])
        for name in _ISOTOPES
    } | {name: reconstructed(name) for name in TEMPERATURES}
    names = [core.name or "record" for core in cores]
    group = {dim: Labelled(names, "1", "core", (dim,)) for dim in _PAIRS}
    group["bins"] = describe(both.sum(axis=-1), "bins of age that are correlated")
    for name, values in series.items():
        long_name = {**ISOTOPES, **TEMPERATURES}[name].long_name
        group[name] = describe(_correlate(values, values, both), f"correlation of {long_name}")
    group["d_xs_with_d_ln"] = describe(
        _correlate(series["d_xs"], series["d_ln"], both),
        "correlation of the core's d_xs with the other's d_ln",
    )
    for name in TEMPERATURES:
        if f"{cores[0].prefix}linear_{name}" in outputs:
            long_name = TEMPERATURES[name].long_name
            linear = np.array([_correlate(x, x, both) for x in reconstructed(f"linear_{name}")])
            group[f"linear_{name}"] = describe(linear, f"correlation of linear {long_name}")
            group[f"{name}_gain"] = describe(
                np.square(group[name].values) - linear**2,
                f"shared variance of {long_name}, nonlinear minus linear",
            )
    return group


def _correlate(first: Array, second: Array, both: NDArray[np.bool_]) -> Array:
    """Return Pearson's r of each row of `first` with each of `second`, over each pair's bins."""
    found = np.full(both.shape[:2], np.nan)
    for row, column in np.ndindex(found.shape):
        x, y = first[row, both[row, column]], second[column, both[row, column]]
        if x.size >= FEWEST_BINS and min(np.ptp(x), np.ptp(y)) > 1e-6:
            found[row, column] = np.corrcoef(x, y)[0, 1]
    return found
