"""Weighing the members of a sweep by the likelihood of observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.observed_outputs import ObservedOutput
from firnfleet.ensemble.merging.crossed import value_labels
from firnfleet.ensemble.merging.weighted import FEWEST_EFFECTIVE, effective_count
from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.observations import point_axes, predictions


@dataclass
class Weighing:
    """What observations say of a sweep. Each value of a `cross` is a case, and is weighed apart."""

    weight: Labelled
    """Along `member` and the crossed dimensions. It is NaN for a member that cannot be judged."""
    predicted: dict[str, Labelled] = field(default_factory=dict)
    """The weighted mean, and `NAME_sd`, of each output at its observed points."""
    effective: dict[str, float] = field(default_factory=dict)
    """By case. Without a `cross`, the one case is named ""."""
    misfits: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def weigh_members(
    members: xr.Dataset, observed: Sequence[ObservedOutput], earlier: str | None = None
) -> Weighing:
    """Weigh each member by its likelihood, and judge the fit.

    `earlier` names an output that holds the log-likelihood of other data, which then count too.
    """
    dims = tuple(map(str, members["status"].dims))
    weights = np.empty(members["status"].shape)
    found, cases = Weighing(Labelled(weights, "1", "Weight", dims)), weights.shape[1:]
    moments = [np.empty((2, *cases, each.places.size)) for each in observed]
    labels = value_labels({dim: members[dim].values.tolist() for dim in dims[1:]})
    for label, index in zip(labels, np.ndindex(cases), strict=True):
        case = members.isel(dict(zip(dims[1:], index, strict=True)))
        where = f"With {','.join(dims[1:])} = {label}: " if cases else ""
        weights[:, *index] = _weigh_case(case, observed, earlier, where, found)
        shares = np.nan_to_num(weights[:, *index])
        found.effective[label] = float(effective_count(shares))
        for each, array in zip(observed, moments, strict=True):
            array[:, *index] = _moments(each, case, shares)
    axes = point_axes(observed)
    for each, (mean, sd) in zip(observed, moments, strict=True):
        name, axis = each.name, axes[each.name]
        units, along = members[name].attrs.get("units", "1"), (*dims[1:], *axis.dims)
        found.predicted[axis.dims[0]] = axis
        found.predicted[name] = Labelled(mean, units, name, along)
        found.predicted[f"{name}_sd"] = Labelled(sd, units, f"{name}: s.d.", along)
    return found


def _weigh_case(
    members: xr.Dataset,
    observed: Sequence[ObservedOutput],
    earlier: str | None,
    where: str,
    found: Weighing,
) -> Array:
    """Return the weights of one case, and add its misfits and warnings to those `found`."""
    failed = (status := members["status"].values) != "ok"
    if failed.all():
        raise InputError(f"{where}Every member failed or is yet to run, so none can be weighed.")
    chi_squares = np.array(
        [np.concatenate([*map(each.chi_square, predictions(each, members))]) for each in observed]
    )
    terms = {f"observations.{o.name}": row for o, row in zip(observed, chi_squares, strict=True)}
    if earlier:
        terms[earlier] = -2 * members[earlier].values
    judged = ~failed & np.isfinite(total := np.sum([*terms.values()], axis=0))
    blocks = " or ".join(key for key, row in terms.items() if not np.isfinite(row[~failed]).all())
    if not judged.any():
        raise InputError(f"{where}No member has a finite value at every point of {blocks}.")
    if count := np.sum(status == "failed"):
        found.warnings.append(f"{where}Failed members weigh nothing: {count} of {failed.size}.")
    if undefined := np.sum(~failed & ~judged):
        found.warnings.append(
            f"{where}Members with no finite value at a point of {blocks} weigh nothing: "
            f"{undefined} of {failed.size}."
        )
    shares = np.exp(-0.5 * (total[judged] - total[judged].min()))
    shares /= shares.sum()
    if too_few := (effective := effective_count(shares)) < FEWEST_EFFECTIVE:
        found.warnings.append(
            f"{where}The weights leave {math.floor(10 * effective) / 10:g} effective members of "
            f"{failed.size}. Under {FEWEST_EFFECTIVE}, no s.d. or interval is given, and the means "
            'may be far off. Run more members, or fit with [chains] sampler = "emulator".'
        )
    for each, squares in zip(observed, chi_squares[:, judged], strict=True):
        if misfit := each.misfit(squares, shares):
            size = math.sqrt(shares @ squares / each.places.size)
            unsure = (
                f"The members that weigh most miss observations.{each.name} by {size:.3g} times "
                "the stated error (rms). They are too few to tell whether the model is at fault, "
                "or the sweep has no member near the answer."
            )
            found.misfits.append(where + (unsure if too_few else misfit))
    weights = np.full(failed.size, np.nan)
    weights[judged] = shares
    return weights


def _moments(observed: ObservedOutput, members: xr.Dataset, weights: Array) -> Array:
    """Return the weighted mean and s.d. at the observed points, from one block at a time."""
    values, start = observed.observations.values, 0
    sums = np.zeros((2, values.size))
    for rows in predictions(observed, members):
        shares = weights[start : (start := start + len(rows))]
        errors = rows[shares > 0] - values
        sums += shares[shares > 0] @ np.array([errors, errors**2])
    effective = effective_count(weights)
    scale = effective / (effective - 1) if effective >= FEWEST_EFFECTIVE else np.nan
    return np.array([values + sums[0], np.sqrt(scale * np.maximum(sums[1] - sums[0] ** 2, 0))])
