"""The checks of an emulated posterior. Each returns its doubt in plain words, or None."""

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import Calls, Indices
from firnfleet.ensemble.inference.emulation.states import Correcting, Survey
from firnfleet.ensemble.model.variables import Array

ENOUGH_SEARCHES = 6
_LEAST_ESS, _LEAST_ESS_SHARE = 100, 1 / 3
_LARGEST_COST = 1e13  # beyond it, rounding hides the differences between weights
_AS_PROBABLE = 0.9  # the quantile of the draws' costs that an earlier call must beat
_UNDERRATED = 3.0  # nats by which a call's log weight exceeds the median
_MOST_LEFT_OUT = 2  # earlier calls
_LINEAR = 0.8  # the least correlation of a residual with its tangent plane
_INFORMATIVE = 0.5  # the s.d. of a residual over the prior, below which it cannot make a mode
_EXACT_SAMPLER = 'use sampler = "population"'


def uneven_weights(ess: float, costs: Array, made: int) -> str | None:
    """Check the weights of the last round, in which `made` calls gave these finite `costs`."""
    if costs.min() > _LARGEST_COST:
        return (
            f"The model is so far from the data, with a χ² of {2 * costs.min():.2g} at best, that "
            "its calls cannot be weighed. Check the units and the sd of the observations."
        )
    needed = max(_LEAST_ESS, _LEAST_ESS_SHARE * len(costs))
    if ess >= needed:
        return None
    if len(costs) < made / 2:
        return (
            f"Only {len(costs)} of the last {made} calls finished, and their weights have an ESS "
            f"of {int(ess)} where {np.ceil(needed):.0f} is needed. Narrow the priors to where the "
            "model runs, or raise chains.budget."
        )
    return (
        f"The emulator is too far from the model: the weights of the last {len(costs)} calls have "
        f"an ESS of {int(ess)} where {np.ceil(needed):.0f} is needed. Raise chains.budget, narrow "
        f"the priors, or {_EXACT_SAMPLER}."
    )


def left_out(state: Correcting, calls: Calls, first: int, draws: Indices) -> str | None:
    """Check that the last round, which begins at call `first`, covers all that was found before."""
    log_weights = -calls.costs - state.emulated
    radii = state.region.radii(calls.points)
    missed = radii > radii[first:].max() + 1
    missed |= log_weights > np.median(log_weights[calls.finished(first)]) + _UNDERRATED
    probable = calls.costs[:first] < np.quantile(calls.costs[draws], _AS_PROBABLE)
    earlier = int((missed[:first] & probable).sum())
    rivals = sum(bool(missed[rival.call]) for rival in state.survey.rivals)
    if rivals:
        found = f"the end of {rivals} of the {state.survey.searches} searches for modes"
    elif earlier > _MOST_LEFT_OUT:
        found = f"{earlier} earlier calls that are as probable as they are"
    else:
        return None
    return (
        f"Part of the posterior may be left out: the draws miss or underrate {found}. "
        f"Raise chains.budget, narrow the priors to one mode, or {_EXACT_SAMPLER}."
    )


def other_modes(survey: Survey, enough_budget: int) -> str | None:
    """Check that there were enough searches, unless the model is too linear to have two modes."""
    if survey.searches >= ENOUGH_SEARCHES or survey.linearity >= _LINEAR:
        return None
    return (
        f"There may be other modes: only {survey.searches} of the {ENOUGH_SEARCHES} searches that "
        "are needed could be made, and the model is far from linear over the prior (an output's "
        f"correlation with its tangent plane is {survey.linearity:.2f}). Raise chains.budget to "
        f"{enough_budget} or more, narrow the priors, or {_EXACT_SAMPLER}."
    )


def linearity(points: Array, residuals: Array, jacobian: Array) -> float:
    """Return the least correlation of a residual with its tangent plane, over the prior's draws."""
    actual, planar = (each - each.mean(axis=0) for each in (residuals, points @ jacobian.T))
    scales = np.maximum(actual.std(axis=0) * planar.std(axis=0), 1e-300)
    correlations = (actual * planar).mean(axis=0) / scales
    return float(correlations[actual.std(axis=0) > _INFORMATIVE].min(initial=1.0))
