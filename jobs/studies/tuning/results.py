"""What the `tuning` study derives from its merged members."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from firnfleet.ensemble.design.distributions import Choice
from firnfleet.ensemble.merging.statistics import PERCENTS, STATISTICS
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.tuning.posterior import CURVE, fit_curve
from firnfleet.physics.isotopes.notation import Composition

if TYPE_CHECKING:
    import xarray as xr

FEWEST_MEMBERS = 5
"""A sweep needs an effective number of at least this many members, by their likelihood."""


def derive_results(study: Study[Any], observed: Composition, result: xr.DataTree) -> DerivedResults:
    """Return the group `tuning`, and the summary of a sweep with its members weighted."""
    found = {
        f"observed_{name}": Labelled(value, curve.units, f"{curve.long_name}, as observed")
        for (name, curve), value in zip(CURVE.items(), fit_curve(observed), strict=True)
    }
    if "members" not in result or result["members"]["misfit"].isnull().all():
        return DerivedResults({"tuning": found})
    members = result["members"].to_dataset()
    members = members.isel(member=np.isfinite(members["log_likelihood"].values))
    found["least_misfit"] = Labelled(members["misfit"].values.min(), "‰", "least misfit")
    if not study.priors:
        return DerivedResults({"tuning": found})

    weights, summary = softmax(members["log_likelihood"].values), {}
    for name in (*study.priors, "misfit", "log_likelihood", *CURVE):
        prior, variable = study.priors.get(name), study.variables[name]
        if isinstance(prior, Choice) and isinstance(prior.options[0], str):
            continue
        values, units, words = members[name].values, variable.units, variable.long_name
        table = weighted_statistics(values, weights)
        summary[name] = Labelled(list(table.values()), units, words, ("statistic",))
        if prior:
            found[f"best_{name}"] = Labelled(values[weights.argmax()], units, f"best {words}")
            for end, key in (("lowest", "q2.5"), ("highest", "q97.5")):
                found[f"{end}_{name}"] = Labelled(table[key], units, f"{end} {words}, at 95 %")
    warning = (
        f"Fewer than {FEWEST_MEMBERS} members fit well enough to count, so the intervals are "
        "coarse. Add members, narrow the priors, or use [chains]."
    )
    too_few = 1 / (weights @ weights) < FEWEST_MEMBERS
    return DerivedResults({"tuning": found, "summary": summary}, warnings=(warning,) * int(too_few))


def weighted_statistics(values: Array, weights: Array) -> dict[str, float]:
    """Return the statistics of a summary, for `weights` that sum to 1.

    The s.d. is at least half of the central 68 %, lest one value have nearly all of the weight.
    """
    order, mean = np.argsort(values), float(weights @ values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = np.interp(np.array(PERCENTS) / 100, middles, values[order])
    half_width = (quantiles[PERCENTS.index(84)] - quantiles[PERCENTS.index(16)]) / 2
    sd = max(math.sqrt(weights @ (values - mean) ** 2), half_width)
    return dict(zip(STATISTICS, (mean, sd, *quantiles), strict=True))
