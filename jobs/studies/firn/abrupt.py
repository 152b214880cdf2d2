"""Abrupt changes of climate, which the timescale's layers show and steady firn cannot follow.

Around them the priors of temperature and accumulation are rougher, and the errors of the series
that assume steady firn are larger. The sizes suit synthetic cores with transient firn.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.firn.core import Core
from firnfleet.jobs.studies.stretches import stretches

LARGEST_JUMP = 0.4
"""In the logarithm of layer thickness. Antarctic cores stay below 0.3, and NGRIP reaches 0.67."""
STRETCH = 3.0
"""The time scales that a jump of 1 adds between two ages, which leaves them all but unrelated."""
UNSTEADY = {"delta_age": 0.3, "diffusion_length": 0.1, "d15N": 0.3}
"""The relative error of each series of steady firn, near a jump of 1."""

_JUMP_SPAN, _JUMP_STEP = 250.0, 50.0
_EPISODE, _RECOVERY = 4000.0, 1000.0
"""In years: how far from an abrupt change lesser jumps count too, and the firn is unsteady."""


def layer_jumps(core: Core) -> tuple[Array, Array]:
    """Return ages within the grid, and at each |ln(λ₊/λ₋)|, or 0 at the timescale's ends.

    λ₊ and λ₋ are the timescale's mean layers, in m of ice, over 250 years on either side.
    """
    age = np.arange(core.age[0], core.age[-1] + 1e-6, _JUMP_STEP)
    ice_depth = core.timescale.ice_depth_at(age + _JUMP_SPAN * np.array([[-1], [0], [1]]))
    younger, older = np.diff(ice_depth, axis=0)
    return age, np.nan_to_num(np.abs(np.log(older / younger)))


def stretched_ages(core: Core, timescale: float, threshold: float) -> Array:
    """Return the grid's ages, moved apart at each jump so that a process on them may jump too."""
    age, jumps = _abrupt_jumps(core, threshold)
    between = np.zeros_like(core.age)
    np.maximum.at(between, np.searchsorted(core.age[:-1], age), jumps)
    between[0] = 0
    return core.age + STRETCH * timescale * np.cumsum(between)


def unsteady_error(core: Core, series: str, threshold: float) -> Array:
    """Return the relative error, at each of the grid's ages, of taking the firn to be steady."""
    age, jumps = _abrupt_jumps(core, threshold)
    return UNSTEADY.get(series, 0) * np.interp(core.age, age, _largest_within(_RECOVERY, jumps))


def abrupt_changes(core: Core) -> Iterator[str]:
    """Say where the layers show a climate that changes faster than the firn can follow."""
    age, jumps = layer_jumps(core)
    if (abrupt := jumps > LARGEST_JUMP).any():
        yield (
            f"Abrupt change at {stretches(age, abrupt)}: the layers' thickness changes up to "
            f"{np.exp(jumps.max()):.1f}-fold within {_JUMP_SPAN:.0f} yr. The firn is not steady "
            "there, so this study cannot tell the size or even the sign of a quick change of "
            "temperature. The transient-firn study can, given δ15N and δ18O."
        )


def _abrupt_jumps(core: Core, threshold: float) -> tuple[Array, Array]:
    """Return the `layer_jumps`, with 0 for those that are far from any over the `threshold`."""
    age, jumps = layer_jumps(core)
    return age, np.where(_largest_within(_EPISODE, jumps) > threshold, jumps, 0)


def _largest_within(years: float, jumps: Array) -> Array:
    return maximum_filter1d(jumps, 2 * round(years / _JUMP_STEP) + 1, mode="constant")
