"""What the `mixing` study derives from its merged members."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults

if TYPE_CHECKING:
    import xarray as xr

SIDES = ("source", "condensation")


def derive_results(result: xr.DataTree, variables: Mapping[str, Variable]) -> DerivedResults:
    """Return the group `mixing`: the mean and sd of each shift and error over all mixtures."""
    members, found = result["members"].to_dataset(), {}
    made, missed = ~np.isnan(members["d18O"].values), 0
    for name in (f"{side}_{kind}" for side in SIDES for kind in ("shift", "error")):
        values, long_name = members[name].values, variables[name].long_name
        if (defined := values[np.isfinite(values)]).size:
            found[f"{name}_mean"] = Labelled(defined.mean(), "K", f"{long_name}: mean")
            found[f"{name}_sd"] = Labelled(defined.std(), "K", f"{long_name}: sd")
        if name == "source_shift":
            missed = int(np.count_nonzero(made & np.isnan(values)))
    warning = (
        f"{missed} of {np.count_nonzero(made)} mixtures, or their unmixed parcels, are outside the "
        "model's range of δ18O and d_ln. Their shifts in temperature are NaN."
    )
    return DerivedResults({"mixing": found} if found else {}, warnings=(warning,) if missed else ())
