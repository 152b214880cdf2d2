"""The scalars of a result, as `summary.json` lists them."""

import math
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.merging.choices import scalar_probabilities
from firnfleet.ensemble.merging.crossed import CROSS, value_labels
from firnfleet.ensemble.merging.writer import dims_of
from firnfleet.ensemble.model.time_units import given_attributes
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.studies.base import DerivedResults


def scalar_quantities(
    root: zarr.Group, description: StudyDescription, derived: DerivedResults
) -> dict[str, dict[str, Any]]:
    """Return the mean, sd, units and count of each scalar, with None for what JSON cannot hold.

    An infinite mean is also given as a text, under `infinite_mean`. A scalar along the dimensions
    of a cross is listed for each value, as `NAME[VALUE]`.
    """
    summary: Any = root["summary"]
    arrays = dict(summary.arrays())
    # What was asked for comes first: changes, then outputs, then the parameters that were varied.
    ranks = {name: rank for rank, name in enumerate(description.variables)}
    varied = description.parameters
    names = sorted(
        arrays,
        key=lambda n: ("_change_" not in f"{n}_", n in varied, ranks.get(n, len(ranks)), n),
    )
    cross = {name: array[...].tolist() for name, array in arrays.items() if CROSS in array.attrs}
    counts: Any = root["counts"]
    scalars: dict[str, tuple[Any, ...]] = {}
    covered: dict[str, int] = {}
    for name in names:
        first, *dims = dims_of(arrays[name]) or [""]
        if first == "statistic" != name and cross.keys() >= {*dims}:
            labels = value_labels({dim: cross[dim] for dim in dims})
            keys = [f"{name}[{label}]" for label in labels] if dims else [name]
            units = given_attributes(arrays[name].attrs)["units"]
            for key, mean, sd in zip(keys, *arrays[name][:2].reshape(2, -1), strict=True):
                scalars[key] = mean, sd, units
            if name in counts:
                covered |= dict(zip(keys, np.ravel(counts[name][...]).tolist(), strict=True))
    for group in derived.groups.values():
        for name, array in group.items():
            if not array.dims and np.asarray(array.values).dtype.kind in "fiub":
                sd = group[f"{name}_sd"].values if f"{name}_sd" in group else math.nan
                scalars.setdefault(name, (array.values, sd, array.units))
    if "evidence/by_half" in root:
        evidence: Any = root["evidence"]
        found = (evidence[name][...] for name in ("log_evidence", "log_evidence_sd"))
        scalars.setdefault("log_evidence", (*found, "1"))
    quantities = {
        name: {"mean": _finite(mean), "sd": _finite(sd), "units": units}
        | ({"count": covered[name]} if name in covered else {})
        | ({"infinite_mean": str(float(mean))} if math.isinf(mean) else {})
        | scalar_probabilities(root, name)
        for name, (mean, sd, units) in scalars.items()
    }
    for name in derived.total_sd.keys() & quantities.keys():
        quantities[name]["total_sd"] = quantities[name]["sd"]
    return quantities


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
