"""Sobol indices of a `sensitivity` sweep, with bootstrap confidence intervals.

The estimators are those of Saltelli et al. (2010), Comput. Phys. Commun. 181, 259, as in
`scipy.stats.sobol_indices`. They are written as weighted means so that all resamples of thousands
of outputs take a few matrix products, and undefined values can be left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.merging.blocks import BlockedArray, Columns
from firnfleet.ensemble.merging.reductions import Reduction
from firnfleet.ensemble.merging.statistics import Analysis
from firnfleet.ensemble.merging.writer import labels_at, put
from firnfleet.ensemble.model.variables import Array, Labelled, Variable

_RESAMPLES = 200
_VALUES_AT_ONCE = 2**21  # of resampled indices
_LABELS = {
    "order": (("first", "total"), "Order of the Sobol index"),
    "bound": (("estimate", "low", "high"), "Estimate, or end of its 95 % confidence interval"),
}


@dataclass(frozen=True)
class SobolGroups:
    """The complete Saltelli groups of a sweep. `rows` indexes the result by (group, member)."""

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

    def analyse(self, target: Reduction, block: Columns, columns: Array) -> set[int]:
        """Write the indices for a block of an output. Return the numbers of groups used."""
        values = columns[self.rows].reshape(*self.rows.shape, -1)
        step = max(1, _VALUES_AT_ONCE // (2 * len(self.parameters) * _RESAMPLES))
        pieces = (values[..., at : at + step] for at in range(0, values.shape[2], step))
        found = [sobol_indices(piece, stream(self.seed, Use.BOOTSTRAP)) for piece in pieces]
        indices = np.concatenate(found, -1)
        target.write(block, indices.reshape(*indices.shape[:3], *columns.shape[1:]))
        finite = np.isfinite(values)
        return set(np.extract(finite.any(axis=(0, 1)), finite.all(axis=1).sum(axis=0)).tolist())


def start_sensitivity(
    root: zarr.Group, groups: SobolGroups, outputs: Mapping[str, BlockedArray]
) -> dict[str, Analysis]:
    """Create the group `sensitivity`, and return the analysis that fills it for each output."""
    if not groups.enough:
        return {}
    group = root.create_group("sensitivity")
    axes = {**_LABELS, "parameter": (groups.parameters, "Parameter")}
    for dim, (values, long_name) in axes.items():
        put(group, dim, Labelled(values, "1", long_name, (dim,)))
    analyses: dict[str, Analysis] = {}
    for name, array in outputs.items():
        variable = labels_at(array.path)
        dims = (*axes, *map(_unlike_axes, variable.dims[1:]))
        labels = Variable("1", f"Sobol index: {variable.long_name}", dims)
        leading = (2, 3, len(groups.parameters))
        target = Reduction.create(group, _unlike_axes(name), labels, array, leading)
        analyses[name] = partial(groups.analyse, target)
    return analyses


def _unlike_axes(name: str) -> str:
    return f"{name}_" if name in (*_LABELS, "parameter") else name


def finish_sensitivity(
    root: zarr.Group, groups: SobolGroups, analysed: Mapping[str, list[set[int]]]
) -> list[str]:
    """Record how many groups the indices of each output use, and return any warnings."""
    rows = groups.rows
    if not groups.enough:
        size = rows.shape[1]
        return [f"There are no Sobol indices: they need at least two groups of {size} members."]
    fewer: dict[str, list[str]] = {}
    for name, blocks in analysed.items():
        used = set().union(*blocks)
        least, most = min(used, default=0), max(used, default=0)
        if least < len(rows) and blocks:
            fewer.setdefault(f"{least} to {most}" if least < most else f"{least}", []).append(name)
        root[f"sensitivity/{_unlike_axes(name)}"].attrs["groups_used"] = least
    if not fewer:
        return []
    shares = "; ".join(f"{count} for {', '.join(names)}" for count, names in fewer.items())
    return [
        f"Some members failed or gave NaN or infinity, so of {len(rows)} groups the Sobol indices "
        f"use only the whole ones: {shares}. They describe the model only where it gave a value, "
        "and not over the priors' full ranges. If that region depends on several parameters at "
        "once, they are biased there too. Narrow the priors to where the model runs."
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
        values = np.ldexp(values, -np.frexp(np.abs(values).max((0, 1)))[1])  # so that squares fit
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
