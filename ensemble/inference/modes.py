"""Detecting chains that sit in different modes of a posterior, or that are stuck."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.inference.diagnostics import FEWEST_DRAWS
from firnfleet.ensemble.model.variables import Array

_APART = 3.0  # standard deviations between the means of neighbouring chains


class Separation(NamedTuple):
    """The quantity that best tells the chains apart."""

    name: str
    gap: float
    """The widest gap between neighbouring chains, in standard deviations."""
    means: Array
    """The mean of each chain."""
    groups: list[NDArray[np.intp]]
    """The indices of the chains, for each group that lies together."""


def separation(name: str, draws: Array) -> Separation | None:
    """Group the chains of draws along (chain, draw, ...), or return None if they lie together."""
    if len(draws) < 2 or draws.shape[1] < FEWEST_DRAWS or not draws.size:
        return None
    series = draws.reshape(*draws.shape[:2], -1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        means, sds = series.mean(axis=1), series.std(axis=1)
        order = np.argsort(means, axis=0)
        sds = np.take_along_axis(sds, order, axis=0)
        spread = np.maximum(np.maximum(sds[1:], sds[:-1]), np.median(sds, axis=0))
        gaps = np.diff(np.sort(means, axis=0), axis=0) / spread
        gaps[~(spread > 1e-9 * np.abs(means).max(axis=0))] = 0
    best = np.argmax(gaps.max(axis=0))
    cuts = 1 + np.flatnonzero(gaps[:, best] > _APART)
    if not cuts.size:
        return None
    groups = [np.sort(group) for group in np.split(order[:, best], cuts)]
    title = name if draws.ndim == 2 else f"an element of {name}"
    return Separation(title, float(gaps[:, best].max()), means[:, best], groups)


def longest_stay(lp: Array) -> int:
    """Return the most draws in a row with one log density, along (chain, draw)."""
    moves = (np.flatnonzero(np.r_[True, chain[1:] != chain[:-1], True]) for chain in lp)
    return max(int(np.diff(moved).max()) for moved in moves)
