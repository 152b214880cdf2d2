"""The Gaussian that fits a density at its mode, and the density in that Gaussian's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from firnfleet.ensemble.inference.inverse.whitening import Whitening
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

DISPERSION = 2.0
"""Chains start so many times as widely spread as the approximation."""
SAME_MODE = 3.0
"""Searches that end within so many standard deviations of each other have found one mode."""
LEAST_WEIGHT = 1e-3
"""A mode with less of the probability is left out."""


class Density(Protocol):
    """A density over real vectors, known up to a constant."""

    def log_density(self, position: Array) -> float:
        """Return its logarithm, which is minus infinity where it is zero."""

    def gradient(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""


@dataclass(frozen=True)
class LaplaceApproximation:
    """A density with its mode and the whitening there, as `find_mode` gives them."""

    density: Density
    mode: Array
    whitening: Whitening

    def position(self, white: Array) -> Array:
        """Return the point that has these whitened coordinates."""
        return self.mode + self.whitening.unwhiten(white)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw of the Gaussian."""
        return self.position(rng.standard_normal(self.mode.size))

    def sd_of(self, weights: Array) -> float:
        """Return the Gaussian's standard deviation of a weighted sum of the unknowns."""
        return float(np.linalg.norm(self.whitening.whiten_gradient(weights)))

    def dispersed(self, rng: np.random.Generator) -> Array:
        """Draw a start for a chain, in whitened units."""
        return DISPERSION * rng.standard_normal(self.mode.size)

    def whitened(self) -> Target:
        """Return the exact density, in units in which it is nearly standard normal."""
        return Target(self.mode.size, self._log_density, self.dispersed, self._gradient)

    def _log_density(self, white: Array) -> float:
        return self.density.log_density(self.position(white))

    def _gradient(self, white: Array) -> tuple[float, Array]:
        log_density, gradient = self.density.gradient(self.position(white))
        return log_density, self.whitening.whiten_gradient(gradient)


@dataclass(frozen=True)
class Modes:
    """A mixture of the Gaussians at rival modes, the most probable first."""

    approximations: Sequence[LaplaceApproximation]
    weights: Array

    @classmethod
    def weighed(cls, found: Sequence[LaplaceApproximation]) -> Self:
        """Weigh each distinct mode by the mass of its Gaussian: its height times its volume."""
        masses = [
            each.density.log_density(each.mode) - each.whitening.log_determinant() for each in found
        ]
        weights = np.exp(np.subtract(masses, max(masses)))
        kept: list[int] = []
        for index in np.argsort(-weights, kind="stable"):
            gaps = (found[k].whitening.whiten(found[index].mode - found[k].mode) for k in kept)
            if weights[index] > LEAST_WEIGHT and all(np.linalg.norm(g) > SAME_MODE for g in gaps):
                kept.append(index)
        return cls([found[index] for index in kept], weights[kept] / weights[kept].sum())

    @property
    def best(self) -> LaplaceApproximation:
        return self.approximations[0]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw of the mixture."""
        return self.approximations[rng.choice(len(self.weights), p=self.weights)].draw(rng)
