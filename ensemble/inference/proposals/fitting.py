"""Refitting a mixture: candidate fits are made to some points, and compared on held-out ones."""

from contextlib import suppress

import numpy as np

from firnfleet.ensemble.inference.proposals.mixture import Mixture
from firnfleet.ensemble.inference.proposals.regression import Points, moments, refined, transports
from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.model.variables import Array

MOST_MODES = 8
_MOST_POINTS = 1600
_EMPTY = 1e-3  # the share of the draws below which a mode counts as having none
_EVEN_SHARE = 0.2  # of the weight, so that no mode goes unproposed
_MOST_LOSS = 1.5  # in the mean of log q over the draws of a mode that is joined to others
_WORTH_A_MODE = 0.2  # in the mean of log q


def improved(
    mixture: Mixture,
    points: Points,
    rng: np.random.Generator,
    *,
    keep_empty: bool,
    lagging: bool = False,
) -> Mixture:
    """Refit each mode to its own points, which are in an order that keeps related ones together.

    With `keep_empty`, a mode that has next to no draws stays as it is. If the draws are `lagging`
    behind their target, a fit is judged mostly by the log densities, which tell where that is.
    """
    most_variance = np.inf if lagging else 1.0
    with np.errstate(all="ignore"):
        owners = _shares(mixture, points).argmax(axis=1)
        masses = np.bincount(owners, points.weights, len(mixture.modes)) / points.weights.sum()
        modes: list[Transport] = []
        for place in np.flatnonzero(visited := masses > _EMPTY):
            room = len(modes) + len(mixture.modes) - place < MOST_MODES - (~visited[:place]).sum()
            own = points.take(owners == place)
            modes += _best_fit(mixture.modes[place], own, rng if room else None, most_variance)
        if visited.sum() > 1:  # they may be stretches of one ridge
            whole = _best_fit(mixture.modes[masses.argmax()], points, None, most_variance)
            one, several = (_weighted(each, points) for each in (whole, modes))
            loss = several.locate(points.positions).log_density
            loss -= one.locate(points.positions).log_density
            losses = np.bincount(owners, points.weights * loss, len(masses)) / points.weights.sum()
            # A mode with few draws hardly shows in the total, but must not be lost.
            if losses.sum() < _WORTH_A_MODE and (losses < _MOST_LOSS * masses)[visited].all():
                modes = whole
        if keep_empty:
            modes += [mixture.modes[place] for place in np.flatnonzero(~visited)]
        return _weighted(modes, points)


def _weighted(modes: list[Transport], points: Points) -> Mixture:
    masses = points.weights @ _shares(Mixture(modes), points) / points.weights.sum()
    return Mixture(modes, (1 - _EVEN_SHARE) * masses + _EVEN_SHARE / len(modes))


def _train_and_test(points: Points) -> tuple[Points, Points]:
    """Return the points to fit, and the held-out draws on which fits are compared."""
    held_out = np.arange(len(points.weights)) * 8 // len(points.weights) % 4 == 3
    return points.take(~held_out), points.take(held_out & (points.weights > 0))


def _score(test: Points, most_variance: float, mixture: Mixture) -> float:
    """Return the mean of log q, less the variance of log p/q, which tells close fits apart."""
    if not test.weights.size:
        return -np.inf
    fitted = mixture.locate(test.positions).log_density
    errors, shares = test.log_density - fitted, test.weights / test.weights.sum()
    variance = shares @ (errors - shares @ errors) ** 2
    return float(np.nan_to_num(shares @ fitted - min(variance, most_variance), nan=-np.inf))


def _best_fit(
    old: Transport, points: Points, rng: np.random.Generator | None, most_variance: float
) -> list[Transport]:
    """Return the best of the old fit, some new ones and, given `rng`, a pair of Gaussians."""
    drawn = points.log_density[points.weights > 1e-3 * points.weights.max()]
    points = points.take((points.log_density > drawn.min() - 3) | (points.weights > 0))
    training, test = _train_and_test(points)
    if not (_is_enough(training) and test.weights.size):
        return [old]

    def score(mode: Transport) -> float:
        return _score(test, most_variance, Mixture([mode]))

    best = old
    with suppress(np.linalg.LinAlgError, ValueError):  # the points are degenerate, or overflow
        gaussian = moments(training, old.factor)
        best = max(old, gaussian, key=score)
        candidates = list(transports(_thinned(training), gaussian))
        if candidates and old.drivers:
            candidates.append(refined(old, _thinned(training))[0])
        best = max([best, *candidates], key=score)
        pair = rng and _two_gaussians(training, gaussian, rng)
        if pair and _score(test, most_variance, pair) > score(best) + _WORTH_A_MODE:
            return pair.modes
        if best is gaussian:
            best = moments(points, old.factor)
    return [best]


def _two_gaussians(points: Points, whole: Transport, rng: np.random.Generator) -> Mixture | None:
    """Fit two Gaussians by expectation-maximisation, from two draws that lie far apart."""
    points = _thinned(points.take(points.weights > 0))
    scaled = points.positions / np.linalg.norm(whole.factor, axis=1)
    first = rng.choice(len(scaled), p=points.weights / points.weights.sum())
    distances = ((scaled - scaled[first]) ** 2).sum(axis=1)
    odds = points.weights * distances**2
    second = rng.choice(len(scaled), p=odds / odds.sum())
    nearer = ((scaled - scaled[second]) ** 2).sum(axis=1) < distances
    shares = np.column_stack([~nearer, nearer]).astype(float)
    for _ in range(8):
        halves = [points._replace(weights=points.weights * share) for share in shares.T]
        if not all(map(_is_enough, halves)):
            return None
        masses = points.weights @ shares
        pair = Mixture([moments(half, whole.factor) for half in halves], masses / masses.sum())
        shares = _shares(pair, points)
    return pair


def _shares(mixture: Mixture, points: Points) -> Array:
    """Return how much of each point belongs to each mode."""
    shares = np.nan_to_num(mixture.locate(points.positions).shares)
    return shares.reshape(len(shares), -1, 2).sum(axis=2)


def _is_enough(points: Points) -> bool:
    """Say whether the effective number of draws is enough to fit a Gaussian."""
    total, squares = points.weights.sum(), points.weights @ points.weights
    return bool(squares > 0 and total**2 / squares >= 5 + points.positions.shape[1])


def _thinned(points: Points) -> Points:
    count = len(points.weights)
    kept = min(count, _MOST_POINTS)
    return points.take(np.arange(kept) * count // kept)
