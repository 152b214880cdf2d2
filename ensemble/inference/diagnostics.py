"""Convergence diagnostics of Vehtari et al. (2021), Bayesian Analysis 16, 667."""

import math
from collections.abc import Sequence

import numpy as np

from firnfleet.ensemble.inference.rank_statistics import TAILS, rank_diagnostics
from firnfleet.ensemble.model.variables import Array

NAMES = ("r_hat", "ess_bulk", "ess_tail")
FEWEST_DRAWS = 8
RARE = 0.1
"""The values of a quantity that is defined in a smaller share of the draws are not judged."""
_VALUES_AT_ONCE = 2**16  # few enough for the processor's cache


def diagnose(draws: Array, *, particles: Sequence[int] | None = None) -> Array:
    """Return rank-normalised split R-hat, bulk ESS and tail ESS, along a new first axis.

    `draws` runs along (chain, draw, ...). A quantity that is constant, or never defined, gives NaN.

    For populations, `particles` names the particle of each draw. The draws are then judged in their
    own order, which shows a drift, and again sorted by particle, so that the draws of a particle
    and of its resampled copies do not pass for independent. The worse result counts.
    """
    if particles is not None:
        return _worse(diagnose(draws), diagnose(draws[:, np.argsort(particles, kind="stable")]))
    series = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    found = _diagnose_defined(series)
    shares = np.isfinite(series).mean(axis=(1, 2))
    for index in np.flatnonzero((shares > 0) & (shares < 1)):
        found[:, index] = _diagnose_with_gaps(series[index])
    return found.reshape(len(NAMES), *draws.shape[2:])


def diagnose_pieces(draws: Array, particles: Sequence[Sequence[int]]) -> Array:
    """Do as `diagnose` does, where the first axis holds the pieces of longer chains in order.

    `particles` names the particle of each draw of each whole chain; for a Markov chain, it just
    ascends. Many pieces of one chain would outvote a short chain that disagrees, so R-hat also
    compares the whole chains, each thinned to the length of a piece.
    """
    rows, found = draws.reshape(-1, *draws.shape[2:]), diagnose(draws)
    starts = np.cumsum([0, *map(len, particles)])[:-1]
    orders = [at + np.argsort(p, kind="stable") for at, p in zip(starts, particles, strict=True)]
    if (np.diff(by_particle := np.concatenate(orders)) < 0).any():
        found = _worse(found, diagnose(rows[by_particle].reshape(draws.shape)))
    if len(orders) < len(draws):
        thinned = np.array([order[:: len(order) // draws.shape[1]] for order in orders])
        found[0] = np.fmax(found[0], diagnose(rows[thinned])[0])
    return found


def _worse(first: Array, second: Array) -> Array:
    return np.concatenate([np.fmax(first[:1], second[:1]), np.fmin(first[1:], second[1:])])


def _diagnose_with_gaps(chains: Array) -> Array:
    """Return the worse diagnostics of a quantity's defined draws, and of whether it is defined.

    Gaps that are rarer than a tail do not count, nor do values that are rarer than `RARE`, so that
    neither can keep a run from ending.
    """
    defined = np.isfinite(chains)
    fewest = defined.sum(axis=1).min()
    found = [np.full(len(NAMES), np.nan)]
    if defined.mean() <= TAILS[1] or fewest < FEWEST_DRAWS:
        found.append(_diagnose_defined(defined[None].astype(float))[:, 0])
    if defined.mean() >= RARE and fewest < FEWEST_DRAWS:
        found.append(np.array([np.nan, fewest, fewest]))
    elif defined.mean() >= RARE:
        rows = (chain[mask] for chain, mask in zip(chains, defined, strict=True))
        even = [row[np.arange(fewest) * row.size // fewest] for row in rows]
        found.append(_diagnose_defined(np.array([even]))[:, 0])
    r_hat, *sizes = np.transpose(found)
    return np.array([np.fmax.reduce(r_hat), *map(np.fmin.reduce, sizes)])


def _diagnose_defined(series: Array) -> Array:
    """Diagnose those of the series along (quantity, chain, draw) that vary and have no gaps."""
    found = np.full((len(NAMES), len(series)), np.nan)
    if series.shape[2] >= FEWEST_DRAWS:
        varies = (series != series[:, :1, :1]).any(axis=(1, 2))
        usable = np.flatnonzero(np.isfinite(series).all(axis=(1, 2)) & varies)
        step = max(1, _VALUES_AT_ONCE // math.prod(series.shape[1:]))
        for first in range(0, usable.size, step):
            some = usable[first : first + step]
            found[:, some] = rank_diagnostics(np.ascontiguousarray(series[some], dtype=float))
    return found


def worst(diagnostics: list[Array]) -> tuple[float | None, float | None]:
    """Return the largest R-hat and the smallest ESS; None for one that is not a finite number."""
    found = np.hstack(
        [np.empty((len(NAMES), 0)), *(d.reshape(len(NAMES), -1) for d in diagnostics)]
    )
    r_hat = float(np.fmax.reduce(found[0], initial=np.nan))
    ess = float(np.fmin.reduce(found[1:], axis=None, initial=np.nan))
    return (r_hat if math.isfinite(r_hat) else None), (ess if math.isfinite(ess) else None)
