"""The uncertainty budget of Markle & Steig (2022, Sect. A9.3).

Each term compares reconstructions by variants of the model. A variant is a mapping of the settings
that it changes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.statistics.means import finite_mean, without_mean
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes.inversion import surface_temperature

Variant = Mapping[str, float | str]

MIXING = {
    "source": {"absolute": 0.0197, "relative": 0.32},
    "condensation": {"absolute": 0.055, "relative": 0.159},
}
"""What the authors allow for mixing in transport, in °C."""

WEIGHTS = {"closure": 0.5}
"""The global closure is an extreme, so only half of its effect is counted."""


def variant_pairs(slope: float, alpha_diff: float) -> dict[str, list[tuple[Variant, Variant]]]:
    """Return the pairs that each term compares, about the given supersaturation and ¹⁸α_diff."""
    return {
        "supersaturation": [
            ({}, {"supersaturation_slope": slope + step}) for step in (-15e-5, -5e-5, 5e-5, 15e-5)
        ],
        "alpha_diff": [({}, {"alpha_diff": alpha_diff + step}) for step in (-0.001, 0.001)],
        "closure": [
            ({"reanalysis": name, "closure": "local"}, {"reanalysis": name, "closure": "global"})
            for name in ("ncep", "era")
        ],
        "reanalysis": [
            ({"reanalysis": "ncep", "closure": name}, {"reanalysis": "era", "closure": name})
            for name in ("local", "global")
        ],
        "precipitation": [
            ({"precipitation": "fixed_rh90"}, {"precipitation": name})
            for name in ("constant_rh", "saturation", "fixed_rh80")
        ],
    }


TERMS = (*variant_pairs(0, 0), "mixing", "surface_slope")
KINDS = ("absolute", "relative")

Temperatures = Mapping[str, Array]


def budget(
    core: Core, base: IsotopeParameters, reconstruct: Callable[..., Temperatures]
) -> dict[str, Labelled]:
    """Return the base reconstruction of a core, and its uncertainty term by term and in all.

    `reconstruct` takes as keywords the settings that differ from `base`.
    """
    central = reconstruct()
    compared = {
        name: [(reconstruct(**one), reconstruct(**other)) for one, other in pairs]
        for name, pairs in variant_pairs(base.supersaturation_slope, base.alpha_diff).items()
    }
    found = {}
    for name, variable in TEMPERATURES.items():
        stem, long_name = core.prefix + name, variable.long_name
        found[f"{stem}_base"] = Labelled(
            central[name], "°C", f"{long_name} by the base model", (core.dim,)
        )
        for kind in KINDS:
            terms = np.array(list(_terms(name, kind, base, central, compared)))
            terms[:, np.isnan(central[name])] = np.nan
            described = f"{kind} uncertainty of {long_name}"
            total = np.sqrt((terms**2).sum(axis=0))
            found[f"{stem}_{kind}"] = Labelled(total, "K", described, (core.dim,))
            found[f"{stem}_{kind}_terms"] = Labelled(
                terms, "K", f"terms of the {described}", ("term", core.dim)
            )
    return found


def _terms(
    name: str,
    kind: str,
    base: IsotopeParameters,
    central: Temperatures,
    compared: Mapping[str, list[tuple[Temperatures, Temperatures]]],
) -> Iterator[Array]:
    """Yield each of `TERMS` for one temperature."""
    relative = kind == "relative"
    for source, pairs in compared.items():
        differences = (one[name] - other[name] for one, other in pairs)
        yield WEIGHTS.get(source, 1) * _mean_difference(differences, relative=relative)
    ones = np.ones_like(central[name])
    if name != "surface_temperature":
        yield MIXING[name.removesuffix("_temperature")][kind] * ones
        yield 0 * ones
        return
    yield MIXING["condensation"][kind] / base.surface_slope * ones
    slopes = base.surface_slope + np.array([[-1], [1]]) * base.surface_slope_error
    others = surface_temperature(
        central["condensation_temperature"], slopes, base.surface_intercept
    )
    yield _mean_difference(others - central[name], relative=relative)


def _mean_difference(differences: Iterable[Array], *, relative: bool) -> Array:
    """Return the mean |difference| at each sample, over the pairs that both have a solution.

    For the relative uncertainty each difference first loses its mean over the record.
    """
    stacked = np.array(list(differences))
    return finite_mean(np.abs(without_mean(stacked) if relative else stacked), axis=0)
