"""The likelihood of the observed precipitation under the model, and its posterior."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from firnfleet.ensemble.design.distributions import Distribution
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.inference.black_box import Values, black_box
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis
from firnfleet.ensemble.model.variables import Array, Outputs, Variable
from firnfleet.jobs.studies.tuning.discrepancy import RegionalLikelihood
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.tuning import precipitation_cloud

CURVE = {
    "curve_a": Variable("1/‰", "A of the curve δ′D = A δ′18O² + B δ′18O + C"),
    "curve_b": Variable("1", "B of the curve δ′D = A δ′18O² + B δ′18O + C"),
    "curve_c": Variable("‰", "C of the curve δ′D = A δ′18O² + B δ′18O + C"),
}


def fit_curve(water: Composition) -> Array:
    """Return A, B and C of the least-squares curve δ′D = A δ′¹⁸O² + B δ′¹⁸O + C, in ‰."""
    return np.polyfit(water.oxygen, water.deuterium, 2)


def misfit(curve: Array, observed: Composition) -> float:
    """Return the root-mean-square distance of the observed δ′D from the curve, in ‰."""
    return float(np.sqrt(np.mean((observed.deuterium - np.polyval(curve, observed.oxygen)) ** 2)))


class GoodnessOfFit:
    """The misfit, the log-likelihood and the curve of any model, for the `observed` samples.

    With n `independent_samples`, Gaussian scatter of unknown size has the likelihood misfit⁻ⁿ.
    Without that number, the samples' correlation is an unknown of the likelihood.
    """

    def __init__(self, observed: Composition, independent_samples: float | None) -> None:
        self._observed, self._count = observed, independent_samples
        self._regional = RegionalLikelihood(observed)

    def __call__(self, model: Model) -> dict[str, float]:
        cloud = precipitation_cloud(model)
        curve = fit_curve(cloud)
        distance = misfit(curve, self._observed)
        likelihood = (
            -self._count * math.log(distance) if self._count else self._regional(cloud, curve)
        )
        fit = {"misfit": distance, "log_likelihood": likelihood}
        return fit | dict(zip(CURVE, curve, strict=True))


def build_posterior(
    priors: Mapping[str, Distribution], fit_at: Callable[[Values], dict[str, float]]
) -> Posterior:
    """Return the posterior. `fit_at` gives the goodness of fit at the varied parameters' values."""
    target, values_at = black_box(priors, lambda values: fit_at(values)["log_likelihood"])
    joint = JointPrior(priors)

    def quantities(position: Array, rng: np.random.Generator) -> Outputs:
        values = values_at(position)
        return joint.as_numbers(values) | fit_at(values)

    return Posterior(target, AdaptiveMetropolis(), quantities)
