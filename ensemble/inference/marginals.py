"""Comparing each marginal posterior with its prior: width, shift, and pile-up at a bound.

Both are put on the scale of the prior's normal scores, where every prior is a standard normal.
Widths and distances then mean the same for all kinds, and are the usual ones for a Gaussian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from firnfleet.ensemble.design.dirichlet import Dirichlet
from firnfleet.ensemble.design.distributions import (
    Choice,
    Distribution,
    Integers,
    Normal,
    Uniform,
)
from firnfleet.ensemble.design.truncated import cut
from firnfleet.ensemble.design.vectors import CorrelatedNormal, element_of
from firnfleet.ensemble.model.variables import Array

FromNormal = Callable[[float], ArrayLike]
"""Maps a standard normal score to the prior's value at the same quantile, for each element."""

FRACTIONS = np.array([0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975])
"""Where the quantiles of a posterior are taken."""
FURTHEST = 30
"""The greatest distance from a prior's centre that is measured, in its standard deviations."""

_NEAR = np.linspace(-7, 7, 113)
_FEWEST_INTEGERS = 20
_DRAWS = 4000


class Placement(NamedTuple):
    """Where a posterior lies in its prior. Each is NaN where the posterior is undefined."""

    width: Array
    """The posterior's width over the prior's."""
    distance: Array
    """The shift of the median, in the prior's s.d.; 0 towards a side where the prior is bounded."""
    bound: Array
    """The bound of the prior against which the posterior piles up, or NaN."""


def marginal_of(prior: Distribution) -> FromNormal | None:
    """Return the prior of each element alone, or None for a choice, which has no width."""
    prior = element_of(prior)
    if isinstance(prior, CorrelatedNormal):
        return _correlated_marginals(prior)
    if isinstance(prior, Dirichlet):
        return prior.marginals
    if isinstance(prior, Integers) and len(prior.options) >= _FEWEST_INTEGERS:
        return Uniform(prior.options[0] - 0.5, prior.options[-1] + 0.5).from_normal
    return None if isinstance(prior, Choice) else prior.from_normal


def tabulate(prior: FromNormal, scores: Array, shape: tuple[int, ...]) -> Array:
    """Return the prior's values along (score, *shape)."""
    with np.errstate(over="ignore"):
        return np.array([np.broadcast_to(prior(score), shape) for score in scores.tolist()], float)


def place(quantiles: Array, prior: FromNormal) -> Placement:
    """Compare a posterior with its prior, given its quantiles at `FRACTIONS` along axis 0."""
    shape = quantiles.shape[1:]
    knots, table = _table_around(quantiles, prior)
    pairs = zip(quantiles.reshape(len(FRACTIONS), -1).T, table.T, strict=True)
    scores = np.transpose([np.interp(values, column, knots) for values, column in pairs])
    scores[:, table[0] == table[-1]] = np.nan  # a prior that fixes the value
    distance, bound = scores[3].copy(), np.full(scores.shape[1], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for sign in (1, -1):  # the upper end is the lower end of the mirror image
            end, outer, inner = table[np.searchsorted(knots, sign * np.array([-7, -4, -3]))]
            is_cut = _is_edge(end, outer, inner)
            against = is_cut & _is_piled_below(sign * scores[::sign])
            bound[against] = np.where(abs(end) < 1e-6 * abs(inner), 0, end)[against]
            distance[is_cut & (sign * distance < 0)] = 0
        return Placement(*(each.reshape(shape) for each in (_width(scores), distance, bound)))


def _table_around(quantiles: Array, prior: FromNormal) -> tuple[Array, Array]:
    """Return scores, and the prior's values along (score, element), as far out as the posterior.

    Some of SciPy's distributions are slow and inexact in the far tails, so those are left alone.
    """
    knots, table = _NEAR, tabulate(prior, _NEAR, quantiles.shape[1:])
    while knots[0] > -FURTHEST and np.any(quantiles[0] < table[0]):
        knots = np.insert(knots, 0, knots[0] - 1)
        table = np.concatenate([tabulate(prior, knots[:1], quantiles.shape[1:]), table])
    while knots[-1] < FURTHEST and np.any(quantiles[-1] > table[-1]):
        knots = np.append(knots, knots[-1] + 1)
        table = np.concatenate([table, tabulate(prior, knots[-1:], quantiles.shape[1:])])
    return knots, table.reshape(len(knots), -1)


def _width(scores: Array) -> Array:
    """Take the geometric mean, by probability, of the gaps between quantiles over the prior's.

    That is the ratio of the s.d. for a Gaussian, but small for narrow modes that lie far apart.
    """
    ratios = np.diff(scores, axis=0) / np.diff(scipy.special.ndtri(FRACTIONS))[:, None]
    return np.exp(np.average(np.log(ratios), axis=0, weights=np.diff(FRACTIONS)))


def _is_edge(end: Array, outer: Array, inner: Array) -> NDArray[np.bool_]:
    """Say whether a prior ends in an edge, not a tail, from its values at the scores 7, 4 and 3.

    At an edge the probability grows in step with the distance, so that the score 4 is
    Φ(−4)/Φ(−3) = 0.023 times as far from it as the score 3.
    """
    return np.isfinite(end) & (abs(outer - end) <= 0.05 * abs(inner - end))


def _is_piled_below(scores: Array) -> NDArray[np.bool_]:
    """Say whether the posterior leans to the lower end, and the likelihood stays high up to it.

    For a Gaussian likelihood, that is a peak within about one s.d. of the end, or beyond it.
    """
    _, q5, q16, median, q84, _, _ = scipy.special.ndtr(scores)
    return (median < 0.3) & (0.05 * (q84 - q16) >= 0.75 * 0.68 * q5)


def _correlated_marginals(prior: CorrelatedNormal) -> FromNormal:
    """Truncate each element's normal, and correct that by draws for the other elements' bounds."""
    sd = np.linalg.norm(prior.factor, axis=1)
    if not np.isfinite([prior.low, prior.high]).any():
        return lambda score: prior.mean + sd * score
    alone = [cut(Normal(*each), prior.low, prior.high) for each in zip(prior.mean, sd, strict=True)]
    knots = np.linspace(-2, 2, 5)
    draws = prior.quantile(np.random.default_rng(0).random((_DRAWS, *prior.shape)))
    shifts = [
        [element.to_normal(value) for value in np.quantile(column, scipy.special.ndtr(knots))]
        - knots
        for element, column in zip(alone, draws.T, strict=True)
    ]
    return lambda score: [
        element.from_normal(score + np.interp(score, knots, shift))
        for element, shift in zip(alone, shifts, strict=True)
    ]
