"""A triangular transport map, which takes one curved mode of a density to the standard normal.

With u the whitened position, whose first few elements h are the *drivers*, the map is

    rᵢ = exp(sᵢ(h)) (uᵢ − mᵢ(h) − Σⱼ bᵢⱼ(h) uⱼ),  j < i,

for polynomials m (cubic, or of degree 6 in few dimensions), s (quadratic) and b (linear). A
driver's own row sees only the drivers before it, so the map is triangular and has an inverse
whatever its coefficients. Given the drivers the density is Gaussian, as in a banana, a funnel and
most hierarchical models. Positions are rows.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array

_REACH = 4.0  # standard deviations of a driver, beyond which the polynomials stay level
_MOST_STRETCH = 12.0  # in the logarithm
_FEW, _HIGH_DEGREE = 8, 6  # of m, for so few parameters and at most two drivers


@dataclass(frozen=True, eq=False)
class Transport:
    """The position is `centre` + `factor` u. With no drivers, r is u.

    Along their last axes, `shift` holds the coefficients of b and, in its last column, of m, and
    `stretch` those of s.
    """

    centre: Array
    factor: Array
    drivers: int = 0
    shift: Array = field(default_factory=lambda: np.empty(0))
    stretch: Array = field(default_factory=lambda: np.empty(0))

    def whiten(self, positions: Array) -> Array:
        return (positions - self.centre) @ self._inverse

    def forward(self, positions: Array) -> tuple[Array, Any]:
        """Return r, and the logarithm of the map's Jacobian determinant."""
        whitened = self.whiten(positions)
        if not self.drivers:
            return whitened, -self._log_volume
        normal, log_stretch = self.normalise(whitened)
        return normal, log_stretch.sum(axis=1) - self._log_volume

    def normalise(self, whitened: Array) -> tuple[Array, Array]:
        """Return r and s."""
        slopes, means, log_stretch = self._coefficients(whitened)
        expected = means + (slopes @ whitened[..., None])[..., 0]
        return np.exp(log_stretch) * (whitened - expected), log_stretch

    def backward(self, normal: Array) -> Array:
        """Undo `forward`."""
        whitened = normal
        if self.drivers:
            for _ in range(self.drivers + 1):  # each pass settles one more driver
                slopes, means, log_stretch = self._coefficients(whitened)
                whitened = normal * np.exp(-log_stretch) + means
            system = np.eye(len(self.centre)) - slopes
            whitened = np.asarray(np.linalg.solve(system, whitened[..., None]), float)[..., 0]
        return self.centre + whitened @ self.factor.T

    def widened(self, by: float) -> "Transport":
        """Return the map whose r is smaller `by` a factor."""
        if not self.drivers:
            return Transport(self.centre, by * self.factor)
        stretch = self.stretch.copy()
        stretch[:, 0] -= np.log(by)
        return replace(self, stretch=stretch)

    def _coefficients(self, whitened: Array) -> tuple[Array, Array, Array]:
        terms = monomials(whitened, self.drivers)
        shift = terms @ self.shift.reshape(-1, terms.shape[1]).T
        shift = shift.reshape(len(terms), *self.shift.shape[:2])
        log_stretch = (terms @ self.stretch.T).clip(-_MOST_STRETCH, _MOST_STRETCH)
        return shift[..., :-1], shift[..., -1], log_stretch

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.factor).T, float)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])


def monomials(whitened: Array, drivers: int) -> Array:
    """Return the products of drivers up to the degree of m, of which the first is 1."""
    bases = np.ones((len(whitened), drivers + 1))
    bases[:, 1:] = whitened[:, :drivers].clip(-_REACH, _REACH)
    return bases[:, _factors(whitened.shape[1], drivers)].prod(axis=2)


@cache
def free_coefficients(size: int, drivers: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which elements of `shift` and of `stretch` may differ from zero."""
    factors, rows = _factors(size, drivers), np.arange(size)
    degree = (factors > 0).sum(axis=1)
    seen = factors.max(axis=1) <= rows[:, None]
    earlier = (rows < rows[:, None]) & (rows >= drivers)
    slopes = earlier[..., None] & (degree <= 1)
    return np.concatenate([slopes, seen[:, None]], axis=1), seen & (degree <= 2)


@cache
def _factors(size: int, drivers: int) -> NDArray[np.intp]:
    degree = _HIGH_DEGREE if size <= _FEW and drivers <= 2 else 3
    return np.array(list(itertools.combinations_with_replacement(range(drivers + 1), degree)))
