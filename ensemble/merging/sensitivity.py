"""Sobol indices of a `sensitivity` sweep, with bootstrap confidence intervals.

The estimators are those of Saltelli et al. (2010), Comput. Phys. Commun. 181, 259, as in
`scipy.stats.sobol_indices`. They are written as weighted means so that all resamples of thousands
of outputs take a few matrix products, and undefined values can be left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.merging.bands import Columns
from firnfleet.ensemble.merging.writer import dims_of, put
from firnfleet.ensemble.variables import Array, Labelled

_RESAMPLES = 200
_LABELS = {
    "order": (("first", "total"), "Order of the Sobol index"),
    "bound": (("estimate", "low", "high"), "Estimate, or end of its 95 % confidence interval"),
}


@dataclass(frozen=True)
class SobolGroups:
    """The whole groups of a sweep's members, as `rows` of its result along (group, member)."""

    parameters: Sequence[str]
    rows: NDArray[np.intp]
    seed: int

    @classmethod
    def of(cls, root: zarr.Group, parameters: Sequence[str], seed: int) -> Self:
        size = len(parameters) + 2
        numbers: Any = root["members/member"]
        _, starts, counts = np.unique(numbers[:] // size, return_index=True, return_counts=True)
        return cls(parameters, starts[counts == size, None] + np.arange(size), seed)

    @property
    def enough(self) -> bool:
        return len(self.rows) > 1

    def analyse(self, columns: Array) -> tuple[Array, set[int]]:
        """Return the indices of a band of an output, and the numbers of groups behind them."""
        values, rng = columns[self.rows], stream(self.seed, Use.BOOTSTRAP)
        indices = sobol_indices(values.reshape(*self.rows.shape, -1), rng)
        finite = np.isfinite(values)
        used = np.extract(finite.any(axis=(0, 1)), finite.all(axis=1).sum(axis=0))
        return indices.reshape(*indices.shape[:3], *values.shape[2:]), set(used.tolist())


def write_sensitivity(
    root: zarr.Group, groups: SobolGroups, analysed: Mapping[str, list[tuple[Columns, Any]]]
) -> list[str]:
    """Write the group `sensitivity`, from the bands of each output. Return what to warn of."""
    parameters, rows = groups.parameters, groups.rows
    if not groups.enough:
        size = rows.shape[1]
        return [f"There are no Sobol indices: they need at least two groups of {size} members."]
    group = root.create_group("sensitivity")
    axes = {**_LABELS, "parameter": (parameters, "Parameter")}
    for dim, (values, long_name) in axes.items():
        put(group, dim, Labelled(values, "1", long_name, (dim,)))
    partial: dict[str, list[str]] = {}
    for name, bands in analysed.items():
        array: Any = root[f"members/{name}"]
        found: Any = np.empty((2, 3, len(parameters), *array.shape[1:]))
        used: set[int] = set()
        for band, (indices, counts) in bands:
            found[..., *band] = indices
            used |= counts
        least, most = min(used, default=0), max(used, default=0)
        if least < len(rows) and array.size:
            partial.setdefault(f"{least} to {most}" if least < most else f"{least}", []).append(
                name
            )
        name, *dims = (f"{word}_" if word in axes else word for word in (name, *dims_of(array)[1:]))
        long_name = f"Sobol index: {array.attrs['long_name']}"
        put(group, name, Labelled(found, "1", long_name, (*axes, *dims)), groups_used=least)
    if not partial:
        return []
    shares = "; ".join(f"{count} for {', '.join(names)}" for count, names in partial.items())
    return [
        f"Some members failed or gave NaN, so of {len(rows)} groups the Sobol indices use only the "
        f"whole ones: {shares}. They describe the model only where it gave a value, and not over "
        "the priors' full ranges. If that region depends on several parameters at once, they are "
        "biased there too. Narrow the priors to where the model runs."
    ]


def sobol_indices(values: Array, rng: np.random.Generator) -> Array:
    """Return indices along (order, bound, parameter, output).

    `values` runs along (group, member of the group, output); a group is f(A), f(B), then f(AB_i).
    First order: mean[f(B) (f(AB_i) − f(A))] / V. Total: mean[(f(AB_i) − f(A))²] / 2V.
    """
    groups, size, outputs = values.shape
    whole = np.isfinite(values).all(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(whole, values, 0)
        values = np.where(whole, values - values[:, :2].sum((0, 1)) / (2 * whole.sum(0)), 0)
        pair, change = values[:, :2], values[:, 2:] - values[:, :1]
        moments = [whole, pair.mean(1, keepdims=True), (pair**2).mean(1, keepdims=True)]
        terms = np.hstack([*moments, pair[:, 1:] * change, change**2 / 2]).reshape(groups, -1)

        def estimate(weights: Array) -> Array:
            sums = (weights @ terms).reshape(len(weights), -1, outputs)
            means = sums[:, 1:] / sums[:, :1]
            variance = means[:, 1:2] - means[:, :1] ** 2
            return (means[:, 2:] / variance).reshape(len(weights), 2, size - 2, outputs)

        even = np.full(groups, 1 / groups)
        resampled = [
            estimate(rng.multinomial(groups, even, 20).astype(float))
            for _ in range(_RESAMPLES // 20)
        ]
        bounds = np.percentile(np.concatenate(resampled), [2.5, 97.5], axis=0)
        indices = np.concatenate([estimate(even[None]), bounds]).swapaxes(0, 1)
        return np.where(whole.sum(axis=0) < 2, np.nan, indices)
