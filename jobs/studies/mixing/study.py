"""Stochastic mixing of air parcels in transport (Markle & Steig 2022, Sects. A5 and A9.2)."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.jobs.studies.mixing.settings import MixingParameters
from firnfleet.physics.isotopes.inversion import invert
from firnfleet.physics.isotopes.mixing import mix
from firnfleet.physics.isotopes.state_space import state_space

if TYPE_CHECKING:
    import xarray as xr

_ISOTOPES = ("d18O", "dD", "d_ln")
_SIDES = ("source", "condensation")
_SOURCES = ("source_temperature", "second_source_temperature")
_state_space = lru_cache(maxsize=4)(state_space)


class Mixing(ModelStudy[MixingParameters]):
    """Each member is one pair of air parcels, mixed at many random temperatures."""

    parameters = MixingParameters
    answers = ("source_shift",)
    uses_rng = True

    def prepare(self) -> None:
        super().prepare()
        self._check(self.settings)
        for name in _SOURCES:
            for source in self.options(name):
                if source is not None:
                    self.check_source(name, source, self.settings)
        for name in _ISOTOPES:
            described = ISOTOPES[name].long_name
            self.variables |= {
                name: Variable("‰", f"{described} of each mixture", ("mixture",)),
                f"unmixed_{name}": Variable("‰", f"{described} of the parcels if they stay apart"),
                f"{name}_shift": Variable("‰", f"mean {described} of the mixtures minus unmixed"),
            }
        for side in _SIDES:
            what = f"{side} temperature reconstructed from each mixture"
            self.variables |= {
                f"{side}_shift": Variable("K", f"{what} minus that unmixed", ("mixture",)),
                f"{side}_error": Variable("K", f"{what} minus the true one", ("mixture",)),
            }

    def member(self, settings: MixingParameters, rng: np.random.Generator) -> Outputs:
        self._check(settings)
        model, site = self.model(settings), settings.condensation_temperature
        temperatures = draw_mixing_temperatures(settings, rng)
        apart, mixed = mix(model, settings.sources, site, temperatures, settings.weighting)
        unmixed, mean = apart.mean(), mixed.mean()
        outputs = {}
        for name in _ISOTOPES:
            outputs[name] = getattr(mixed.precipitation, name)
            outputs[f"unmixed_{name}"] = getattr(unmixed, name)[0]
            outputs[f"{name}_shift"] = getattr(mean, name)[0] - getattr(unmixed, name)[0]
        space = _state_space(model)
        found, reference = invert(space, mixed.precipitation), invert(space, unmixed)
        return outputs | {
            "source_shift": found.source - reference.source,
            "source_error": found.source - np.average(settings.sources, weights=apart.mixing_ratio),
            "condensation_shift": found.condensation - reference.condensation,
            "condensation_error": found.condensation - site,
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Return the group `mixing`: the mean and sd of each shift and error over all mixtures."""
        members, found = result["members"].to_dataset(), {}
        for name in (f"{side}_{kind}" for side in _SIDES for kind in ("shift", "error")):
            values, long_name = members[name].values, self.variables[name].long_name
            if (defined := values[np.isfinite(values)]).size:
                found[f"{name}_mean"] = Labelled(defined.mean(), "K", f"{long_name}: mean")
                found[f"{name}_sd"] = Labelled(defined.std(), "K", f"{long_name}: sd")
        made = ~np.isnan(members["d18O"].values)
        missed = np.count_nonzero(made & np.isnan(members["source_shift"].values))
        warning = (
            f"{missed} of {np.count_nonzero(made)} mixtures, or their unmixed parcels, are outside "
            "the model's range of δ18O and d_ln. Their shifts in temperature are NaN."
        )
        groups = {"mixing": found} if found else {}
        return DerivedResults(groups, warnings=(warning,) if missed else ())

    def _check(self, settings: MixingParameters) -> None:
        for name, source in zip(_SOURCES, settings.sources, strict=True):
            self.check_source(name, source, settings)
            if source < max(settings.coldest_mixing, settings.condensation_temperature):
                raise InputError(
                    f"parameters.{name}: {source:g} °C is colder than coldest_mixing or "
                    "condensation_temperature, so the parcels never meet. Make it the warmest."
                )


def draw_mixing_temperatures(settings: MixingParameters, rng: np.random.Generator) -> Array:
    """Draw the temperatures at which the parcels mix, along (parcel, mixture).

    Their difference is normal, truncated at the limits. Their mean is then uniform.
    """
    first, second = settings.sources
    coldest = max(settings.coldest_mixing, settings.condensation_temperature)
    limits = np.minimum(settings.largest_contrast, [second - coldest, first - coldest]) * [-1, 1]
    low, high = ndtr(limits / settings.contrast_sd)
    half = settings.contrast_sd * ndtri(rng.uniform(low, high, settings.mixtures)) / 2
    lowest, highest = coldest + np.abs(half), np.minimum(first - half, second + half)
    middle = lowest + rng.random(settings.mixtures) * (highest - lowest)
    return np.array([middle + half, middle - half])


STUDY = Mixing
