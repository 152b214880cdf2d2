"""The group `summary` of a run of sites: the sites' own summaries along `site`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.merging.writer import attach, labels_at, put
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.jobs.terminal.messages import name_some
from firnfleet.jobs.terminal.verdict import site_status

_MOST_VALUES = 2**26  # of one quantity at all sites, which is held in memory


class _SiteSummary:
    """One site's `summary`, whose statistics are read when they are asked for.

    A scalar that only `summary.json` lists has a mean and an s.d., and no quantiles.
    """

    def __init__(self, result: Path, listed: Mapping[str, Any]) -> None:
        group = zarr.open_group(result / "summary", mode="r", use_consolidated=False)
        arrays = {}
        for name, array in group.arrays():
            about = labels_at(result / "summary" / name)
            values: Any = array if about.dims[:1] == ("statistic",) else array[...]
            arrays[name] = Labelled(
                values, about.units, about.long_name, about.dims, about.attributes
            )
        named = str(group.attrs.get("coordinates", "")).split()
        named += [array.attributes.get("bounds", "") for array in arrays.values()]
        self.axes = {
            name: replace(array, values=np.asarray(array.values))
            for name, array in arrays.items()
            if array.dims == (name,) or (array.dims and name in named)
        }
        self.quantities = {
            name: array
            for name, array in arrays.items()
            if array.dims[:1] == ("statistic",) and name != "statistic"
        }
        crossed = {name for name in listed if name.partition("[")[0] in arrays}
        for name in listed.keys() - arrays.keys() - crossed:
            values = np.full(np.shape(self.axes["statistic"].values), np.nan)
            values[:2] = np.array([listed[name]["mean"], listed[name]["sd"]], dtype=float)
            self.quantities[name] = Labelled(values, listed[name]["units"], name, ("statistic",))

    def along(self, dim: str) -> tuple[set[int], dict[str, tuple[str, list[str]]]]:
        """Return a dimension's length and its axes, in a form that can be compared."""
        having = (array for array in self.quantities.values() if dim in array.dims)
        lengths = {np.shape(array.values)[array.dims.index(dim)] for array in having}
        axes = {name: axis for name, axis in self.axes.items() if dim in axis.dims}
        return lengths, {name: (axis.units, _exactly(axis.values)) for name, axis in axes.items()}


def write_side_by_side(
    root: zarr.Group, summaries: Mapping[str, Mapping[str, Any]], results: Mapping[str, Path]
) -> list[str]:
    """Write each quantity on whose units and axes the sites agree. Return a note of the others.

    A site that has no result, or lacks the quantity, is NaN.
    """
    group = root.create_group("summary")
    sites = {name: _SiteSummary(results[name], summaries[name]["quantities"]) for name in results}
    labels = {
        "site": Labelled(np.array([*summaries]), "1", "Site", ("site",)),
        "site_status": Labelled(
            np.array([*map(site_status, summaries.values())]), "1", "How it ended", ("site",)
        ),
    }
    axes = {name: axis for site in sites.values() for name, axis in site.axes.items()}
    disputed, left_out = {*labels, *_disputed_dims(list(sites.values()))}, []
    for name in sorted({name for site in sites.values() for name in site.quantities}):
        found = {at: site.quantities[name] for at, site in sites.items() if name in site.quantities}
        first = next(iter(found.values()))
        statistics, *own = np.shape(first.values)
        shape = (statistics, len(summaries), *own)
        is_alike = len({(array.dims, array.units) for array in found.values()}) == 1
        is_taken = name in axes or disputed & {name, *first.dims}
        if not is_alike or is_taken or math.prod(shape) > _MOST_VALUES:
            left_out.append(name)
            continue
        values = np.full(shape, np.nan)
        for place, site in enumerate(summaries):
            if site in found:
                values[:, place] = np.asarray(found[site].values)
        put(group, name, replace(first, values=values, dims=("statistic", "site", *first.dims[1:])))
    attach(group, labels, always=True)
    attach(group, axes)
    note = (
        "These are only in each site's own result, since their axes or units differ, or they are "
        f"very large: {name_some(left_out, 12)}."
    )
    return [note] if left_out else []


def _disputed_dims(sites: list[_SiteSummary]) -> set[str]:
    """Return the dimensions whose length or axes are not the same at all sites that have them."""
    seen: dict[str, object] = {}
    disputed = set()
    for site in sites:
        for dim in {dim for array in site.quantities.values() for dim in array.dims}:
            if seen.setdefault(dim, along := site.along(dim)) != along:
                disputed.add(dim)
    return disputed


def _exactly(values: Any) -> list[str]:
    """Write out values, so that a NaN equals itself, and 1 equals 1.0."""
    values = np.asarray(values)
    return list(map(str, (values.astype(float) if values.dtype.kind in "fiu" else values).flat))
