"""The statistics of members that have unequal weights, computed one block of columns at a time."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.merging.reductions import Reduction
from firnfleet.ensemble.merging.statistics import PERCENTS, STATISTICS
from firnfleet.ensemble.merging.writer import folder_of, labels_at, put
from firnfleet.ensemble.model.variables import Array, Labelled, Variable

FEWEST_EFFECTIVE = 30
"""The effective number of members below which no s.d. or quantile is given."""


def effective_count(weights: Array) -> Array:
    """Return (Σw)² / Σw² along the last axis, rounded so that equal weights count exactly."""
    return np.round(weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1), 6)


def summarise_weighted(root: zarr.Group, names: Iterable[str], weight: Labelled) -> list[str]:
    """Write `summary` and `counts` for these arrays of `members`. A weight of NaN is left out.

    The weights lie along `member` and any crossed dimensions, which every statistic then has.
    Return the names of the arrays that lack an interval somewhere only because they have NaN.
    """
    summary, counts = root.create_group("summary"), root.create_group("counts")
    put(summary, "statistic", Labelled(STATISTICS, "1", "Statistic", ("statistic",)))
    weights, rank = np.asarray(weight.values), len(weight.dims)
    enough = effective_count(np.moveaxis(np.nan_to_num(weights), 0, -1)) >= FEWEST_EFFECTIVE
    sparse = set()
    for name in names:
        array: Any = root[f"members/{name}"]
        variable = labels_at(path := folder_of(root) / "members" / name)
        shared = rank if variable.dims[:rank] == weight.dims else 1
        dims = (*weight.dims[1:], *variable.dims[shared:])
        row = (*weights.shape[1:], *array.shape[shared:])
        blocks = BlockedArray.cut(path, float, weights.shape[:1], row, len(weights))
        labels = replace(variable, dims=("statistic", *dims))
        described = Reduction.create(summary, name, labels, blocks, (len(STATISTICS),))
        labels = Variable("1", f"Count: {variable.long_name}", dims)
        counted = Reduction.create(counts, name, labels, blocks, dtype=np.int64)
        for columns in blocks.column_blocks():
            values = np.expand_dims(array[:, *columns[rank - shared :]], (*range(shared, rank),))
            shares = np.expand_dims(weights[:, *columns[: rank - 1]], (*range(rank, values.ndim),))
            statistics, count = describe_weighted(values, shares)
            described.write(columns, statistics)
            counted.write(columns, count)
            lacking = np.isnan(statistics[-1]) & (count > 0)
            if lacking[enough[columns[: rank - 1]]].any():
                sparse.add(name)
    return sorted(sparse)


def describe_weighted(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return `STATISTICS` along the first axis, and how many values they cover. NaN is left out.

    The variance is divided by 1 − Σw², which is Bessel's correction for equal weights. A quantile
    is the least value at which the weights reach its share, so that a member of next to no weight
    cannot move it. A column with under `FEWEST_EFFECTIVE` effective values has only a mean.
    """
    values, weights = (
        np.array(np.moveaxis(each, 0, -1), float, order="C")
        for each in np.broadcast_arrays(values, weights)
    )
    counted = ~(np.isnan(values) | np.isnan(weights))
    weights[~counted] = 0
    values[weights == 0] = 0
    with np.errstate(all="ignore"):
        weights /= weights.sum(axis=-1, keepdims=True)
        effective, order = effective_count(weights), np.argsort(values, axis=-1, kind="stable")
        reached = np.take_along_axis(weights, order, -1).cumsum(axis=-1)
        ranks = np.stack([(reached < percent / 100).sum(axis=-1) for percent in PERCENTS], -1)
        quantiles = np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)
        # Sums about the median lose no digits, and give a constant exactly.
        median = np.nan_to_num(quantiles[..., PERCENTS.index(50)], posinf=0, neginf=0)
        mean = median + (weights * (values - median[..., None])).sum(axis=-1)
        spread = np.hypot.reduce(np.sqrt(weights) * (values - mean[..., None]), axis=-1)
        sd = spread / np.sqrt(1 - np.square(weights).sum(axis=-1))
    widths = np.array([np.where(np.isfinite(mean), sd, np.nan), *np.moveaxis(quantiles, -1, 0)])
    widths = np.where(effective >= FEWEST_EFFECTIVE, widths, np.nan)
    return np.array([mean, *widths]), counted.sum(axis=-1)
