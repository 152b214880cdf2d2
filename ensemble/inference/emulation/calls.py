"""The calls of a model so far, their costs, and importance weights."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array

Indices = NDArray[np.intp]

_LARGEST_RESIDUAL = 1e60  # beyond it, the squares of slopes might overflow


@dataclass(frozen=True)
class Calls:
    """Rows of normal scores z and whitened residuals r, with costs (z·z + r·r) / 2.

    A cost is minus the log posterior. That of a failed call is infinite.
    """

    points: Array
    residuals: Array
    costs: Array

    @classmethod
    def of(cls, points: Array, residuals: Array) -> Self:
        points, residuals = (np.ascontiguousarray(each, float) for each in (points, residuals))
        usable = (np.abs(residuals) < _LARGEST_RESIDUAL).all(axis=1)
        costs = (squares(points) + squares(residuals)) / 2
        return cls(points, residuals, np.where(usable, costs, np.inf))

    def __len__(self) -> int:
        return len(self.costs)

    def finished(self, start: int = 0, stop: int | None = None) -> Indices:
        """Return the calls of a range that did not fail."""
        return start + np.flatnonzero(np.isfinite(self.costs[start:stop]))


def squares(rows: Array) -> Array:
    """Return the sum of squares along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def effective_size(log_weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / squares(weights))


def resample(log_weights: Array, rng: np.random.Generator) -> Indices:
    """Return as many indices as there are weights, by systematic resampling."""
    edges, count = np.exp(log_weights - log_weights.max()).cumsum(), len(log_weights)
    return np.searchsorted(edges / edges[-1], (np.arange(1, count + 1) - rng.random()) / count)
