"""The unknowns of the inversion and their priors (Table 4 and Eqs. 21-24)."""

from collections.abc import Mapping

import numpy as np

from firnfleet.ensemble.design.distributions import Continuous, Distribution, Uniform
from firnfleet.ensemble.design.truncated import cut
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.bounded import Bounded
from firnfleet.ensemble.inference.inverse.bounded_prior import BoundedPrior
from firnfleet.jobs.studies.flowline.data.lines import of_line
from firnfleet.jobs.studies.flowline.data.radar import AGE_ERROR_CUT
from firnfleet.jobs.studies.flowline.settings import AGE_SCORES, LIMITS, SENSITIVITIES
from firnfleet.jobs.studies.flowline.transect import Transect
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.line import FIELDS

MODEL_PARAMETERS = (*FIELDS, *SENSITIVITIES)
STARTING_SENSITIVITIES = {"warm_sensitivity": 0.15, "cold_sensitivity": 0.10}
NO_FREEZING = (
    "The prior sets the melt there. A frozen bed rightly has 0; if ice may freeze on, let the "
    "prior go below 0."
)


def choose_unknowns(
    transect: Transect, distributions: Mapping[str, Distribution]
) -> tuple[Bounded, dict[str, Array]]:
    """Return what is fitted, with the job's priors or else the paper's, and what is fixed."""
    for name in distributions.keys() - set(MODEL_PARAMETERS):
        raise InputError(
            f"parameters.{name} cannot be fitted. Give it one value; chains take priors for "
            f"{', '.join(MODEL_PARAMETERS)}."
        )
    starts = dict(zip(FIELDS, transect.fields, strict=True))
    starts |= {name: np.array([STARTING_SENSITIVITIES[name]]) for name in SENSITIVITIES}
    priors, fixed = {}, {}
    for name, start in starts.items():
        if name in distributions:
            prior = BoundedPrior.of(distributions[name], len(start), f"parameters.{name}")
        elif (value := _fixed_value(transect, name)) is not None:
            fixed[name] = np.full_like(start, value)
            continue
        else:
            prior = _papers_prior(name, start)
        priors[name] = _cut_to_possible(prior, name, transect)
    if not priors:
        raise InputError("chains: every parameter is fixed, so there is nothing to fit.")
    if transect.radar and transect.radar.own_sd is not None:
        size = len(transect.radar.times) + 1
        scores = BoundedPrior.between(-AGE_ERROR_CUT, AGE_ERROR_CUT, size, precision=1.0)
        priors[AGE_SCORES], starts[AGE_SCORES] = scores, np.zeros(size)
    return Bounded(priors, starts), fixed


def prior_marginals(
    transect: Transect, unknowns: Bounded, distributions: Mapping[str, Distribution]
) -> dict[str, PriorMarginal]:
    """Describe each fitted parameter's prior, as it was cut for each segment."""
    marginals = {}
    for name, own in unknowns.slices.items():
        if name == AGE_SCORES:
            continue
        given = distributions.get(name)
        low, high = unknowns.prior.low[own], unknowns.prior.high[own]
        each = [
            cut(given, *ends) if isinstance(given, Continuous) else Uniform(*ends)
            for ends in zip(low.tolist(), high.tolist(), strict=True)
        ]
        marginals[name] = PriorMarginal(
            PriorMarginal.of_each(each).from_normal if name in FIELDS else each[0].from_normal,
            limits=_limits(name, transect),
            advice=NO_FREEZING if name == "melt" and not low.any() else "",
        )
    return marginals


def _fixed_value(transect: Transect, name: str) -> float | None:
    """Return the job's value, or 0 for a sensitivity that has no δ18O to act on."""
    if (value := getattr(transect.settings, name)) is not None:
        return of_line(value, 0)
    return 0.0 if name in SENSITIVITIES and not transect.climate.response.any() else None


def _papers_prior(name: str, start: Array) -> BoundedPrior:
    """Eqs. 21-24, which are uniform. The paper gives no bounds for the sensitivities."""
    bounds: dict[str, tuple[Array | float, Array | float]] = {
        "accumulation": (start - 0.02, start + 0.02),
        "melt": (0.0, 0.2),
        "kink_height": (0.0, np.inf),
        "sliding": (start - 0.3, start + 0.3),
        "warm_sensitivity": (0.0, 0.3),
        "cold_sensitivity": (0.0, 0.3),
    }
    return BoundedPrior.between(*bounds[name], len(start))


def _limits(name: str, transect: Transect) -> tuple[float, Array | float]:
    """Return what is possible, which for the kink is to lie below the surface."""
    least, most = LIMITS[name]
    return least, transect.line.least_thickness() if name == "kink_height" else most


def _cut_to_possible(prior: BoundedPrior, name: str, transect: Transect) -> BoundedPrior:
    least, most = _limits(name, transect)
    prior = prior.cut_to(least, most)
    if np.any(prior.low >= prior.high):
        raise InputError(
            f"parameters.{name}: the prior lies outside what is possible, which in some segment "
            f"is {least:g} to {np.min(most):g}. Widen it."
        )
    return prior
