"""An emulator of the residuals: a plane plus kernel ridge regression.

    r(z) ≈ b + B·z + Σᵢ αᵢ exp(−|M·(z − zᵢ)|² / 2)

The plane is not penalised, so a linear model is emulated exactly. The metric M and the ridge are
those with the least leave-one-out error, which has a closed form: αᵢ / Gᵢᵢ, where α = G·r.
The metrics tried are the region's, the prior's, and those that follow the directions in which the
best fit so far bends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import Calls, Indices, squares
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian, Linearised
from firnfleet.ensemble.model.variables import Array

_LENGTHS = (1.0, 3.0)  # of the kernel, in radii of the region
_REFINEMENTS, _REFINED_LENGTHS = 2, (0.5, 1.5)
_CALLS_TO_REFINE = 15  # for each unknown; with fewer, a refined metric is overfitted
_BENT_OUTPUTS = 6  # the leading directions of the residuals by which a metric is refined
_RIDGES = 10.0 ** np.arange(-11, 3)  # over the kernel's largest eigenvalue
_NEAR_THE_TOP = 20.0  # nats below the typical draw, at which a call's squared error counts half
_NEGLIGIBLE = 1e-4  # the mean square of the residuals in the directions that are left out
_SPARE_DIRECTIONS = 60  # kept at most, beyond two for each unknown
_BLOCK = 128  # rows of a kernel matrix that stay in the processor's cache
_PROBES, _PROBE_STEP = 200, 0.1  # for a linearisation: draws, and the step of its differences


@dataclass(frozen=True)
class Emulator:
    """Predicts the residuals in their leading directions, shrunk by the emulator's own error.

    That error counts as noise in the data: a direction with error e shrinks by 1 / √(1 + e²).
    """

    region: Gaussian
    metric: Array
    knots: Array
    coefficients: Array
    plane: Array

    def residuals(self, points: Array) -> Array:
        predicted = _terms(self.region, points) @ self.plane
        scaled = (points - self.region.centre) @ self.metric
        for rows in _blocks(len(points)):
            predicted[rows] += _kernel(scaled[rows], self.knots) @ self.coefficients
        return predicted

    def misfit_gradient(self, points: Array) -> Array:
        """Return the gradient of |r|² / 2."""
        residuals = _terms(self.region, points) @ self.plane
        scaled = (points - self.region.centre) @ self.metric
        bent = np.empty_like(scaled)
        for rows in _blocks(len(points)):
            kernel = _kernel(scaled[rows], self.knots)
            residuals[rows] += kernel @ self.coefficients
            kernel *= residuals[rows] @ self.coefficients.T
            bent[rows] = kernel @ self.knots - kernel.sum(axis=1, keepdims=True) * scaled[rows]
        return residuals @ self.plane[1:].T @ self.region.inverse + bent @ self.metric.T


@dataclass(frozen=True)
class Posterior:
    """The log density −(|z − (1 − power)·c|² + power·|r|²) / 2, with c the region's centre.

    A power below 1 widens the posterior. The shift keeps it from sliding towards the prior.
    """

    emulator: Emulator
    power: float

    def log_density(self, points: Array) -> Array:
        misfits = squares(self.emulator.residuals(points))
        return -(squares(self._shifted(points)) + self.power * misfits) / 2

    def gradient(self, points: Array) -> Array:
        return -self._shifted(points) - self.power * self.emulator.misfit_gradient(points)

    def linearised(self, rng: np.random.Generator) -> Gaussian:
        """Return the density if the emulator were a plane through its mean over the region."""
        region, residuals, root = self.emulator.region, self.emulator.residuals, self.power**0.5
        centre, steps = region.centre, _PROBE_STEP * region.factor.T
        probes = region.draw(_PROBES, rng)
        mean = residuals(np.vstack([probes, 2 * centre - probes])).mean(axis=0)
        changes = (residuals(centre + steps) - residuals(centre - steps)) / 2
        jacobian = np.linalg.solve(steps, changes).T
        linear = Linearised(self._shifted(centre), root * mean, root * jacobian)
        return linear.gaussian(centre + linear.step())

    def _shifted(self, points: Array) -> Array:
        return points - (1 - self.power) * self.emulator.region.centre


class _Fit(NamedTuple):
    """The weighted regression under one metric, with its leave-one-out errors."""

    metric: Array
    coefficients: Array
    fitted: Array
    errors: Array


def fit_emulator(calls: Calls, region: Gaussian, most: int) -> Emulator:
    """Fit an emulator to at most `most` calls in and about a region."""
    chosen, size = _training_calls(calls, region, most), len(region.centre)
    points, costs = calls.points[chosen], calls.costs[chosen]
    weights = (1 + np.maximum(costs - costs.min() - size, 0) / _NEAR_THE_TOP)[:, None] ** -0.5
    targets = _leading(weights * calls.residuals[chosen], 2 * size + _SPARE_DIRECTIONS)
    terms = weights * _terms(region, points)
    free = np.linalg.qr(terms, mode="complete")[0][:, size + 1 :]  # what no plane can fit
    shaped = region.inverse.T
    plain = np.eye(size) / np.linalg.norm(region.factor, 2)
    metrics = [shape / (length * size**0.5) for shape in (shaped, plain) for length in _LENGTHS]
    offsets = points - region.centre
    fits: list[_Fit] = []
    for refinement in range(1 + _REFINEMENTS * (len(points) >= _CALLS_TO_REFINE * size)):
        if refinement:
            bends = _bends(fits[0], offsets, weights, region)
            metrics = [bends / length for length in _REFINED_LENGTHS]
        fits += [_regress(metric, offsets, weights, targets, free) for metric in metrics]
        fits.sort(key=lambda fit: _mean_length(fit.errors))
    best = fits[0]
    plane = np.linalg.lstsq(terms, targets - best.fitted, rcond=None)[0]
    _, errors, directions = np.linalg.svd(best.errors / len(points) ** 0.5, full_matrices=False)
    shrink = directions.T / np.sqrt(1 + errors**2)
    coefficients = weights * best.coefficients @ shrink
    return Emulator(region, best.metric, offsets @ best.metric, coefficients, plane @ shrink)


def _training_calls(calls: Calls, region: Gaussian, most: int) -> Indices:
    """Return the latest calls near the region, or else the nearest that can fix a plane."""
    finished, size = calls.finished(), len(region.centre)
    radii = region.radii(calls.points[finished])
    enough = np.sort(radii)[: 2 * size + 10][-1]
    return finished[radii <= max(1.5 * size**0.5 + 5, enough)][-most:]


def _leading(residuals: Array, most: int) -> Array:
    """Return the residuals along their leading principal directions, taken about zero."""
    if residuals.shape[1] > len(residuals):
        residuals = np.asarray(np.linalg.qr(residuals.T, mode="r")).T
    left, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    remainders = np.cumsum(lengths[::-1] ** 2) / len(residuals)
    kept = np.clip((remainders > _NEGLIGIBLE).sum(), 1, most)
    return left[:, :kept] * lengths[:kept]


def _regress(metric: Array, offsets: Array, weights: Array, targets: Array, free: Array) -> _Fit:
    """Return the fit with the best ridge. One eigendecomposition serves every ridge."""
    knots = offsets @ metric
    kernel = weights * _kernel(knots, knots) * weights.T
    eigenvalues, eigenvectors = np.linalg.eigh(free.T @ kernel @ free)
    basis = free @ eigenvectors
    projected, leverages = basis.T @ targets, basis**2

    def solved(ridge: float) -> tuple[Array, Array]:
        gains = 1 / (np.maximum(eigenvalues, 0) + ridge)
        coefficients = basis @ (gains[:, None] * projected)
        return coefficients, coefficients / np.maximum(leverages @ gains, 1e-30)[:, None]

    solutions = map(solved, _RIDGES * max(eigenvalues[-1], 1e-4))
    coefficients, errors = min(solutions, key=lambda each: _mean_length(each[1]))
    return _Fit(metric, coefficients, kernel @ coefficients, errors)


def _bends(fit: _Fit, offsets: Array, weights: Array, region: Gaussian) -> Array:
    """Return a metric along which the fit's gradient varies, scaled to the region's radius.

    It is the root of the gradients' covariance over the calls, so it ignores what a plane can fit.
    """
    knots, shares = offsets @ fit.metric, weights**2 / (weights**2).sum()
    kernel = _kernel(knots, knots)
    outputs = np.linalg.svd(fit.fitted, full_matrices=False)[2][:_BENT_OUTPUTS]
    rows = []
    for coefficients in outputs @ (weights * fit.coefficients).T:
        terms = kernel * coefficients
        gradients = (terms @ knots - terms.sum(axis=1, keepdims=True) * knots) @ fit.metric.T
        rows.append(np.sqrt(shares) * (gradients - shares.T @ gradients))
    metric = np.asarray(np.linalg.qr(np.vstack(rows), mode="r")).T
    radius = np.linalg.norm(region.factor.T @ metric)
    return metric / radius if radius > 0 else fit.metric


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _terms(region: Gaussian, points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), region.whiten(points)])


def _kernel(points: Array, knots: Array) -> Array:
    exponents = points @ knots.T
    exponents -= squares(points)[:, None] / 2
    exponents -= squares(knots) / 2
    return np.exp(np.clip(exponents, -100, 0, out=exponents), out=exponents)


def _mean_length(rows: Array) -> float:
    return float(np.sqrt(squares(rows)).mean())
