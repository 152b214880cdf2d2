"""What the `tuning` study derives from its merged members."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.design.distributions import Choice
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.tuning.posterior import CURVE, fit_curve
from firnfleet.physics.isotopes.notation import Composition

if TYPE_CHECKING:
    import xarray as xr

_REJECTION = 1.92
"""The fall in log-likelihood that bounds a 95 % interval of one parameter."""


def derive_results(study: Study[Any], observed: Composition, result: xr.DataTree) -> DerivedResults:
    """Return the group `tuning`: the observations' own curve, and the best members of a sweep."""
    found = {
        f"observed_{name}": Labelled(value, curve.units, f"{curve.long_name}, as observed")
        for (name, curve), value in zip(CURVE.items(), fit_curve(observed), strict=True)
    }
    if "members" in result and result["members"]["misfit"].notnull().any():
        found |= _best(study, result["members"].to_dataset())
    return DerivedResults({"tuning": found})


def _best(study: Study[Any], members: xr.Dataset) -> Mapping[str, Labelled]:
    """Return each numeric parameter's best value, and its 95 % likelihood-ratio interval."""
    likelihood = members["log_likelihood"].values
    best, kept = np.nanargmax(likelihood), likelihood >= np.nanmax(likelihood) - _REJECTION
    found = {"least_misfit": Labelled(members["misfit"].values[best], "‰", "least misfit")}
    for name, prior in study.priors.items():
        if isinstance(prior, Choice) and isinstance(prior.options[0], str):
            continue
        values, variable = members[name].values, study.variables[name]
        picks = {"best": values[best], "lowest": min(values[kept]), "highest": max(values[kept])}
        for word, value in picks.items():
            qualifier = "" if word == "best" else " that is not rejected at 95 %"
            long_name = f"{word} {variable.long_name}{qualifier}"
            found[f"{word}_{name}"] = Labelled(value, variable.units, long_name)
    return found
