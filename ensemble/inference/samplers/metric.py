"""Learning the metric of a Hamiltonian chain from its draws and their gradients.

In the space that the present metric whitens, let C be the scatter of a window's draws and G that
of their gradients. The covariance Σ with Σ G Σ = C brings the density closest to a standard
normal in Fisher divergence, as in nutpie. For a Gaussian it is exact in every direction that the
draws span, however badly they mix. Where the metric is already right, C = G and nothing changes,
so a window with fewer draws than dimensions adds no noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from firnfleet.ensemble.model.variables import Array

SHORTEST_WINDOW = 10
GROWTH = 1.5
SETTLING = 0.2
"""The fraction of warm-up, at its end, in which only the step size changes."""


@dataclass(frozen=True)
class Metric:
    """The Cholesky factor of a covariance, and the draws and gradients gathered for the next.

    No `factor` means the identity, which costs no matrix product and no storage.
    """

    factor: Array | None
    window_positions: Array
    window_forces: Array


def window(index: int, warmup: int) -> range | None:
    """Return the steps of the window that holds step `index`, or None once the metric is final."""
    last = warmup - max(round(SETTLING * warmup), SHORTEST_WINDOW)
    if index >= last or last < SHORTEST_WINDOW:
        return None
    start, length = 0, SHORTEST_WINDOW
    while start + length * (1 + GROWTH) <= last:
        if index < start + length:
            return range(start, start + length)
        start, length = start + length, round(length * GROWTH)
    return range(start, last)


def improved_factor(factor: Array | None, positions: Array, forces: Array) -> Array:
    """Return a better lower triangular factor L of the covariance L Lᵀ.

    `positions` and `forces` have a row a draw; `forces` are gradients whitened by `factor`.
    """
    draws = positions - positions.mean(axis=0)
    if factor is not None:
        draws = solve_triangular(factor, draws.T, lower=True).T
    forces = forces - forces.mean(axis=0)
    scales = _scales(draws, forces)
    correction = scales[:, None] * _correlations(draws / scales, forces * scales)
    return np.ascontiguousarray(correction if factor is None else factor @ correction)


def _scales(draws: Array, forces: Array) -> Array:
    """Solve Σ G Σ = C for each coordinate alone. One that shows no spread keeps its scale."""
    with np.errstate(all="ignore"):
        scales = np.sqrt(draws.std(axis=0) / forces.std(axis=0))
    return np.where((scales > 1e-10) & (scales < 1e10), scales, 1.0)


def _correlations(draws: Array, forces: Array) -> Array:
    """Return the triangular factor of Σ, which is the identity outside the span of the window."""
    count, size = draws.shape
    pseudo_draws = 5.0 * min(1.0, size / count) ** 2
    basis = np.linalg.qr(np.vstack([draws, forces]).T).Q
    prior = np.sqrt(pseudo_draws) * np.eye(basis.shape[1])
    # Square roots throughout: C and G themselves may be too ill-conditioned to form.
    draws_root = _upper_root(np.vstack([draws @ basis, prior]))
    forces_root = _upper_root(np.vstack([forces @ basis, prior]))
    directions, values, _ = np.linalg.svd(draws_root @ forces_root.T)
    root = draws_root.T @ directions / np.sqrt(values)
    whole = np.eye(size) + basis @ (root - np.eye(len(root))) @ basis.T
    return _upper_root(whole.T).T


def _upper_root(rows: Array) -> Array:
    """Return the upper triangular R with Rᵀ R equal to the scatter of `rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
