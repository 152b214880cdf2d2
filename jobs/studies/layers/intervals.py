"""The intervals of a single run or a sweep, whose members follow the paper's flow law exactly.

They come from draws that are made in the merge, with the job's distributions as priors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.diagnostics import diagnose
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import MOST_VALUES
from firnfleet.physics.layers.growing import ImpossibleGlacier

if TYPE_CHECKING:
    import xarray as xr

WARMUP, THIN = 1200, 6
"""In steps of a short chain."""
WORST_R_HAT = 1.1
FORWARD_NOTE = "The intervals of depth and thinning hold the error of the flow law."
INVERSE_NOTE = (
    "The summary is the posterior of two short chains, and holds the error of the flow law. The "
    "members follow the paper's law exactly. Add [chains] for longer ones."
)


def draw_count(years: int) -> int:
    """Return the draws in each half of an ensemble. A long record gets fewer, to save memory."""
    return int(np.clip(MOST_VALUES // years, 20, 300))


def short_chain(posterior: Posterior, count: int, rng: np.random.Generator) -> Iterator[Outputs]:
    """Run one chain in this process, and yield `count` whole draws."""
    target, sampler = posterior.target, posterior.sampler
    state = sampler.start(target, rng)
    for index in range(WARMUP + count * THIN):
        state, _ = sampler.step(target, state, rng, index, WARMUP)
        if index >= WARMUP and index % THIN == 0:
            details = posterior.details(state.position, rng) if posterior.details else {}
            yield {**posterior.quantities(state.position, rng), **details}


def prior_draws(
    prior: JointPrior,
    model: Callable[[Mapping[str, Any]], Outputs],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Outputs]:
    """Run `model` at `count` draws of the prior."""
    for position in rng.standard_normal((count, prior.size)):
        with suppress(ValidationError, InputError, ImpossibleGlacier):  # as a member would fail
            yield model(prior.values_at(position))


def stacked(draws: Iterable[Outputs]) -> dict[str, Array]:
    """Return each variable's draws along a first axis."""
    rows = list(draws)
    return {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}


def disagreement(chains: list[Array]) -> Iterator[str]:
    """Yield a warning if the chains disagree about a quantity."""
    if (r_hat := diagnose(np.array(chains))[0]) > WORST_R_HAT:
        yield (
            f"The two short chains behind the intervals disagree (R-hat {r_hat:.2f}). Use "
            "[chains], which can run until they converge."
        )


def whole_summary(
    summary: xr.Dataset,
    variables: Mapping[str, Variable],
    draws: Mapping[str, Array],
    *,
    keep_centre: bool,
) -> dict[str, dict[str, Labelled]]:
    """Return the group `summary` of the `draws`, and the members' own statistics as `spread`.

    With `keep_centre`, the mean and the median stay those of the members.
    """
    from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns  # loads Zarr

    whole, spread = {}, {"statistic": Labelled(STATISTICS, "1", "Statistic", ("statistic",))}
    for name, values in draws.items():
        own, statistics = summary[name].to_numpy(), describe_columns(values)
        if keep_centre:
            middle = STATISTICS.index("q50")
            statistics[2:middle] = np.minimum(statistics[2:middle], own[middle])
            statistics[middle:] = np.maximum(statistics[middle:], own[middle])
            statistics[[0, middle]] = own[[0, middle]]
        variable = variables[name]
        labels = variable.units, variable.long_name, ("statistic", *variable.dims)
        whole[name], spread[name] = Labelled(statistics, *labels), Labelled(own, *labels)
    return {"summary": whole, "spread": spread}
