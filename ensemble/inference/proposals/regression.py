"""Fitting a transport to points at which the log density is known.

Moments need many independent draws. The values of the density say far more: if
log p − log q is the same at a few more points than q has coefficients, q is p.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from firnfleet.ensemble.inference.proposals.transport import Transport, free_coefficients, monomials
from firnfleet.ensemble.model.variables import Array

_MOST_COEFFICIENTS, _MOST_DRIVERS = 600, 3
CLOSE_ENOUGH = 0.3
"""The scatter of log p − log q at which a fit needs no improving."""
_ITERATIONS = 8


class Points(NamedTuple):
    """Positions, their log densities, and their weights as draws: zero for a rejected one."""

    positions: Array
    log_density: Array
    weights: Array

    def take(self, rows: NDArray[Any]) -> "Points":
        return Points(*(column[rows] for column in self))


def moments(points: Points, guess: Array) -> Transport:
    """Return the Gaussian of the draws. Where they are few, `guess` at its factor fills in."""
    weights = points.weights / points.weights.sum()
    centre = weights @ points.positions
    whitened = np.linalg.solve(guess, (points.positions - centre).T).T
    scatter = (whitened.T * weights) @ whitened
    size = len(centre)
    doubt = min(0.5, 0.1 * size * (weights @ weights))
    level = max(np.trace(scatter) / size, 1e-6)
    scatter = (1 - doubt) * scatter + doubt * level * np.eye(size)
    return Transport(centre, guess @ np.linalg.cholesky(scatter))


def transports(points: Points, gaussian: Transport) -> Iterator[Transport]:
    """Yield fits with more and more drivers, while these help and there are enough points."""
    order: list[int] = []
    size, before = len(gaussian.centre), np.inf
    for drivers in range(min(_MOST_DRIVERS, size - 1) + 1):
        if size > 32 or _count(size, drivers) > min(_MOST_COEFFICIENTS, len(points.weights) / 1.5):
            return
        if drivers:
            order.append(_next_driver(points, gaussian, order))
            yield (start := _from_draws(points, gaussian, order))
        fitted, scatter = refined(start if drivers else gaussian, points)
        yield fitted
        if scatter < CLOSE_ENOUGH / 2 or (drivers > 1 and scatter > 0.9 * before):
            return
        before = scatter


def refined(start: Transport, points: Points) -> tuple[Transport, float]:
    """Minimise the scatter of log p − log q by Levenberg-Marquardt, and return the fit and that."""
    free_shift, free_stretch = free_coefficients(len(start.centre), start.drivers)
    if not start.drivers:
        start = replace(
            start, shift=np.zeros(free_shift.shape), stretch=np.zeros(free_stretch.shape)
        )
    whitened = start.whiten(points.positions)
    terms = monomials(whitened, start.drivers).T.copy()
    inputs = np.vstack([whitened.T, np.ones(len(whitened))])
    (row, column, term), (stretch_row, stretch_term) = free_shift.nonzero(), free_stretch.nonzero()
    regressors = inputs[column] * terms[term]

    def misfit(transport: Transport) -> tuple[Array, Array, Array]:
        scores, log_stretch = transport.normalise(whitened)
        errors = points.log_density + (scores**2 / 2 - log_stretch).sum(axis=1)
        return errors - np.median(errors), scores, log_stretch

    best, damping = start, 1.0
    errors, scores, log_stretch = misfit(best)
    for _ in range(_ITERATIONS):
        width = max(1.0, 2 * 1.48 * float(np.median(np.abs(errors))))  # twice a robust s.d.
        # The loss is Cauchy's, so that outliers count for little.
        loss, root = np.log1p((errors / width) ** 2).mean(), 1 / np.hypot(1, errors / width)
        by_shift = (scores * np.exp(log_stretch)).T[row] * regressors
        by_stretch = (1 - scores**2).T[stretch_row] * terms[stretch_term]
        jacobian = np.vstack([by_shift, by_stretch, inputs[-1]]) * root
        normal, gradient = jacobian @ jacobian.T, jacobian @ (root * errors)
        for _ in range(5):
            change = _ridge(normal, gradient, damping)
            trial = replace(best, shift=best.shift.copy(), stretch=best.stretch.copy())
            trial.shift[free_shift] += change[: len(row)]
            trial.stretch[free_stretch] += change[len(row) : -1]
            found = misfit(trial)
            if (new_loss := np.log1p((found[0] / width) ** 2).mean()) < loss:
                best, (errors, scores, log_stretch) = trial, found
                damping = max(damping / 5, 0.2)
                break
            damping *= 10
        if not new_loss < 0.97 * loss or new_loss < 1e-3:
            break
    scatter = float(np.minimum(np.abs(errors), 5).mean() * 1.25)
    return best if best.drivers else _folded(best), scatter


def _folded(linear: Transport) -> Transport:
    """Put a constant shift and stretch into the centre and the factor."""
    factor = linear.factor @ np.linalg.inv(np.eye(len(linear.centre)) - linear.shift[:, :-1, 0])
    centre = linear.centre + factor @ linear.shift[:, -1, 0]
    return Transport(centre, factor * np.exp(-linear.stretch[:, 0].clip(-12, 12)))


def _next_driver(points: Points, gaussian: Transport, order: list[int]) -> int:
    """Return the next driver: the one that leaves log p most nearly quadratic in the rest."""
    whitened = gaussian.whiten(points.positions)
    inputs = np.column_stack([whitened, np.ones(len(whitened))])
    first, second = np.triu_indices(inputs.shape[1])
    products = inputs[:, first] * inputs[:, second]
    scores = (points.positions - gaussian.centre) / np.linalg.norm(gaussian.factor, axis=1)
    values = points.log_density - np.median(points.log_density)
    root = 1 / np.hypot(1, np.minimum(values, 0) / (2 + len(gaussian.centre) ** 0.5))
    products, values = products * root[:, None], values * root
    known = np.hstack([products, *(products * scores[:, [driver]] for driver in order)])
    basis = np.linalg.qr(known).Q
    values = values - basis @ (basis.T @ values)

    def explained(driver: int) -> float:
        more = products * scores[:, [driver]]
        shared, gradient = basis.T @ more, more.T @ values
        return float(gradient @ _ridge(more.T @ more - shared.T @ shared, gradient, 1.0))

    return max((each for each in range(scores.shape[1]) if each not in order), key=explained)


def _from_draws(points: Points, gaussian: Transport, order: list[int]) -> Transport:
    """Fit each row of a transport with these drivers to the draws, by least squares."""
    size, drivers = len(gaussian.centre), len(order)
    rows = [*order, *(each for each in range(size) if each not in order)]
    factor = np.empty((size, size))
    factor[rows] = np.linalg.qr(gaussian.factor[rows].T).R.T
    free_shift, free_stretch = free_coefficients(size, drivers)
    blank = np.zeros(free_shift.shape), np.zeros(free_stretch.shape)
    fit = Transport(gaussian.centre, factor, drivers, *blank)
    points = points.take(points.weights > 0)
    whitened, weights = fit.whiten(points.positions), points.weights / points.weights.sum()
    terms = monomials(whitened, drivers)
    inputs = np.column_stack([whitened, np.ones(len(whitened))])

    def regress(design: Array, values: Array) -> Array:
        weighted = design.T * weights
        return _ridge(weighted @ design, weighted @ values, 5 * weights @ weights)

    for row in range(size):
        column, term = free_shift[row].nonzero()
        design = inputs[:, column] * terms[:, term]
        fit.shift[row, column, term] = coefficients = regress(design, whitened[:, row])
        squares = (whitened[:, row] - design @ coefficients) ** 2 + 1e-12
        fit.stretch[row, 0] = -np.log(weights @ squares) / 2
        design = terms[:, free_stretch[row]]
        for _ in range(3):  # Fisher scoring
            surplus = squares * np.exp(2 * terms @ fit.stretch[row]) - 1
            fit.stretch[row, free_stretch[row]] -= regress(design, np.minimum(surplus, 10)) / 2
    return fit


def _ridge(normal: Array, gradient: Array, damping: float) -> Array:
    diagonal = np.diag(damping + 1e-9 * np.abs(np.diag(normal)))
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal + diagonal), gradient)


def _count(size: int, drivers: int) -> int:
    return sum(int(free.sum()) for free in free_coefficients(size, drivers))
