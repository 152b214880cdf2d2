"""The checks of an emulated posterior. Each returns its doubt in plain words, or None."""

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import Calls, Indices
from firnfleet.ensemble.inference.emulation.gauss_newton import Search
from firnfleet.ensemble.inference.emulation.states import Correcting, Survey
from firnfleet.ensemble.model.variables import Array

ENOUGH_SEARCHES = 6
_LEAST_ESS, _LEAST_ESS_SHARE = 100, 1 / 3
_MOSTLY = 0.8  # the share of calls that must finish, or else failures are blamed for a low ESS
_MOST_MEMORY = 0.5
_LARGEST_COST = 1e13  # beyond it, rounding hides the differences between weights
_AS_PROBABLE = 0.9  # the quantile of the draws' costs that an earlier call must beat
_UNDERRATED = 3.0  # nats by which a call's log weight exceeds the median
_MOST_LEFT_OUT = 2  # earlier calls
_LINEAR = 0.8  # the least correlation of a residual with its tangent plane
_INFORMATIVE = 0.5  # the s.d. of a residual over the prior, below which it cannot make a mode
_CLEAR_CHANGE = 0.75  # of the s.d. of a tangent plane over the prior, and at least 1
_MOST_REVERSALS = 0.025  # of the prior's draws
_EXACT_SAMPLER = 'use sampler = "population"'


def uneven_weights(ess: float, costs: Array, made: int) -> str | None:
    """Check the weights of the last round, in which `made` calls gave these finite `costs`."""
    if costs.min() > _LARGEST_COST:
        return (
            f"The last calls are so far from the data, with a χ² of {2 * costs.min():.2g} at best, "
            "that they cannot be weighed. Check the units and the sd of the observations, or "
            "narrow the priors."
        )
    needed = max(_LEAST_ESS, _LEAST_ESS_SHARE * len(costs))
    if ess >= needed:
        return None
    if ess >= _LEAST_ESS_SHARE * len(costs) and len(costs) < _MOSTLY * made:
        return (
            f"Only {len(costs)} of the last {made} calls finished, and their weights have an ESS "
            f"of {int(ess)} where {np.ceil(needed):.0f} is needed. Narrow the priors to where the "
            "model runs, or raise chains.budget."
        )
    return (
        "The model is too far from linear, or too noisy, for its emulator: the weights of the "
        f"last {len(costs)} calls have an ESS of {int(ess)} where {np.ceil(needed):.0f} is needed. "
        f"Raise chains.budget, narrow the priors, or {_EXACT_SAMPLER}."
    )


def unmixed(memory: float) -> str | None:
    """Check the sampling of the emulator itself, whose faults the weights cannot show."""
    if memory <= _MOST_MEMORY:
        return None
    return (
        "The emulator's posterior is too narrow or bent to be sampled: the draws keep a "
        f"correlation of {memory:.2f} with their starts, where {_MOST_MEMORY} is allowed. Check "
        f"the sd of the observations, or {_EXACT_SAMPLER}."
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
        found = f"what was found by {rivals} of the {state.survey.searches} search(es) for modes"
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
    if survey.searches >= ENOUGH_SEARCHES:
        return None
    if survey.linearity < _LINEAR:
        sign = f"an output's correlation with its tangent plane is {survey.linearity:.2f}"
    elif survey.reversals > _MOST_REVERSALS:
        sign = f"an output goes against its slope at {survey.reversals:.0%} of the draws"
    else:
        return None
    return (
        f"There may be other modes: only {survey.searches} of the {ENOUGH_SEARCHES} searches that "
        f"are needed could be made, and the model is far from linear over the prior ({sign}). "
        f"Raise chains.budget to {enough_budget} or more, narrow the priors, or {_EXACT_SAMPLER}."
    )


def straightness(search: Search, calls: Calls, prior: Indices) -> tuple[float, float]:
    """Compare each residual with its tangent plane at a search's end, over the `prior` draws.

    Return the least correlation of the two, and the greatest share of draws at which they change
    in opposite senses. A residual that does so has turned back, and may fit the data again.
    """
    actual = calls.residuals[prior] - search.residuals
    planar = (calls.points[prior] - search.point) @ search.jacobian.T
    products = (actual - actual.mean(axis=0)) * (planar - planar.mean(axis=0))
    spread, planar_spread = actual.std(axis=0), planar.std(axis=0)
    correlations = products.mean(axis=0) / np.maximum(spread * planar_spread, 1e-300)
    is_clear = np.abs(planar) > np.maximum(_CLEAR_CHANGE * planar_spread, 1)
    reversals = (is_clear & (actual * planar < 0)).mean(axis=0)
    return float(correlations[spread > _INFORMATIVE].min(initial=1.0)), float(reversals.max())
