"""Checks of whether steady firn suits a core, and the priors that the result is held against."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.inference.inverse.histories import Histories
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import LAW_RANGE, beyond_the_laws, outside_law
from firnfleet.jobs.studies.firn.core import Background, Core
from firnfleet.jobs.studies.firn.prior import law_errors, thinning_spread
from firnfleet.jobs.studies.firn.settings import Settings
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.stretches import stretches

if TYPE_CHECKING:
    import xarray as xr

TALLEST_COLUMN = 160.0
"""In m. The fits of cores that the model suits stay below 145."""
LARGEST_JUMP = 0.4
"""In the logarithm of layer thickness. Antarctic cores stay below 0.3, and NGRIP reaches 0.67."""
WIDEST = 0.6
"""The share of its prior's s.d. above which temperature is mostly prior."""
FURTHEST = 3.0
"""In standard deviations, beyond which thinning conflicts with its prior."""

_JUMP_SPAN, _JUMP_STEP = 250.0, 50.0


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


def layer_jumps(core: Core) -> tuple[Array, Array]:
    """Return ages within the grid, and at each |ln(λ₊/λ₋)|, or NaN at the timescale's ends.

    λ₊ and λ₋ are the timescale's mean layers, in m of ice, over 250 years on either side.
    """
    age = np.arange(core.age[0], core.age[-1] + 1e-6, _JUMP_STEP)
    ice_depth = core.timescale.ice_depth_at(age + _JUMP_SPAN * np.array([[-1], [0], [1]]))
    younger, older = np.diff(ice_depth, axis=0)
    return age, np.abs(np.log(older / younger))


def abrupt_changes(core: Core) -> Iterator[str]:
    """Say where the layers show a climate that changes faster than the firn can follow."""
    age, jumps = layer_jumps(core)
    if (abrupt := jumps > LARGEST_JUMP).any():
        yield (
            f"Abrupt change at {stretches(age, abrupt)}: the layers' thickness changes up to "
            f"{np.exp(np.nanmax(jumps)):.1f}-fold within {_JUMP_SPAN:.0f} yr. The firn is not "
            "steady there, and steady firn may give a change of temperature the wrong sign. No "
            "choice of prior mends that: the transient-firn study does, given δ15N and δ18O."
        )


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
    for name, sd in law_errors(settings).items():
        marginals[name] = PriorMarginal.lognormal(0, sd, widest=math.inf)
    return marginals
