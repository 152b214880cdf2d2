"""The Gaussian that fits a density at its mode, and the density in that Gaussian's units."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.inference.whitening import Whitening
from firnfleet.ensemble.model.variables import Array

DISPERSION = 2.0
"""Chains start so many times as widely spread as the approximation."""


class Density(Protocol):
    """A density over real vectors, known up to a constant."""

    def log_density(self, unknowns: Array) -> float:
        """Return its logarithm, which is minus infinity where it is zero."""

    def gradient(self, unknowns: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""


@dataclass(frozen=True)
class LaplaceApproximation:
    """A density with its mode and the whitening there, as `find_mode` gives them."""

    density: Density
    mode: Array
    whitening: Whitening

    def unknowns(self, white: Array) -> Array:
        """Return the point that has these whitened coordinates."""
        return self.mode + self.whitening.unwhiten(white)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw of the Gaussian."""
        return self.unknowns(rng.standard_normal(self.mode.size))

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
        return self.density.log_density(self.unknowns(white))

    def _gradient(self, white: Array) -> tuple[float, Array]:
        log_density, gradient = self.density.gradient(self.unknowns(white))
        return log_density, self.whitening.whiten_gradient(gradient)
