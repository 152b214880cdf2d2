"""The unknowns of an inverse problem: named scalars and curves, with their priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from firnfleet.ensemble.inference.inverse.gaussian_process import matern_whitener
from firnfleet.ensemble.inference.marginals import FromNormal
from firnfleet.ensemble.model.variables import Array

Values = Mapping[str, Any]
"""A number or an array for each name."""

_DIFFERENCE = 1e-5
_NEGLIGIBLE = 1e-4
"""An eigenvector with less than this share of a curve's variance is left out."""


class Unknowns(Protocol):
    """A prior over one real vector, the position, and the named values that a position means."""

    @property
    def centre(self) -> Array:
        """The position from which a search starts."""

    def values(self, position: Array) -> Values:
        """Return the value of each unknown."""

    def log_prior(self, position: Array) -> tuple[float, Array]:
        """Return the prior's log density, up to a constant, and its gradient."""


class DenseUnknowns(Unknowns, Protocol):
    """Unknowns that are few enough for a dense Jacobian."""

    @property
    def precision(self) -> Array:
        """The diagonal of the prior's precision."""

    def pull_back(self, position: Array, by_values: Values) -> Array:
        """Turn gradients with respect to the values into one with respect to the position."""

    def differences(self, position: Array) -> Array:
        """Return the step of a finite difference along each axis."""


@dataclass(frozen=True)
class Scalar:
    """A number, as a function of one standard normal score."""

    from_normal: FromNormal
    size: ClassVar = 1

    def at(self, scores: Array) -> float:
        return float(np.asarray(self.from_normal(scores[0])))

    def pull_back(self, scores: Array, by_value: float) -> Array:
        rise = self.at(scores + _DIFFERENCE) - self.at(scores - _DIFFERENCE)
        return np.array([by_value * rise / (2 * _DIFFERENCE)])


class Curve:
    """A sum of Matérn-3/2 processes about 0, each given as (s.d., length scale).

    It is drawn at knots that are `spacing` apart, and joined by lines at the ascending `places`.
    There it is multiplied by `scale`.
    """

    def __init__(
        self, places: Array, spacing: float, *parts: tuple[float, float], scale: Array | float = 1.0
    ) -> None:
        place = (places - places[0]) / spacing
        self.size = math.floor(place[-1]) + 2
        knots = spacing * np.arange(self.size)
        roots = [np.linalg.inv(matern_whitener(knots, span, sd).toarray()) for sd, span in parts]
        self._root = np.linalg.cholesky(sum(each @ each.T for each in roots))
        before, rows = place.astype(int), np.tile(np.arange(place.size), 2)
        weights = np.append(scale * (1 + before - place), scale * (place - before))
        self._lines = sparse.csr_array((weights, (rows, np.append(before, before + 1))))
        self._transposed = self._lines.T.tocsr()

    def at(self, scores: Array) -> Array:
        return self._lines @ (self._root @ scores)

    def pull_back(self, scores: Array, by_values: Array) -> Array:
        return (self._transposed @ by_values) @ self._root

    def fit(self, values: Array) -> Array:
        """Return the most probable scores, if `values` were known to a tenth of their size."""
        design = self._lines @ self._root
        noise = 0.01 * np.mean(values**2) * len(values) / self.size + 1e-12
        return np.linalg.solve(design.T @ design + noise * np.eye(self.size), design.T @ values)


class Eigencurve:
    """A Gaussian curve about 0, with any `covariance` at the `knots`, joined by lines at `places`.

    It has a score for each eigenvector that matters, so a smooth curve has few.
    """

    def __init__(self, places: Array, knots: Array, covariance: Array) -> None:
        variances, vectors = np.linalg.eigh(covariance)
        kept = variances > _NEGLIGIBLE * covariance.diagonal().max()
        lines = np.array([np.interp(places, knots, each) for each in np.eye(knots.size)]).T
        self.basis = lines @ (vectors[:, kept] * np.sqrt(variances[kept]))
        """Along (place, score)."""
        self.size = int(kept.sum())

    def at(self, scores: Array) -> Array:
        return self.basis @ scores

    def pull_back(self, scores: Array, by_values: Array) -> Array:
        return by_values @ self.basis


class Scores:
    """Independent scalars and curves. A position holds their standard normal scores, in order."""

    def __init__(self, parts: Mapping[str, Scalar | Curve | Eigencurve]) -> None:
        self.parts = parts
        ends = np.cumsum([0, *(part.size for part in parts.values())])
        self.slices = {name: slice(*span) for name, span in zip(parts, pairwise(ends), strict=True)}
        self.centre, self.precision = np.zeros(ends[-1]), np.ones(ends[-1])

    def values(self, position: Array) -> Values:
        return {name: part.at(position[self.slices[name]]) for name, part in self.parts.items()}

    def nearest(self, curves: Values) -> Array:
        """Return a position at which the named curves are close to these, and the rest central."""
        position = self.centre.copy()
        for name, values in curves.items():
            part = self.parts[name]
            assert isinstance(part, Curve)
            position[self.slices[name]] = part.fit(values)
        return position

    def log_prior(self, position: Array) -> tuple[float, Array]:
        return -float(position @ position) / 2, -position

    def pull_back(self, position: Array, by_values: Values) -> Array:
        parts = self.parts.items()
        return np.concatenate(
            [part.pull_back(position[self.slices[name]], by_values[name]) for name, part in parts]
        )

    def differences(self, position: Array) -> Array:
        return np.full(position.size, _DIFFERENCE)
