"""Gaussians, built from square roots so that precise data cannot make one singular."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.model.variables import Array

_NARROWEST = 1e-13  # in s.d. of the prior: a little above the rounding of a normal score


@dataclass(frozen=True)
class Gaussian:
    """The density of centre + factor·u, where u is standard normal and the factor triangular."""

    centre: Array
    factor: Array

    @classmethod
    def spanning(cls, centre: Array, rows: Array) -> Self:
        """Return the Gaussian whose covariance is rowsᵀ·rows."""
        floor = _NARROWEST * max(1.0, np.abs(rows).max()) * np.eye(len(centre))
        upper = np.asarray(np.linalg.qr(np.vstack([rows, floor]), mode="r"))
        return cls(centre, np.ascontiguousarray(upper.T * np.sign(np.diag(upper))))

    @classmethod
    def fitted(cls, points: Array) -> Self:
        """Return the Gaussian with the mean and covariance of the points."""
        centre = points.mean(axis=0)
        return cls.spanning(centre, (points - centre) / np.sqrt(len(points)))

    @cached_property
    def transport(self) -> Transport:
        return Transport(self.centre, self.factor)

    @cached_property
    def inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.factor), float)

    def whiten(self, points: Array) -> Array:
        return (points - self.centre) @ self.inverse.T

    def radii(self, points: Array) -> Array:
        """Return the Mahalanobis distances of points from the centre."""
        return np.linalg.norm(self.whiten(points), axis=1)

    def draw(self, count: int, rng: np.random.Generator, widening: float = 1.0) -> Array:
        normal = rng.standard_normal((count, len(self.centre)))
        return self.centre + widening * normal @ self.factor.T

    def widened(self) -> "Gaussian":
        """Return a Gaussian three times as wide, but less so where it would outgrow the prior."""
        axes, widths, _ = np.linalg.svd(self.factor)
        widths = np.minimum(3 * widths, np.sqrt(2) * np.maximum(widths, 1))
        return self.spanning(self.centre, (axes * widths).T)


class Linearised:
    """The posterior if the residuals were r + J·s, at a step s from the point z.

    Its precision is I + JᵀJ, whose eigenvectors are the rows of `axes`. The `pull` is minus the
    gradient of the cost along those, −(z + Jᵀr).
    """

    def __init__(self, point: Array, residuals: Array, jacobian: Array) -> None:
        missing = max(0, len(point) - len(residuals))
        padded = np.pad(jacobian, ((0, missing), (0, 0)))
        left, slopes, self.axes = np.linalg.svd(padded, full_matrices=False)
        self.point, self.precisions = point, 1 + slopes**2
        self.pull = -self.axes @ point - slopes * (residuals @ left[: len(residuals)])

    @property
    def promise(self) -> float:
        """The fall in cost that a whole Gauss-Newton step would bring."""
        return float(self.pull @ (self.pull / self.precisions) / 2)

    def step(self, radius: float = np.inf) -> Array:
        """Return the Levenberg-Marquardt step with the least damping that keeps within a radius."""
        enough = np.linalg.norm(self.pull) / radius
        dampings = np.append(enough * 0.8 ** np.arange(400), 0)
        steps = self.pull / (self.precisions + dampings[:, None])
        within = (np.linalg.norm(steps, axis=1) <= radius).sum()
        return steps[max(within, 1) - 1] @ self.axes

    def gaussian(self, centre: Array) -> Gaussian:
        return Gaussian.spanning(centre, self.axes / np.sqrt(self.precisions)[:, None])
