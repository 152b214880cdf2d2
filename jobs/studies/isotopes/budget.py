"""The uncertainty budget of Markle & Steig (2022, Sect. A9.3), with four terms of our own.

Most terms compare reconstructions by variants of the model. A variant is a mapping of the settings
that it changes. For the relative uncertainty, each difference first loses its mean over the record.
A change's terms are worked out on the change itself, so an offset of both windows cancels.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.statistics.means import finite_mean, without_mean
from firnfleet.jobs.studies.base import MOST_VALUES
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.common.isotope_study import ModelStudy
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes.inversion import SURFACE_RELATIONS

Variant = Mapping[str, float | str]
Reconstruct = Callable[..., dict[str, Array]]
"""The study's `reconstruct`."""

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
    "temporal_slope",
    "surface_offset",
    "lapse_rate",
    "measurement",
)
KINDS = ("absolute", "relative")
_NOISY_RUNS = 100
_AT_THE_SURFACE = ("surface_temperature", "site_temperature")


def variant_pairs(base: IsotopeParameters) -> dict[str, list[tuple[Variant, Variant]]]:
    """Return the pairs of variants that each term compares. Three terms have none."""

    def moved(key: str, *steps: float) -> list[tuple[Variant, Variant]]:
        return [({}, {key: getattr(base, key) + step}) for step in steps]

    intercept = base.surface_intercept
    if intercept is None:
        intercept = SURFACE_RELATIONS[base.hemisphere][1]
    line = {"surface_intercept": intercept}
    slopes = [base.surface_slope + sign * base.surface_slope_error for sign in (-1, 1)]
    steeper = {
        key: (1 + base.lapse_rate_error) * getattr(base, key)
        for key in ("lapse_rate", "d18O_lapse_rate")
    }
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
        "surface_slope": [(line, line | {"surface_slope": slope}) for slope in slopes],
        "temporal_slope": [({}, {"stretch": base.temporal_slope_error})],
        "lapse_rate": [({}, steeper)],
    }


class Budget:
    """The terms of the error of each series of a study, and of its changes.

    A variant moves all cores at once, so a stack does not average its term down.
    """

    def __init__(
        self, study: ModelStudy[IsotopeParameters], cores: Sequence[Core], reconstruct: Reconstruct
    ) -> None:
        self.base, self.cores = study.base, cores

        @cache
        def run(stretch: float = 0.0, **changes: float | str) -> dict[str, Array]:
            return reconstruct(self.base.model_copy(update=changes), stretch=stretch)

        def subtract(one: Mapping[str, Array], other: Mapping[str, Array]) -> Outputs:
            """Subtract sample by sample, so that a change is over the samples that both solve."""
            return {name: one[name] - other[name] for name in one if name in study.variables}

        difference = with_changes(study, subtract)
        self.differences = {
            term: [difference(run(**one), run(**other)) for one, other in pairs]  # type: ignore[arg-type]
            for term, pairs in variant_pairs(self.base).items()
        }
        self.noise: dict[str, Array] = {}
        """The rms effect of measurement error, and of any error in the source's height."""
        self.noisy_runs: dict[str, list[Array]] = {}
        """That effect in single runs, for as many of them as fit in `MOST_VALUES`."""
        errors = self.base.d18O_sd, self.base.dD_sd, self.base.o17_excess_sd
        if any(errors) or "upstream" in study.job.data:
            rng = np.random.default_rng(0)
            for _ in range(_NOISY_RUNS):
                for name, moved in difference(reconstruct(self.base, rng), run()).items():
                    square = np.nan_to_num(moved) ** 2 / _NOISY_RUNS
                    self.noise[name] = np.sqrt(self.noise.get(name, 0) ** 2 + square)
                    runs = self.noisy_runs.setdefault(name, [])
                    if len(runs) * square.size < MOST_VALUES:
                        runs.append(np.nan_to_num(moved))

    def terms(self, series: str, change: str = "", kind: str = "absolute") -> Array:
        """Return `TERMS` along the first axis, for the variable named `series + change`.

        A term is NaN where none of its pairs has a solution.
        """
        name = series + change
        sizes: dict[str, Array | float] = {"measurement": self.noise.get(name, 0.0)}
        for term, differences in self.differences.items():
            each = np.array([difference[name] for difference in differences])
            each = without_mean(each) if kind == "relative" else each
            sizes[term] = WEIGHTS.get(term, 1) * finite_mean(np.abs(each), axis=0)
        # The paper's relative figure is the scatter of mixing over the state space. It belongs to a
        # climate and not to a sample, so each window has its own, which does not average down.
        mixing = self._mixing(series, "relative" if change else kind)
        sizes["mixing"] = math.sqrt(2) * mixing if change else mixing
        sizes["surface_offset"] = 0.0
        if series.endswith(_AT_THE_SURFACE) and kind == "absolute" and not change:
            sites = len(self.cores) if series == "stack_surface_temperature" else 1
            sizes["surface_offset"] = self.base.surface_offset_error / math.sqrt(sites)
        return np.array(np.broadcast_arrays(*(sizes[term] for term in TERMS)))

    def draws(self, series: str, scores: Array) -> Array:
        """Return draws of a series' error, from `scores` along (draw, term).

        Each term has the sign of its last pair of variants, and so moves the record as they do.
        Measurement error is that of the noisy runs, and its score only scales them.
        """
        terms = self.terms(series)
        for term, differences in self.differences.items():
            terms[TERMS.index(term)] *= np.where(np.less(differences[-1][series], 0), -1, 1)
        errors = np.tensordot(scores[:, :-1], terms[:-1], axes=1)
        noise = np.resize(self.noisy_runs.get(series, [0.0]), errors.shape)
        return errors + (scores[:, -1] * noise.T).T

    def of_core(self, core: Core, central: Mapping[str, Array]) -> dict[str, Labelled]:
        """Describe a core's `central` reconstruction, and its error term by term and in total."""
        found = {}
        for name, variable in TEMPERATURES.items():
            stem, long_name = core.prefix + name, variable.long_name
            found[f"{stem}_base"] = Labelled(
                central[stem], "°C", f"{long_name} by the base model", (core.dim,)
            )
            for kind in KINDS:
                terms = np.where(np.isnan(central[stem]), np.nan, self.terms(stem, kind=kind))
                described = f"{kind} uncertainty of {long_name}"
                total = np.sqrt((terms**2).sum(axis=0))
                found[f"{stem}_{kind}"] = Labelled(total, "K", described, (core.dim,))
                found[f"{stem}_{kind}_terms"] = Labelled(
                    terms, "K", f"terms of the {described}", ("term", core.dim)
                )
        return found

    def _mixing(self, series: str, kind: str) -> float:
        """Return the term for mixing in transport, which is 0 for what is not a temperature."""
        if series.endswith(_AT_THE_SURFACE):
            return MIXING["condensation"][kind] / self.base.surface_slope
        return sum(MIXING[side][kind] for side in MIXING if series.endswith(f"{side}_temperature"))
