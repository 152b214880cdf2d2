"""The posterior: the paper's misfit (Eqs. B1-B2) within the priors, and its samplers."""

import math
from functools import partial

import numpy as np

from firnfleet.ensemble.inference.bounded_search import BoundedSearch
from firnfleet.ensemble.inference.samplers.base import Sampler, Target
from firnfleet.ensemble.inference.samplers.metropolis import Metropolis
from firnfleet.ensemble.inference.samplers.reflecting import ReflectingHamiltonian
from firnfleet.jobs.studies.flowline.priors import Unknowns
from firnfleet.jobs.studies.flowline.transect import Transect
from firnfleet.jobs.studies.flowline.weighting import Weighting
from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.isochrones import Layers

PAPER_STEPS = {
    "accumulation": 0.0025,
    "melt": 0.005,
    "kink_height": 150.0,
    "sliding": 0.05,
    "warm_sensitivity": 0.0125,
    "cold_sensitivity": 0.0125,
}
"""Table 4: the largest step of the paper's Metropolis sampler, in each parameter's unit."""
DIFFERENCE = 1e-7
"""The step of the differences for the Jacobian, as a fraction of each prior's width."""


class Inversion:
    """exp(−S) times the prior. Within the stated errors, S is half the squared `residuals`' sum.

    With a weight W, S = W [mean over layers of (mean over x of M_z²) + mean over x of M_α²].
    `weightings` has the picks' and then, if there are any, the strain rates'.
    """

    def __init__(self, transect: Transect, unknowns: Unknowns) -> None:
        settings, radar = transect.settings, transect.radar
        assert radar and radar.depth is not None
        self.unknowns, self.prior = unknowns, unknowns.prior
        self._model = transect.model(settings.scale_melt)
        self._strain_rate = transect.strain_rate
        self._observed = [np.nan_to_num(transect.firn.to_ice(radar.depth))]
        self.weightings = [Weighting.of(radar.depth, settings.depth_error, settings)]
        if (rates := transect.geometry.strain_rate) is not None:
            self._observed.append(np.nan_to_num(rates[None]))
            self.weightings.append(Weighting.of(rates[None], transect.strain_rate_error, settings))

    def residuals(self, position: Array) -> Array:
        return np.concatenate(self._solve(position)[2], axis=None)

    def error_scales(self, position: Array) -> list[float]:
        """Return the factor on the stated error of each kind of data."""
        return self.layers_and_scales(position)[1]

    def layers_and_scales(self, position: Array) -> tuple[Layers, list[float]]:
        """Return the modelled layers and the `error_scales`, from one run of the model."""
        _, layers, kinds = self._solve(position)
        return layers, list(map(Weighting.scale, self.weightings, kinds))

    def log_density(self, position: Array) -> float:
        if not self.prior.contains(position):
            return -math.inf
        kinds = self._solve(position)[2]
        residuals = np.concatenate(kinds, axis=None)
        misfit = residuals @ residuals / 2 - sum(map(Weighting.relief, self.weightings, kinds))
        return float(self.prior.gradient(position)[0] - misfit)

    def gradient(self, position: Array) -> tuple[float, Array]:
        """Return the log density within the bounds, and its gradient by the adjoint."""
        fields, layers, kinds = self._solve(position)
        misfit = sum(np.vdot(residuals, residuals) / 2 for residuals in kinds)
        misfit -= sum(map(Weighting.relief, self.weightings, kinds))
        grad_depths, *grad_rates = map(Weighting.gradient, self.weightings, kinds)
        grad_fields, grad_sensitivities = layers.gradient(grad_depths)
        if grad_rates:
            grad_fields += self._strain_rate.gradient(fields, grad_rates[0].ravel())
        log_prior, grad_prior = self.prior.gradient(position)
        return float(log_prior - misfit), grad_prior - self.unknowns.pack(
            grad_fields, grad_sensitivities
        )

    def curvature(self, position: Array) -> Array:
        """Return Gauss-Newton's JᵀJ, with the errors as scaled here, plus the prior's precision.

        It only steers the search and shapes the metric, so one-sided differences are enough.
        """
        prior, residuals = self.prior, self.residuals(position)
        inward = np.where(2 * position > prior.low + prior.high, -1, 1)
        steps = inward * DIFFERENCE * (prior.high - prior.low)
        jacobian = np.empty((len(position), len(residuals)))
        for row, shift in zip(jacobian, np.diag(steps), strict=True):
            np.subtract(self.residuals(position + shift), residuals, out=row)
        jacobian /= np.repeat(self.error_scales(position), [each.size for each in self._observed])
        curvature = jacobian @ jacobian.T / np.outer(steps, steps)
        return curvature + np.diag(prior.precision)

    def paper_proposal(self, position: Array, rng: np.random.Generator) -> Array:
        """Eqs. 18-19: move one parameter, chosen at random, by a uniform step."""
        moved, index = position.copy(), rng.integers(len(position))
        moved[index] += PAPER_STEPS[self.unknowns.names[index]] * rng.uniform(-1, 1)
        return moved

    def search(self) -> BoundedSearch:
        """Real layers leave false minima, such as a kink at the surface of one segment."""
        return BoundedSearch(
            low=self.prior.low,
            high=self.prior.high,
            guess=self.unknowns.start,
            groups=self.unknowns.segments,
            log_density=self.log_density,
            gradient=self.gradient,
            curvature=self.curvature,
        )

    def target_and_sampler(self, name: str) -> tuple[Target, Sampler]:
        """The paper's chains start near the starting model, and the others from a search."""
        size, search = len(self.unknowns.names), self.search()
        if name == "paper":
            target = Target(size, self.log_density, partial(search.scattered, fraction=0.1))
            return target, Metropolis(self.paper_proposal)
        target = Target(size, self.log_density, search.best_fit, self.gradient)
        return target, ReflectingHamiltonian(self.prior.low, self.prior.high, self.curvature)

    def _solve(self, position: Array) -> tuple[Array, Layers, list[Array]]:
        """Return the fields, their layers, and the residuals of each kind of data."""
        fields, sensitivities = self.unknowns.unpack(position)
        layers = self._model.solve(fields, sensitivities)
        modelled = [layers.depth]
        if len(self._observed) > 1:
            modelled.append(self._strain_rate(fields))
        kinds = zip(modelled, self._observed, self.weightings, strict=True)
        return fields, layers, [(model - seen) * each.weights for model, seen, each in kinds]
