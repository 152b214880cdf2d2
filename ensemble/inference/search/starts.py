"""Choosing the points from which to climb. Points are rows of (position, height)."""

import itertools

import numpy as np
import scipy

from firnfleet.ensemble.model.variables import Array

_MOST_COMPARED = 1024


def lying_apart(points: Array) -> Array:
    """Put the higher half of some draws of the prior in the order in which to climb from them.

    A point that is far from any higher one probably has a basin of its own (Preuss 2010). Such
    points take turns with the highest, and with arbitrary ones.
    """
    points = points[np.isfinite(points[:, -1])]
    by_height = np.argsort(-points[:, -1], kind="stable")
    kept = by_height[: min(max(len(points) // 2, 32), _MOST_COMPARED)]
    cube = scipy.special.ndtr(points[kept, :-1])
    gaps = np.where(
        np.tri(len(kept), k=-1, dtype=bool), scipy.spatial.distance.cdist(cube, cube), np.inf
    )
    lonely = kept[np.argsort(-gaps.min(axis=1, initial=np.inf), kind="stable")]
    turns = itertools.zip_longest(lonely[::2], lonely[1::2], kept, np.sort(kept))
    return points[[each for each in dict.fromkeys(itertools.chain(*turns)) if each is not None]]


def other_maxima(line: Array, axis: int, peak: Array) -> Array:
    """Return the local maxima among points on a line through a `peak`, except the peak."""
    line = np.vstack([peak, line])
    order = np.argsort(line[:, axis], kind="stable")
    heights = line[order, -1]
    beside = np.pad(heights, 1, constant_values=-np.inf)
    return line[order[(heights > np.maximum(beside[:-2], beside[2:]) + 1e-6) & (order > 0)]]


def by_likelihood(points: Array) -> Array:
    """Sort points by their height without the standard normal prior, the greatest first."""
    likelihood = points[:, -1] + (points[:, :-1] ** 2).sum(axis=1) / 2
    return points[np.argsort(-likelihood, kind="stable")]
