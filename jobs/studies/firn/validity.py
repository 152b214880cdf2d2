"""Checks of whether steady firn suits a core, and the priors that the result is held against."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.inference.inverse.histories import Histories
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import LAW_RANGE, beyond_the_laws, outside_law
from firnfleet.jobs.studies.firn.core import Background
from firnfleet.jobs.studies.firn.prior import law_errors, thinning_spread
from firnfleet.jobs.studies.firn.settings import Settings
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.stretches import stretches

if TYPE_CHECKING:
    import xarray as xr

TALLEST_COLUMN = 160.0
"""In m. The fits of cores that the model suits stay below 145."""
WIDEST = 0.6
"""The share of its prior's s.d. above which temperature is mostly prior."""
FURTHEST = 3.0
"""In standard deviations, beyond which thinning conflicts with its prior."""


def implausible_firn(mean: xr.Dataset, age: Array, law: str) -> Iterator[str]:
    """Say where the mean climate, or its firn, is outside the range of the law."""
    temperature, height = mean["temperature"].to_numpy(), mean["column_height"].to_numpy()
    yield from beyond_the_laws(temperature, "the observations")
    if (tall := height > TALLEST_COLUMN).any():
        yield (
            f"The firn is implausible at {stretches(age, tall)}: its column is up to "
            f"{height.max():.0f} m high, and above {TALLEST_COLUMN:.0f} m is suspect. Temperature "
            "is probably too low there, and accumulation too high. Check parameters.thickness, or "
            "leave those ages out with parameters.age_range."
        )
    outside = outside_law(law, temperature, mean["accumulation"].to_numpy())
    if (outside := outside & ~np.isnan(temperature)).any():
        yield f"The climate at {stretches(age, outside)} is outside {LAW_RANGE}. Use another law."


def history_marginals(
    unknowns: Histories, background: Background, settings: Settings
) -> dict[str, PriorMarginal]:
    """Return the priors of the histories, for the checks that all studies share.

    Temperature is judged against `temperature_spread`, without its centre's. Thinning is judged
    against its spread before that is held to 0 at the surface.
    """
    means, sds = (unknowns.split(each)[0] for each in (unknowns.prior.mean, unknowns.prior.sd))
    marginals = {
        "temperature": PriorMarginal.normal(
            means[0], sds[0], widest=WIDEST * settings.temperature_spread / sds[0]
        ),
        "accumulation": PriorMarginal.lognormal(means[1], sds[1]),
        "thinning": PriorMarginal.lognormal(
            means[2],
            sds[2],
            furthest=FURTHEST * thinning_spread(background.thinning, settings) / sds[2],
            nuisance=True,
            advice="Temperature and accumulation make up for it, and are not to be trusted there. "
            "Check parameters.thickness, or raise parameters.thinning_growth.",
        ),
    }
    for name, sd in zip(law_errors(settings), sds[3:], strict=True):
        marginals[name] = PriorMarginal.lognormal(0, sd, widest=math.inf)
    return marginals
