"""Warnings of a posterior that is mostly prior, conflicts with it, or lies against a bound."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
import zarr
from numpy.typing import NDArray

from firnfleet.ensemble.inference.marginals import FRACTIONS, FURTHEST, place, tabulate
from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns
from firnfleet.ensemble.merging.writer import attach, dims_of, put
from firnfleet.ensemble.model.time_units import given_attributes
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.jobs.terminal.messages import name_some

_QUANTILES = [STATISTICS.index(f"q{100 * fraction:g}") for fraction in FRACTIONS]
_TAIL = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 1, 1.6, 2.5, 3.5, 5, 7, 10, 13, 16, 20])
_PERCENTS = np.concatenate([_TAIL, np.arange(25, 80, 5), 100 - _TAIL[::-1]])
_MOST_NAMED = 8

_FINDINGS = {
    "conflict": (
        "In conflict with the prior",
        "Either the prior or the model does not suit these data.",
    ),
    "bound": (
        "Against a bound of the prior",
        "The bound sets the answer there, so widen the prior if that is possible.",
    ),
    "limit": ("Against the limit of what is possible", ""),
    "wide": (
        "Mostly prior",
        "The data say little there: the answer is the prior's, and changes with it.",
    ),
}
"""The heading and the general advice of each kind of finding."""


@dataclass
class PriorFindings:
    """Sentences on the priors. `conflicts` are warnings that speak against the model."""

    conflicts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check_priors(
    root: zarr.Group, study: Study[Any], approximate_draws: Mapping[str, Array]
) -> PriorFindings:
    """Compare each posterior with its prior, and write the group `prior_quantiles`."""
    if not study.job.chains and not approximate_draws:
        return PriorFindings()
    cases: dict[tuple[str, str | None], list[str]] = {}  # by kind and advice, None for a note
    stored = {}
    for name, prior in study.prior_marginals().items():
        array: Any = root.get(f"summary/{name}")
        if array is None or not (study.job.chains or name in approximate_draws):
            continue
        statistics = array[...] if study.job.chains else describe_columns(approximate_draws[name])
        dims = dims_of(array)[1:]
        quantiles = statistics[_QUANTILES]
        if circle := array.attrs.get("circle"):  # it has no bounds, so only its width counts
            quantiles = quantiles - quantiles[FRACTIONS == 0.5] + np.mean(circle)
        for kind, case in _cases(study, dims, quantiles, prior).items():
            is_note = kind == "limit" or (prior.nuisance and kind != "conflict")
            cases.setdefault((kind, None if is_note else prior.advice), []).append(name + case)
        values = tabulate(prior.from_normal, scipy.special.ndtri(_PERCENTS / 100), array.shape[1:])
        described = given_attributes(array.attrs)["units"], array.attrs["long_name"]
        stored[name] = Labelled(values, *described, ("prior_percent", *dims))
    _write_quantiles(root, study, stored)

    findings = PriorFindings()
    for (kind, advice), named in cases.items():
        heading, general = _FINDINGS[kind]
        sentence = f"{heading}: {name_some(named, _MOST_NAMED)}."
        if advice is None:
            findings.notes.append(sentence)
        else:
            warnings = findings.conflicts if kind == "conflict" else findings.warnings
            warnings.append(f"{sentence} {advice or general}")
    return findings


def _cases(
    study: Study[Any], dims: tuple[str, ...], quantiles: Array, prior: PriorMarginal
) -> dict[str, str]:
    """Return the words that follow a variable's name, for each kind of finding that it has."""
    width, distance, bound = place(quantiles, prior.from_normal)
    conflict = np.abs(distance) > prior.furthest
    against = np.isfinite(bound)
    reach = 1e-3 * (quantiles[-1] - quantiles[0])
    at_limit = (bound <= prior.limits[0] + reach) | (bound >= prior.limits[1] - reach)
    wide = (width > np.asarray(prior.widest)) & ~against & ~conflict
    fewest = prior.share * np.isfinite(width).sum()
    cases = {}
    if conflict.any():
        most = np.abs(distance[conflict]).max()
        lead = "over " if most >= FURTHEST else "up to " if dims else ""
        where = _where(study, dims, conflict)
        cases["conflict"] = f"{where} ({lead}{most:.1f} prior s.d. from its centre)"
    for kind, flagged in (("bound", against & ~at_limit), ("limit", at_limit)):
        if flagged.sum() > fewest:
            ends = {f"{end:.4g}" for end in bound[flagged]}
            detail = f"at {ends.pop()}" if len(ends) == 1 else _share(flagged)
            cases[kind] = f"{_where(study, dims, flagged)} ({detail})"
    if wide.sum() > fewest:
        detail = _share(wide) if dims else f"{min(100 * float(width), 100):.0f} % of its width"
        cases["wide"] = f"{_where(study, dims, wide)} ({detail})"
    return cases


def _share(flagged: NDArray[np.bool_]) -> str:
    return f"{flagged.sum()} of its {flagged.size} values"


def _where(study: Study[Any], dims: tuple[str, ...], flagged: NDArray[np.bool_]) -> str:
    """Name the flagged places of a series: by a coordinate, or else by their indices."""
    if len(dims) != 1:
        return ""
    start, end = (study.coordinates.get(f"{dims[0]}_{side}") for side in ("start", "end"))
    if start and end:
        edges = np.ravel([start.values, end.values], order="F")
        return f" at {stretches(edges, flagged.repeat(2), start.units)}"
    for name in (*dims, *study.coordinates):
        along = study.coordinates.get(name)
        if along and along.dims == dims and np.asarray(along.values).dtype.kind in "fiu":
            units = "" if along.units == "1" else along.units
            return f" at {stretches(along.values, flagged, units)}"
    return f"[{stretches(np.arange(flagged.size), flagged, '')}]"


def _write_quantiles(root: zarr.Group, study: Study[Any], arrays: Mapping[str, Labelled]) -> None:
    if not arrays:
        return
    group = root.create_group("prior_quantiles")
    level = Labelled(_PERCENTS, "%", "Probability below", ("prior_percent",))
    for name, array in {"prior_percent": level, **arrays}.items():
        put(group, name, array)
    attach(group, study.coordinates)
