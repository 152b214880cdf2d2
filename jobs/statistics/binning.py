"""Means of scattered samples in bins of age. A bin holds its younger edge, and not its older."""

import numpy as np

from firnfleet.physics.arrays import Array


def edges_around(centres: Array) -> Array:
    """Return the points midway between ascending centres, and as far beyond the first and last."""
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def common_edges(ages: list[Array], step: float) -> Array:
    """Return the edges, at multiples of `step`, of the bins whose centres every record spans."""
    youngest = max(np.nanmin(series) for series in ages)
    oldest = min(np.nanmax(series) for series in ages)
    return step * np.arange(np.ceil(youngest / step - 0.5), np.floor(oldest / step - 0.5) + 2)


def bin_sums(ages: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Return the sum of the finite values in each bin, and their count, which is NaN if none."""
    index, size = np.searchsorted(edges, ages, side="right") - 1, edges.size - 1
    inside = (index >= 0) & (index < size) & np.isfinite(values)
    count = np.bincount(index[inside], minlength=size)
    total = np.bincount(index[inside], values[inside], size).astype(float)
    return total, np.where(count, count, np.nan)


def bin_means(ages: Array, values: Array, edges: Array) -> Array:
    """Return the mean of the finite values in each bin, or NaN if it has none."""
    total, count = bin_sums(ages, values, edges)
    return total / count


def interpolated_bin_means(ages: Array, values: Array, edges: Array) -> Array:
    """Return the bins' means, and interpolate between the samples where a bin holds none.

    A bin that holds only undefined samples, or is empty and lies next to one, stays NaN.
    """
    order = np.argsort(ages)[: np.count_nonzero(np.isfinite(ages))]
    ages, values = ages[order], values[order]
    has_samples = np.diff(np.searchsorted(ages, edges)) > 0
    between = np.interp((edges[:-1] + edges[1:]) / 2, ages, values)
    return np.where(has_samples, bin_means(ages, values, edges), between)


def curve_means(ages: Array, values: Array, starts: Array, ends: Array) -> Array:
    """Return the mean of the linearly interpolated series from each start to its end.

    `ages` must rise. Beyond the samples, the first and the last value hold.
    """
    knots = np.unique(np.concatenate([ages, starts, ends]))
    curve = np.interp(knots, ages, values)
    area = np.append(0, np.cumsum(np.diff(knots) * (curve[1:] + curve[:-1]) / 2))
    return (np.interp(ends, knots, area) - np.interp(starts, knots, area)) / (ends - starts)
