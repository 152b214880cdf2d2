"""`[parameters]` sorted into fixed values and distributions, and checked against a study."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from firnfleet.ensemble.design.distributions import (
    Choice,
    Continuous,
    Distribution,
    Periodic,
    Range,
)
from firnfleet.ensemble.design.named import ScipyDistribution
from firnfleet.ensemble.design.truncated import Truncated, cut, log_probability
from firnfleet.ensemble.design.vectors import element_of
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.output_values import EXACT_UP_TO
from firnfleet.jobs.config.distributions import read_distribution
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.config.parameters import Parameters
from firnfleet.jobs.config.validation import explain

_MATERIAL_CUT = 0.01  # of a prior's probability
# Just inside both ends, where a limit may be open, and at a point that is no whole number.
_PROBES = np.array([1e-9, 1 / math.pi, 1 - 1e-9])


def sort_parameters(
    job: Job, table: Mapping[str, list[Any]]
) -> tuple[dict[str, Any], dict[str, Distribution]]:
    """Return the fixed values and, in alphabetical order, the distributions.

    A column of a sweep's `table`, or a list in its `cross`, counts as a choice among its values.
    """
    fixed = {name: value for name, value in job.parameters.items() if not isinstance(value, dict)}
    priors = {
        name: read_distribution(f"parameters.{name}", value)
        for name, value in job.parameters.items()
        if name not in fixed
    }
    if priors and not job.chains and not (job.sweep and job.sweep.design):
        raise InputError(
            f"parameters.{next(iter(priors))} is a distribution, but nothing draws from it. "
            "Give it one value, or add [chains] or a [sweep] with a design."
        )
    for name, prior in priors.items():
        options = choice.options if isinstance(choice := element_of(prior), Choice) else ()
        if job.chains and any(type(each) is int and abs(each) > EXACT_UP_TO for each in options):
            raise InputError(
                f"parameters.{name}: chains store numbers as 64-bit floats, which would round one "
                "of these. Write the options as texts."
            )
    for name, column in table.items():
        if name in fixed or name in job.data:
            key = f"parameters.{name}" if name in fixed else f"data.{name}"
            raise InputError(f"{key} is also a column of sweep.table. Remove one.")
        priors[name] = Choice(tuple(dict.fromkeys(column)))
    for name, values in (job.sweep.cross or {} if job.sweep else {}).items():
        others = {f"parameters.{name}": job.parameters, f"data.{name}": job.data}
        for key, names in (others | {"a column of sweep.table": table}).items():
            if name in names:
                raise InputError(f"sweep.cross.{name} is also {key}. Remove one.")
        priors[name] = _crossed_values(f"sweep.cross.{name}", values)
    return fixed, dict(sorted(priors.items()))


def _crossed_values(key: str, values: list[Any]) -> Choice:
    kinds = {float if type(value) is int else type(value) for value in values}
    if kinds not in ({str}, {float}, {bool}):
        raise InputError(f'{key}: give a list of texts or of numbers, such as ["low", "high"].')
    for place, value in enumerate(values):
        if value in values[:place]:
            raise InputError(f"{key}: {value!r} stands twice. Remove one.")
        if value != value or (type(value) is int and abs(value) > EXACT_UP_TO):
            raise InputError(f"{key}: {value} cannot label a dimension. Write the list as texts.")
    return Choice(tuple(values))


def notes_on_reading(job: Job, priors: Mapping[str, Distribution]) -> list[str]:
    """Spell out each list of SciPy's that ends with `loc`, which is often meant as a scale."""
    notes = []
    for name, prior in priors.items():
        prior = element_of(prior)
        prior = prior.whole if isinstance(prior, Truncated) else prior
        if isinstance(prior, ScipyDistribution):
            kind, given = prior.frozen.dist.name, prior.frozen.kwds
            if isinstance(job.parameters[name].get(kind), list) and [*given][-1:] == ["loc"]:
                written = ", ".join(f"{key}={value:g}" for key, value in given.items())
                notes.append(
                    f"parameters.{name} is scipy.stats.{kind}({written}), whose loc shifts it. "
                    "For a scale, name the arguments in a table."
                )
    return notes


def cut_at_limits(
    model: type[Parameters], priors: Mapping[str, Distribution]
) -> tuple[dict[str, Distribution], list[str]]:
    """Return the priors without what lies beyond their parameters' limits, and notes of that.

    A range that is written beyond the limits, or a prior centred beyond them, is more likely a
    mistake of units. It is left whole, for `central_settings` to refuse.
    """
    kept, notes = dict(priors), []
    for name, prior in priors.items():
        if name in model.model_fields and isinstance(prior, Continuous):
            low, high = model.limits(name)
            if isinstance(prior, Range) or not low <= prior.from_normal(0) <= high:
                continue
            kept[name] = cut(prior, low, high)
            if (lost := -math.expm1(log_probability(prior, low, high))) >= _MATERIAL_CUT:
                notes.append(
                    f"The prior of {name} is cut at the parameter's limits, {low:g} to {high:g}. "
                    f"That removes {100 * lost:.0f} % of it, and its median is "
                    f"{kept[name].from_normal(0):.3g}."
                )
    return kept, notes


def central_settings(
    model: type[Parameters], fixed: Mapping[str, Any], priors: Mapping[str, Distribution]
) -> Parameters:
    """Return the settings with each varied parameter at its median, having tried its range too."""
    for name, prior in priors.items():
        if prior.shape and name in model.model_fields and model.may_vary(name):
            raise InputError(
                f"parameters.{name} takes the distribution of one number. A vector, by size, "
                "by a correlated normal or dirichlet, is for a function of your own."
            )
        if isinstance(prior, Periodic):
            raise InputError(f"parameters.{name}: periodic is for a function of your own.")
    central = {**fixed, **{name: prior.from_normal(0) for name, prior in priors.items()}}
    try:
        settings = model.model_validate(central)
        for name, prior in priors.items():
            if not model.may_vary(name):
                raise InputError(f"parameters.{name} cannot vary within a job. Give it one value.")
            for value in _extremes(prior):
                model.model_validate({**central, name: value})
    except ValidationError as error:
        raise InputError(explain(error, model, "parameters")) from None
    return settings


def _extremes(prior: Distribution) -> list[Any]:
    if isinstance(prior, Choice):
        return prior.extremes()
    return prior.quantile(_PROBES if isinstance(prior, Range) else _PROBES[1:2]).tolist()


def distributions_of(job: Mapping[str, Any]) -> dict[str, Distribution]:
    """Return the distributions as a stored job writes them, in alphabetical order."""
    written = sorted(job.get("parameters", {}).items())
    return {name: read_distribution(name, table) for name, table in written if type(table) is dict}
