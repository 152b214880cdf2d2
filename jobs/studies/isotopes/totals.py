"""The `total_sd` of each series and each change: the budget, joined with the members' spread.

The spread stands in for the terms whose parameters the job varies, unless it is less than they are.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import MOST_VALUES, STORED_DRAWS, DerivedResults
from firnfleet.jobs.studies.common.isotope_study import ModelStudy
from firnfleet.jobs.studies.isotopes.budget import TERMS, Budget
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

if TYPE_CHECKING:
    import xarray as xr

_PARAMETERS = {
    "supersaturation": ("supersaturation_slope",),
    "surface_offset": ("surface_intercept",),
    "lapse_rate": ("lapse_rate", "d18O_lapse_rate"),
}
"""The parameters of the terms that are not named after their only one."""


def total_errors(
    study: ModelStudy[IsotopeParameters], summary: xr.Dataset, budget: Budget
) -> DerivedResults:
    """Return `total_sd`, and the terms of each change for the group `uncertainty`."""
    is_drawn = _drawn_terms(study)
    uncertainty: dict[str, Labelled] = {}
    totals, warnings = {}, []
    for series, of in _series(study):
        for change in ("", *(f"_change{suffix}" for suffix in study.job.changes)):
            name = series + change
            if name not in study.variables or name.endswith("cold_source_share"):
                continue  # an undated core has no changes, and a weight has no Gaussian error
            mean = summary[name].sel(statistic="mean").values
            reference, spread = summary[of + change].sel(statistic=["mean", "sd"]).values
            terms = budget.terms(of, change)
            drawn, others = ((terms[which] ** 2).sum(axis=0) for which in (is_drawn, ~is_drawn))
            variance = others + np.fmax(drawn, spread**2) + (mean - reference) ** 2
            totals[name] = np.sqrt(variance)
            if change:
                uncertainty |= _describe_change(study, name, terms, totals[name])
                if np.isfinite(mean).any() and np.isnan(variance).all():
                    warnings.append(
                        f"{name} has no interval, as a whole window is outside the range of some "
                        "variants of the model."
                    )
    note = (
        "The s.d. holds the budget of Markle & Steig (2022), the error of the surface relation and "
        f"any members' spread. It leaves out {'; '.join(_left_out(study))}."
    )
    return DerivedResults({"uncertainty": uncertainty}, (note,), tuple(warnings), total_sd=totals)


def whole_draws(
    study: ModelStudy[IsotopeParameters], members: xr.Dataset, summary: xr.Dataset, budget: Budget
) -> dict[str, Array]:
    """Return draws of each series but the linear ones: a member, plus the errors that it lacks."""
    from firnfleet.jobs.reporting.reading import drawn_members  # loads xarray

    names = [n for n, _ in _series(study) if not re.search("linear_|cold_source_share", n)]
    count = min(STORED_DRAWS, MOST_VALUES // max(summary[name][0].size for name in names))
    rng, is_drawn = np.random.default_rng(study.job.seed), _drawn_terms(study)
    draws = drawn_members(members, names if count >= 30 else (), count)
    scores = rng.standard_normal((count, len(TERMS)))
    scores[:, TERMS.index("measurement")] = 1
    offsets = {summary[name].dims: rng.standard_normal(count) for name in names}  # one a core
    for name in draws:
        scores[:, TERMS.index("surface_offset")] = offsets[summary[name].dims]
        spread = np.nan_to_num(summary[name].sel(statistic="sd").to_numpy())
        drawn = np.sum(budget.terms(name)[is_drawn] ** 2, axis=0)
        lacking = np.sqrt(
            1 - np.divide(spread**2, drawn, np.ones_like(drawn), where=spread**2 < drawn)
        )
        draws[name] += budget.draws(name, scores * ~is_drawn)
        draws[name] += lacking * budget.draws(name, scores * is_drawn)
    return draws


def _drawn_terms(study: ModelStudy[IsotopeParameters]) -> NDArray[np.bool_]:
    """Say which of the `TERMS` the members of a sweep draw."""
    return np.array(
        [t == "measurement" or bool(study.priors.keys() & _PARAMETERS.get(t, {t})) for t in TERMS]
    )


def _series(study: ModelStudy[IsotopeParameters]) -> Iterator[tuple[str, str]]:
    """Name each reconstructed series, and the series whose error it has.

    A linear temperature has the error of the nonlinear one, and their difference besides.
    """
    for name, variable in study.variables.items():
        is_series = any(dim.endswith(("sample", "stack_age")) for dim in variable.dims)
        if is_series and not name.endswith("ambiguous"):
            is_linear = "fit" in variable.dims and name.endswith("_temperature")
            yield name, "".join(name.rsplit("linear_", 1)) if is_linear else name


def _describe_change(
    study: ModelStudy[IsotopeParameters], name: str, terms: Array, total: Array
) -> dict[str, Labelled]:
    variable = study.variables[name]
    units, dims, long_name = variable.units, variable.dims, variable.long_name
    if dims:
        terms = terms.reshape(len(TERMS), -1) * np.ones(total.size)
    found = {"terms": Labelled(terms, units, f"terms of the error of {long_name}", ("term", *dims))}
    if dims:
        found["total_sd"] = Labelled(total, units, f"total s.d. of {long_name}", dims)
    return {f"{name}_{part}": values for part, values in found.items()}


def _left_out(study: ModelStudy[IsotopeParameters]) -> Iterator[str]:
    yield "dating"
    yield "changes through time in the model's physics"
    if not any(study.options("d18O_sd") + study.options("dD_sd")):
        yield "measurement error, as the job gives no d18O_sd or dD_sd"
