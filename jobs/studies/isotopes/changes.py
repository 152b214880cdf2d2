"""The `total_sd` of each `NAME_change`: the paper's uncertainty budget, and the members' spread.

Each term of the budget is worked out on the change itself, so that whatever a variant of the model
adds to both windows cancels. A term whose parameter the job varies is in the spread, and is not
counted again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.common.isotope_study import ModelStudy
from firnfleet.jobs.studies.isotopes.budget import (
    TERMS,
    Run,
    mixing_error,
    term_size,
    variant_pairs,
)
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

if TYPE_CHECKING:
    import xarray as xr

PARAMETER_OF = {term: term for term in TERMS} | {"supersaturation": "supersaturation_slope"}
"""If the job varies a term's parameter, the members' spread replaces that term."""


def change_errors(
    study: ModelStudy[IsotopeParameters], summary: xr.Dataset, run: Run
) -> DerivedResults:
    """Return each change's `total_sd`, with its parts in the group `uncertainty`."""
    if not study.job.change:
        return DerivedResults()
    budget = _budget(study, run)
    spreads = {name: summary[name].sel(statistic="sd").values for name in budget}
    is_varied = np.isin([PARAMETER_OF[term] for term in TERMS], list(study.priors))
    uncertainty, totals, missing = {}, {}, {}
    for name, terms in budget.items():
        variable, of = study.variables[name], name
        if "fit" in variable.dims and name.endswith("_temperature_change"):
            # A linear change has the error of the nonlinear one, and their difference besides.
            of = "".join(name.rsplit("linear_", 1))
            terms = budget[of][:, None] * np.ones(summary.sizes["fit"])
        spread = spreads[of]
        if np.isfinite(spread).all():
            terms = np.where(is_varied, 0, terms.T).T
        variance = np.nansum(terms**2, axis=0) + np.nan_to_num(spread) ** 2
        mean = summary[name].sel(statistic="mean").values
        if of != name:
            variance += (mean - summary[of].sel(statistic="mean").values) ** 2
        total = np.where(np.isfinite(mean), np.sqrt(variance), np.nan)

        units, dims = variable.units, variable.dims
        uncertainty[f"{name}_terms"] = Labelled(
            terms, units, f"terms of the error of {variable.long_name}", ("term", *dims)
        )
        if dims:
            described = f"total s.d. of {variable.long_name}"
            uncertainty[f"{name}_total_sd"] = Labelled(total, units, described, dims)
        else:
            totals[name] = float(total)
        if not dims and np.isfinite(mean) and np.isnan(terms).any():
            missing[name] = ", ".join(np.array(TERMS)[np.isnan(terms)])
    warnings = tuple(
        f"The total s.d. of {name} leaves out {terms}: a whole window is outside the range of "
        "those variants of the model."
        for name, terms in missing.items()
    )
    has_spread = any(np.isfinite(sd).any() for sd in spreads.values())
    notes = (_total_sd_note(study, has_spread),)
    return DerivedResults({"uncertainty": uncertainty}, notes, warnings, total_sd=totals)


def _budget(study: ModelStudy[IsotopeParameters], run: Run) -> dict[str, Array]:
    """Return `TERMS`, along the first axis, for each change."""
    base = study.base
    series = [name for name in study.variables if f"{name}_change" in study.variables]

    def difference(one: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
        """Subtract sample by sample, so that both changes are over the samples that both solve."""
        return {name: one[name] - other[name] for name in series}

    change_of = with_changes(study, difference)
    moved = {
        term: [change_of(run(**one), run(**other)) for one, other in compared]
        for term, compared in variant_pairs(base).items()
    }

    def size(term: str, name: str) -> Array:
        if term == "mixing":
            return np.array(_mixing(name, base.surface_slope))
        return term_size(term, np.array([each[name] for each in moved[term]]))

    return {
        name: np.array(np.broadcast_arrays(*(size(term, name) for term in TERMS)))
        for name in (f"{each}_change" for each in series)
    }


def _mixing(name: str, surface_slope: float) -> float:
    """Return the term for mixing in transport, which is 0 for what is not a temperature.

    The paper's figure is the scatter of this error over the state space. It belongs to a climate
    and not to a sample, so it does not average down within a window, and each window has its own.
    """
    *_, side, quantity, _ = name.split("_")
    if quantity != "temperature":
        return 0.0
    return math.sqrt(2) * mixing_error(side, "relative", surface_slope)


def _total_sd_note(study: ModelStudy[IsotopeParameters], has_spread: bool) -> str:
    holds = "the budget of Markle & Steig (2022)" + " and the members' spread" * has_spread
    return (
        f"The total s.d. of a change holds {holds}. It leaves out "
        f"{'; '.join(_left_out(study, has_spread))}."
    )


def _left_out(study: ModelStudy[IsotopeParameters], has_spread: bool) -> Iterator[str]:
    varied = set(study.priors) if has_spread else set()
    yield "changes in the season of snowfall and in the surface relation"
    yield "dating"
    corrected = "seawater" in study.job.data
    yield "the error of the sea-water series" if corrected else "the change in sea water"
    if not (has_spread and any(study.options("d18O_sd") + study.options("dD_sd"))):
        yield "measurement error"
    if study.base.evaporation_diffusivity != "constant" and "turbulence_exponent" not in varied:
        yield "the kinetic fractionation in evaporation"
    if "upstream" in study.job.data:
        if not has_spread:
            yield "for values at the site, the error of the source's height"
        if rates := sorted({"lapse_rate", "d18O_lapse_rate"} - varied):
            yield f"for values at the site, the error of {' and '.join(rates)}"
    if study.settings.reconstruct_humidity or study.options("cold_sources") != ["ignore"]:
        yield "for all but temperatures, mixing in transport"
