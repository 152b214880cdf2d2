"""The stack: the mean of several cores' temperatures on one grid of ages."""

from collections.abc import Mapping, Sequence

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.statistics.binning import common_edges
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import TEMPERATURES
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

_MOST_AGES = 100_000


def prepare(study: Study[IsotopeParameters], cores: Sequence[Core]) -> Array | None:
    """Describe the stack in the study and return its bins' edges, if the cores can be stacked."""
    if len(cores) < 2:
        return None
    ages = [np.unique(core.age[np.isfinite(core.age)]) for core in cores if core.age is not None]
    if len(ages) < len(cores) or min(map(len, ages)) < 2:
        study.notes.append("The cores are not stacked, as not all of them have ages.")
        return None
    spacing = max(np.median(np.diff(series)) for series in ages)
    step = study.settings.stack_step or float(f"{spacing:.2g}")
    if min(np.ptp(series) for series in ages) > step * _MOST_AGES:
        raise InputError(
            f"parameters.stack_step: {step:g} yr gives the stack too many ages. Raise it."
        )
    edges = common_edges(ages, step)
    if edges.size < 2:
        study.notes.append("The cores are not stacked, as their ages do not overlap.")
        return None
    study.ages["stack_age"] = centres = (edges[:-1] + edges[1:]) / 2
    study.coordinates["stack_age"] = Labelled(centres, "yr BP", "age", ("stack_age",))
    for name, variable in TEMPERATURES.items():
        long_name = f"{variable.long_name}, mean of the cores"
        study.variables[f"stack_{name}"] = Variable("°C", long_name, ("stack_age",))
    return edges


def temperatures(
    cores: Sequence[Core], outputs: Mapping[str, Array], edges: Array
) -> dict[str, Array]:
    """Return the stack of one member's outputs."""
    return {
        f"stack_{name}": np.mean([c.binned(outputs[c.prefix + name], edges) for c in cores], axis=0)
        for name in TEMPERATURES
    }
