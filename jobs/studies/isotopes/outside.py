"""What a member makes of samples outside the model's range.

Noise takes samples out of the range on one side, so a mean without them is biased. Means over
windows and bins therefore count them at the range's edge, although they have no value of their own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array, Outputs
from firnfleet.jobs.config.jobfile import Change
from firnfleet.jobs.statistics.means import finite_mean
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import FARTHEST_MOVE, TEMPERATURES

MEAN_MOVE = 1.0
"""In ‰ of d_ln: how far outside the range the samples of a window or a bin may lie, on average."""

_UNDEFINED = (
    *TEMPERATURES,
    "site_temperature",
    "linear_surface_difference",
    "linear_source_difference",
)


def blank_outside(
    study: Study[Any], cores: Sequence[Core], member: Outputs, stack_edges: Array | None
) -> dict[str, Array]:
    """Return a member's outputs with NaN for samples outside the range and means far outside.

    Each core's `distance` is used up. A sample too far out to be moved counts as twice the farthest
    move, so that a mean may lose one sample in twenty.
    """
    outputs: dict[str, Any] = dict(member)

    def blank(name: str, where: Any) -> None:
        if name in outputs:
            outputs[name] = np.where(where, np.nan, outputs[name])

    for core in cores:
        distance = outputs.pop(f"{core.prefix}distance")
        if not outputs[f"{core.prefix}out_of_reach"]:
            continue
        distance = np.where(distance > FARTHEST_MOVE, 2 * FARTHEST_MOVE, distance)
        for name in _UNDEFINED:
            blank(core.prefix + name, np.isnan(outputs[f"{core.prefix}ambiguous"]))
        if stack_edges is not None:
            for name in TEMPERATURES:
                blank(f"stack_{name}", core.binned(distance, stack_edges) > MEAN_MOVE)
        for suffix, change in study.job.changes.items():
            is_far = any(finite_mean(distance[w], 0) > MEAN_MOVE for w in windows(core, change))
            for name, variable in study.variables.items():
                if {core.dim, "stack_age"} & set(variable.dims):
                    blank(f"{name}_change{suffix}", is_far)
    return outputs


def windows(core: Core, change: Change) -> list[NDArray[np.bool_]]:
    """Return which samples lie in each window of a change. An undated core has no windows."""
    if core.age is None:
        return []
    return [(core.age >= young) & (core.age <= old) for _, (young, old) in change]
