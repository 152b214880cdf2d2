"""The posterior that chains sample: the priors, and the likelihood of `inversion`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from firnfleet.ensemble.design.distributions import Continuous, Distribution, LogUniform, Normal
from firnfleet.ensemble.inference.black_box import black_box
from firnfleet.ensemble.inference.samplers.base import Posterior, Sampler
from firnfleet.ensemble.model.variables import Array, Outputs
from firnfleet.jobs.studies.layers.flow_error import FlowError
from firnfleet.jobs.studies.layers.inversion import Climate, Inversion
from firnfleet.jobs.studies.layers.results import STORED_AS
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import ImpossibleGlacier

DEFAULT_PRIORS: dict[str, Continuous] = {
    "variability": LogUniform(0.02, 1.5),
    "trend": Normal(0.0, 0.4),
}
YEARS_A_DRAW = 2000
"""A record of n times this many years stores its yearly series for only every nth draw."""


def estimated(settings: Settings) -> list[str]:
    """Return the parameters that chains estimate although the job leaves them out."""
    return [name for name in DEFAULT_PRIORS if getattr(settings, name) is None]


def build_posterior(
    inversion: Inversion,
    flow_error: FlowError,
    priors: Mapping[str, Distribution],
    vary: Callable[[Mapping[str, Any]], Settings],
    sampler: Sampler,
) -> Posterior:
    """Return the posterior of the job's `priors`, which `vary` puts into its settings."""
    central = vary({})
    defaults = {name: DEFAULT_PRIORS[name] for name in estimated(central)}
    flat = dict.fromkeys(("early", "centre"), Normal(0.0, 1.0))

    def unpack(values: Mapping[str, Any]) -> tuple[Settings, FlowLaw, Climate]:
        known = {**central.__dict__, **values}
        climate = Climate(*(known[name] for name in Climate._fields))
        settings = vary({name: values[name] for name in priors})
        return settings, flow_error.law(settings.exponent, values), climate

    def log_likelihood(values: Mapping[str, Any]) -> float:
        # The normal priors of the flat parameters only start the chains, and are undone here.
        undone = 0.5 * sum(values[name] ** 2 for name in flat)
        try:
            with np.errstate(over="raise"):  # as a law far from its prior may
                return inversion.log_likelihood(*unpack(values)) + undone
        except (ValidationError, ImpossibleGlacier, FloatingPointError):
            return -math.inf

    target, values_at = black_box(
        {**priors, **flow_error.priors, **defaults, **flat}, log_likelihood
    )

    def parameters(position: Array, rng: np.random.Generator) -> Outputs:
        values = values_at(position)
        return {STORED_AS.get(name, name): values[name] for name in (*priors, *defaults)}

    def series(position: Array, rng: np.random.Generator) -> Outputs:
        return inversion.draw(*unpack(values_at(position)), rng)

    def both(position: Array, rng: np.random.Generator) -> Outputs:
        return {**parameters(position, rng), **series(position, rng)}

    if (every := math.ceil(inversion.record.ages[0] / YEARS_A_DRAW)) > 1:
        return Posterior(target, sampler, parameters, series, every)
    return Posterior(target, sampler, both)
