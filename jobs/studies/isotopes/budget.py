"""The uncertainty budget of Markle & Steig (2022, Sect. A9.3).

Each term compares reconstructions by variants of the model. A variant is a mapping of the settings
that it changes. For the relative uncertainty, each difference first loses its mean over the record.
"""

from collections.abc import Callable, Mapping

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.statistics.means import finite_mean, without_mean
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

Variant = Mapping[str, float | str]
Run = Callable[..., Mapping[str, Array]]
"""A function from a variant's settings, as keywords, to a member's outputs without noise."""

MIXING = {
    "source": {"absolute": 0.0197, "relative": 0.32},
    "condensation": {"absolute": 0.055, "relative": 0.159},
}
"""The authors' error for mixing in transport, in K."""

WEIGHTS = {"closure": 0.5}
"""The global closure is an extreme, so only half of its effect is counted."""

TERMS = (
    "supersaturation",
    "alpha_diff",
    "closure",
    "reanalysis",
    "precipitation",
    "mixing",
    "surface_slope",
)
KINDS = ("absolute", "relative")


def variant_pairs(base: IsotopeParameters) -> dict[str, list[tuple[Variant, Variant]]]:
    """Return the pairs of variants that each term compares. The term `mixing` has none."""

    def moved(key: str, *steps: float) -> list[tuple[Variant, Variant]]:
        return [({}, {key: getattr(base, key) + step}) for step in steps]

    slope_error = base.surface_slope_error
    return {
        "supersaturation": moved("supersaturation_slope", -15e-5, -5e-5, 5e-5, 15e-5),
        "alpha_diff": moved("alpha_diff", -0.001, 0.001),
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
        "surface_slope": moved("surface_slope", -slope_error, slope_error),
    }


def mixing_error(side: str, kind: str, surface_slope: float) -> float:
    """Return the term `mixing` in K, for the source, the condensation, or else the surface."""
    return MIXING[side][kind] if side in MIXING else MIXING["condensation"][kind] / surface_slope


def term_size(term: str, differences: Array) -> Array:
    """Return a term from its pairs' differences, along the first axis. NaN are left out."""
    return WEIGHTS.get(term, 1) * finite_mean(np.abs(differences), axis=0)


def budget(core: Core, base: IsotopeParameters, run: Run) -> dict[str, Labelled]:
    """Return the base reconstruction of a core, and its uncertainty term by term and in total."""
    found = {}
    for name, variable in TEMPERATURES.items():
        stem, long_name = core.prefix + name, variable.long_name
        central = run()[stem]
        found[f"{stem}_base"] = Labelled(
            central, "°C", f"{long_name} by the base model", (core.dim,)
        )
        differences = {
            term: np.array([run(**one)[stem] - run(**other)[stem] for one, other in pairs])
            for term, pairs in variant_pairs(base).items()
        }
        for kind in KINDS:
            sizes = {
                term: term_size(term, without_mean(each) if kind == "relative" else each)
                for term, each in differences.items()
            }
            mixing = mixing_error(name.removesuffix("_temperature"), kind, base.surface_slope)
            sizes["mixing"] = np.full(central.shape, mixing)
            terms = np.where(np.isnan(central), np.nan, [sizes[term] for term in TERMS])
            described = f"{kind} uncertainty of {long_name}"
            total = np.sqrt((terms**2).sum(axis=0))
            found[f"{stem}_{kind}"] = Labelled(total, "K", described, (core.dim,))
            found[f"{stem}_{kind}_terms"] = Labelled(
                terms, "K", f"terms of the {described}", ("term", core.dim)
            )
    return found
