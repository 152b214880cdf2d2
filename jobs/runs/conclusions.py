"""Drawing a study's conclusions from the merged ensemble, and writing them into the result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.errors import tolerate
from firnfleet.ensemble.merging.result_chains import read_labelled
from firnfleet.ensemble.merging.statistics import PERCENTS, describe_columns
from firnfleet.ensemble.merging.writer import attach, folder_of, labels_at, put
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import STORED_DRAWS, DerivedResults, Study

_SCORES = np.array([NormalDist().inv_cdf(percent / 100) for percent in PERCENTS])


def conclude(root: zarr.Group, path: Path, study: Study[Any]) -> DerivedResults:
    """Add the study's conclusions. Should they fail, the ensemble is still worth having."""
    if type(study).postprocess is Study.postprocess:
        return DerivedResults()
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="zarr", consolidated=False) as result:
            derived = study.postprocess(result)
    except OSError:
        raise  # the disk's fault, and no reason to settle for a lesser result
    except Exception as error:
        return DerivedResults(
            warnings=(f"The study could not draw its conclusions: {tolerate(error)}",)
        )
    for name, arrays in derived.groups.items():
        group = root.require_group(name)
        for key, array in arrays.items():
            put(group, key, array)
            if name == "summary" and f"counts/{key}" in root:
                del root[f"counts/{key}"]
        attach(group, study.coordinates)
    if derived.total_sd:
        widen(root, derived)
        attach(root.require_group("spread"), study.coordinates)
    if derived.whole_draws:
        attach(_store_draws(root, derived.whole_draws), study.coordinates)
    return derived


def _store_draws(root: zarr.Group, draws: Mapping[str, Array]) -> zarr.Group:
    """Write evenly spaced draws, with the labels that their variables have in `summary`."""
    group = root.create_group("approximate_draws")
    for name, values in draws.items():
        kept = values[:: math.ceil(len(values) / STORED_DRAWS)]
        own = labels_at(folder_of(root) / "summary" / name)
        put(group, name, Labelled(kept, own.units, own.long_name, ("draw", *own.dims[1:])))
    put(group, "draw", Labelled(np.arange(len(kept)), "1", "Draw", ("draw",)))
    return group


def widen(root: zarr.Group, derived: DerivedResults) -> None:
    """Give `summary` the whole error, and keep the ensemble's own statistics in `spread`.

    The quantiles are those of a Gaussian, unless approximate draws hold all of the error.
    """
    summary, spread = root.require_group("summary"), root.create_group("spread")
    put(spread, "statistic", read_labelled(folder_of(summary) / "statistic"))
    for name, sd in derived.total_sd.items():
        own = read_labelled(folder_of(summary) / name)
        put(spread, name, own)
        mean, own_sd = np.asarray(own.values)[:2]
        if name in derived.approximate_draws and not np.any(own_sd > 0):
            quantiles = describe_columns(derived.approximate_draws[name])[2:]
        else:
            quantiles = mean + np.multiply.outer(_SCORES, np.broadcast_to(sd, mean.shape))
        whole = [mean, np.where(np.isnan(mean), np.nan, sd), *quantiles]
        put(summary, name, replace(own, values=np.array(whole)))
