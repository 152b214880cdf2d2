"""The inverse problem of a line: its forward model, its observations and the paper's sampler."""

from collections.abc import Callable
from functools import partial

import numpy as np

from firnfleet.ensemble.inference.inverse.bounded import Bounded, BoundedProblem
from firnfleet.ensemble.inference.inverse.correlation import with_correlation
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.sampling import Sampling
from firnfleet.ensemble.inference.inverse.unknowns import Values
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.inference.samplers.metropolis import Metropolis
from firnfleet.jobs.studies.flowline.settings import (
    AGE_SCORES,
    PAPER_WEIGHT,
    SENSITIVITIES,
    Settings,
)
from firnfleet.jobs.studies.flowline.transect import Transect
from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.isochrones import Layers
from firnfleet.physics.flowline.line import FIELDS

PAPER_STEPS = {
    "accumulation": 0.0025,
    "melt": 0.005,
    "kink_height": 150.0,
    "sliding": 0.05,
    "warm_sensitivity": 0.0125,
    "cold_sensitivity": 0.0125,
    AGE_SCORES: 0.5,
}
"""Table 4: the largest step of the paper's Metropolis sampler, in each parameter's unit.

The paper takes the ages as exact, so their step is not its own.
"""
ERROR_SCALES = {
    "isochrone_depth": ("depth_error_scale", "Factor on the error of a pick"),
    "strain_rate": ("strain_rate_error_scale", "Factor on the error of a strain rate"),
}
"""For each kind of observations, the name and the long name of the factor on its error."""


class LineModel:
    """Predicts the isochrones' depths in m of ice, and the strain rates at the surface."""

    def __init__(self, transect: Transect, fixed: Values) -> None:
        self._isochrones = transect.model(transect.settings.scale_melt)
        self._strain_rate, self._fixed = transect.strain_rate, fixed
        assert transect.radar
        self._radar, self._age_sd = transect.radar, transect.radar.own_sd

    def arrays(self, values: Values) -> tuple[Array, Array]:
        """Return the fields and the sensitivities, with the fixed ones filled in."""
        values = {**self._fixed, **values}
        fields = np.array([values[name] for name in FIELDS])
        return fields, np.concatenate([values[name] for name in SENSITIVITIES])

    def misdating(self, values: Values) -> Array:
        """Return the relative error of the timescale at each layer.

        The fit does not feel it, since the climate record usually shares the timescale.
        """
        times, sd = self._radar.times, self._radar.shared_sd
        return 0 * times if sd is None else values[AGE_SCORES][-1] * sd / times

    def solve(self, values: Values) -> tuple[Values, Layers]:
        """Return the predictions, and the layers behind them."""
        fields, sensitivities = self.arrays(values)
        shifts = None if self._age_sd is None else values[AGE_SCORES][:-1] * self._age_sd
        layers = self._isochrones.solve(fields, sensitivities, shifts)
        return {"isochrone_depth": layers.depth, "strain_rate": self._strain_rate(fields)}, layers

    def predict(self, values: Values) -> Values:
        return self.solve(values)[0]

    def adjoint(self, values: Values) -> tuple[Values, Callable[[Values], Values]]:
        predicted, layers = self.solve(values)

        def pull_back(by: Values) -> Values:
            by_fields, by_sensitivities, by_flow_times = layers.gradient(by["isochrone_depth"])
            if "strain_rate" in by:
                fields, _ = self.arrays(values)
                by_fields += self._strain_rate.gradient(fields, by["strain_rate"].ravel())
            rows = [*by_fields, *by_sensitivities[:, None]]
            gradient = dict(zip((*FIELDS, *SENSITIVITIES), rows, strict=True))
            if self._age_sd is not None:
                by_times = by_flow_times * layers.timing.clock.factor(layers.timing.times)
                gradient[AGE_SCORES] = np.append(self._age_sd * by_times, 0)
            return gradient

        return predicted, pull_back


def line_observations(transect: Transect) -> dict[str, Observations]:
    """Return the picks and, if the line has any, the strain rates."""
    settings, radar, rates = transect.settings, transect.radar, transect.geometry.strain_rate
    assert radar and radar.depth is not None
    picks = np.where(np.isnan(radar.depth), np.nan, transect.firn.to_ice(radar.depth))
    observations = {"isochrone_depth": weighted(picks, settings.depth_error, settings)}
    if rates is not None and transect.strain_rate_error:
        observations["strain_rate"] = weighted(rates[None], transect.strain_rate_error, settings)
    return observations


def weighted(rows: Array, sd: float, settings: Settings) -> Observations:
    """Weigh rows of values as Eqs. B1-B2 do, unless the job asks for another `misfit_weight`.

    With a weight W, minus the log likelihood is W times the mean over the rows of each row's mean
    squared residual.
    """
    seen, weight = np.isfinite(rows), settings.misfit_weight
    counts = np.ones((len(seen), 1))
    if weight != "independent":
        total = 2 * (PAPER_WEIGHT if isinstance(weight, str) else weight)
        counts = total / len(seen) / seen.sum(axis=1, keepdims=True)
    if isinstance(weight, str):
        counts = np.minimum(counts, 1)
    observed = Observations(rows, sd, counts=counts)
    return observed.with_scaled_errors() if settings.scale_errors else observed


def line_problem(transect: Transect, unknowns: Bounded, fixed: Values) -> BoundedProblem[LineModel]:
    """Return the problem. By default a first fit tells how far its errors are correlated."""
    model = LineModel(transect, fixed)
    problem = BoundedProblem(unknowns, model, line_observations(transect))
    if transect.settings.misfit_weight != "estimated":
        return problem
    predicted = model.predict(unknowns.values(problem.first_fit()))
    observations = {
        name: with_correlation(each, predicted[name]) for name, each in problem.observations.items()
    }
    return BoundedProblem(unknowns, model, observations)


def paper_sampling(problem: BoundedProblem[LineModel]) -> Sampling:
    """Eqs. 18-19: start near the starting model, and move one unknown at a time."""
    steps = np.empty(problem.size)
    for name, own in problem.unknowns.slices.items():
        steps[own] = PAPER_STEPS[name]

    def propose(position: Array, rng: np.random.Generator) -> Array:
        moved, index = position.copy(), rng.integers(len(position))
        moved[index] += steps[index] * rng.uniform(-1, 1)
        return moved

    start = partial(problem.bounded_search().scattered, fraction=0.1)
    return Sampling(Target(problem.size, problem.log_density, start), Metropolis(propose))
