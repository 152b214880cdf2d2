"""The posterior of the climate and of the firn's uncertain constants, given δ15N."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.laplace import LaplaceApproximation
from firnfleet.ensemble.inference.least_squares import approximate
from firnfleet.ensemble.inference.marginals import FromNormal
from firnfleet.ensemble.inference.mode_search import ModeNotFound
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.transient_firn.data import Core
from firnfleet.jobs.studies.transient_firn.prior import Climate, ClimatePrior
from firnfleet.jobs.studies.transient_firn.settings import Settings
from firnfleet.jobs.studies.transient_firn.stepping import firn_model
from firnfleet.physics.firn.transient import Forcing, LockIn

_DIFFERENCE = 1e-5


class Trapping:
    """Air is trapped gradually: a sample is a Gaussian mean, in ice age, of the parcels near it.

    The parcels are those within four times the `widest` s.d., whatever the s.d. is.
    """

    def __init__(self, core: Core, widest: float) -> None:
        place = (core.age[0] - core.samples.age[:, None]) / core.step
        self.reach = math.ceil(4 * widest / core.step)
        self.parcels = np.maximum(
            np.rint(place).astype(int) + np.r_[-self.reach : self.reach + 1], 1
        )
        squares = (core.step * (self.parcels - place)) ** 2
        self._squares = squares - squares.min(axis=1, keepdims=True)
        self._last = math.nan, squares

    def weights(self, width: float) -> Array:
        """Return the share of each of `parcels` in each sample."""
        if width != self._last[0]:
            weights = np.exp(self._squares / (-2 * width**2))
            self._last = width, weights / weights.sum(axis=1, keepdims=True)
        return self._last[1]

    def means(self, values: Array, width: float) -> Array:
        return np.einsum("ij,ij->i", self.weights(width), values[self.parcels])

    def gradient(self, values: Array, width: float, by_means: Array) -> tuple[Array, float]:
        """Reverse `means`: return the gradients with respect to `values` and `width`."""
        by_each = by_means[:, None] * self.weights(width)
        departures = values[self.parcels] - self.means(values, width)[:, None]
        by_width = np.vdot(by_each * departures, self._squares) / width**3
        by_values = np.bincount(self.parcels.ravel(), by_each.ravel(), values.size)
        return np.asarray(by_values, float), float(by_width)


class Simulation(NamedTuple):
    climate: Climate
    constants: dict[str, float]
    firn: LockIn


class Inversion:
    """The density of the climate's scores, followed by one for each of the `uncertain` constants.

    The last climate is held for a while after the run, so that every sample's air is trapped.
    """

    def __init__(self, core: Core, settings: Settings, uncertain: Mapping[str, FromNormal]) -> None:
        self.prior, self._uncertain = ClimatePrior(core, settings), uncertain
        self.size = self.prior.size + len(uncertain)
        width = settings.trapping_width or core.trapping_width
        self._fixed = {
            "convective_zone": settings.convective_zone,
            "conductivity": settings.conductivity,
            "trapping_width": width,
        }
        widest = uncertain["trapping_width"](2.0) if "trapping_width" in uncertain else width
        self.trapping = Trapping(core, float(np.asarray(widest)))
        self._held = self.trapping.reach + math.ceil(2 * core.lock_in[-1] / core.step)
        self._firn = firn_model(*self.prior.centre[:2], core.step, settings)
        self.observed, self.sd = core.samples.d15N, settings.error_scale * core.samples.sd

    def simulate(self, unknowns: Array, *, for_gradient: bool = False) -> Simulation:
        climate = self.prior.climate(unknowns[: self.prior.size])
        constants = self._fixed | self.constants(unknowns)
        warmth, snow = (np.append(each, np.full(self._held, each[-1])) for each in climate[:2])
        forcing = Forcing(warmth, snow, constants["conductivity"], constants["convective_zone"])
        return Simulation(climate, constants, self._firn.run(forcing, for_gradient=for_gradient))

    def constants(self, unknowns: Array) -> dict[str, float]:
        """Return the value of each uncertain constant."""
        pairs = zip(self._uncertain.items(), unknowns[self.prior.size :], strict=True)
        return {name: float(np.asarray(from_normal(score))) for (name, from_normal), score in pairs}

    def at_samples(self, simulation: Simulation, values: Array) -> Array:
        """Return what the samples hold of a quantity that each parcel has."""
        return self.trapping.means(values, simulation.constants["trapping_width"])

    def residuals(self, unknowns: Array) -> Array:
        simulation = self.simulate(unknowns)
        return (self.at_samples(simulation, simulation.firn.d15N) - self.observed) / self.sd

    def log_density(self, unknowns: Array) -> float:
        return _log_density(unknowns, self.residuals(unknowns))

    def gradient(self, unknowns: Array) -> tuple[float, Array]:
        climate, constants, firn = simulation = self.simulate(unknowns, for_gradient=True)
        d15N = firn.d15N
        residuals = (self.at_samples(simulation, d15N) - self.observed) / self.sd
        if not math.isfinite(log_density := _log_density(unknowns, residuals)):
            return log_density, np.zeros(self.size)
        width = constants["trapping_width"]
        by_d15N, by_width = self.trapping.gradient(d15N, width, -residuals / self.sd)
        by = firn.gradient(by_d15N)
        last = -self._held - 1
        by_histories = (np.append(each[:last], each[last:].sum()) for each in by[:2])
        by_constant = by._asdict() | {"trapping_width": by_width}
        up, down = (self.constants(unknowns + each) for each in (_DIFFERENCE, -_DIFFERENCE))
        by_scores = [by_constant[name] * (up[name] - down[name]) / (2 * _DIFFERENCE) for name in up]
        return log_density, np.append(
            self.prior.gradient(climate, *by_histories), by_scores
        ) - unknowns

    def approximate(self) -> LaplaceApproximation:
        try:
            return approximate(self, self.size)
        except ModeNotFound as error:
            raise RunError(
                "No history was found that fits δ15N. Check its units and errors, the thickness "
                "and parameters.prior_temperature."
            ) from error


def _log_density(unknowns: Array, residuals: Array) -> float:
    value = -float(unknowns @ unknowns + residuals @ residuals) / 2
    return value if math.isfinite(value) else -math.inf
