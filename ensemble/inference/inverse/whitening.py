"""Changes of variable that turn a Gaussian of precision UᵀU into a standard normal: z = U x."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtbmv, dtbsv
from scipy.linalg.lapack import dpbtrf

from firnfleet.ensemble.model.variables import Array


class Whitening(Protocol):
    """The products with the upper triangular U that a sampler or a search needs."""

    def unwhiten(self, white: Array) -> Array:
        """Return U⁻¹ z, which for a standard normal z has the precision UᵀU."""

    def whiten_gradient(self, gradient: Array) -> Array:
        """Return U⁻ᵀ g: a gradient with respect to x as one with respect to z."""

    def whiten(self, values: Array) -> Array:
        """Return U x."""

    def log_determinant(self) -> float:
        """Return ln |U|."""


@dataclass(frozen=True)
class DenseWhitening:
    """For any precision. A product costs the square of the number of unknowns."""

    inverse_factor: Array

    @classmethod
    def from_precision(cls, precision: Array) -> Self:
        return cls(np.linalg.inv(np.linalg.cholesky(precision).T))

    def unwhiten(self, white: Array) -> Array:
        return self.inverse_factor @ white

    def whiten_gradient(self, gradient: Array) -> Array:
        return gradient @ self.inverse_factor

    def whiten(self, values: Array) -> Array:
        return solve_triangular(self.inverse_factor, values)

    def log_determinant(self) -> float:
        return -float(np.log(np.diag(self.inverse_factor)).sum())


@dataclass(frozen=True)
class BandedWhitening:
    """For a precision that is banded but for its last few rows and columns.

    Here U = [[band, border], [0, corner]], and a product costs in proportion to the unknowns.
    """

    band: Array
    border: Array
    corner: DenseWhitening

    @classmethod
    def from_precision(cls, band: Array, border: Array, corner: Array) -> Self:
        """Factor [[A, border], [borderᵀ, corner]]. `band` is A's upper band, in LAPACK's layout.

        If that is in Fortran's order, it is overwritten.
        """
        factor, failed = dpbtrf(band, overwrite_ab=True)
        if failed or not np.isfinite(factor[-1]).all():
            raise np.linalg.LinAlgError("the precision is not finite and positive definite")
        border = border.copy()
        for column in border.T:
            column[:] = dtbsv(len(factor) - 1, factor, column, trans=1)
        return cls(factor, border, DenseWhitening.from_precision(corner - border.T @ border))

    def whiten(self, values: Array) -> Array:
        first, last = values[: len(self.border)], values[len(self.border) :]
        first = dtbmv(len(self.band) - 1, self.band, first) + self.border @ last
        return np.concatenate([first, self.corner.whiten(last)])

    def log_determinant(self) -> float:
        return float(np.log(self.band[-1]).sum()) + self.corner.log_determinant()

    def unwhiten(self, white: Array) -> Array:
        count = len(self.border)
        last = self.corner.unwhiten(white[count:])
        first = dtbsv(len(self.band) - 1, self.band, white[:count] - self.border @ last)
        return np.concatenate([first, last])

    def whiten_gradient(self, gradient: Array) -> Array:
        count = len(self.border)
        first = dtbsv(len(self.band) - 1, self.band, gradient[:count], trans=1)
        last = self.corner.whiten_gradient(gradient[count:] - first @ self.border)
        return np.concatenate([first, last])
