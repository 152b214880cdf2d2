"""Writing the result of a weighed sweep: its members, their weights and their statistics."""

import shutil
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.observed_outputs import ObservedOutput
from firnfleet.ensemble.merging.result_chains import read_labelled
from firnfleet.ensemble.merging.weighted import FEWEST_EFFECTIVE, summarise_weighted
from firnfleet.ensemble.merging.writer import attach, labels_at, put
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.results.files import result_attributes, root_attributes
from firnfleet.jobs.runs.additions import replacing_result
from firnfleet.jobs.runs.conclusions import widen
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.inputs import walk
from firnfleet.jobs.runs.quantities import scalar_quantities
from firnfleet.jobs.runs.weighing import Weighing
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.observations import observed_data
from firnfleet.jobs.terminal.messages import name_some

_KEPT = ("study", "complete", "members", "calls", "failed")  # of the sweep's summary


def write_weighed(
    source: xr.DataTree,
    observed: Sequence[ObservedOutput],
    weighing: Weighing,
    given: StudyDescription,
    provenance: Mapping[str, Any],
    out: Path,
) -> dict[str, Any]:
    """Write the result at `out`, whole or not at all, and return its summary.

    `given` holds what the readers of the observations had to say.
    """
    before, members = source.attrs["summary"], source["members"].to_dataset()
    weight, prior = weighing.weight, source["summary"].to_dataset()
    ranks = {name.partition("[")[0]: rank for rank, name in enumerate(before["quantities"])}
    names = [str(name) for name in prior.variables if name in members.variables]
    fixed = [name for name in names if "member" not in members[name].dims]
    varying = sorted({*names} - {*fixed}, key=lambda name: (ranks.get(name, len(ranks)), name))
    with replacing_result(out) as partial:
        root = zarr.create_group(partial)
        stored = _copy_ensemble(source, partial)
        group = root.require_group("members")
        put(group, "weight", replace(weight, values=np.nan_to_num(weight.values)))
        variables = {stored[n]: labels_at(partial / "members" / stored[n]) for n in varying}
        sparse = summarise_weighted(root, variables, weight)
        total_sd = {}
        for name, variance in _other_errors(source, varying):
            weighted: Any = root[f"summary/{stored[name]}"]
            total_sd[stored[name]] = np.sqrt(weighted[1] ** 2 + variance)
        derived = DerivedResults(total_sd=total_sd)
        if total_sd:
            widen(root, derived)
        axes = (*weight.dims[1:], *fixed)
        coordinates = {name: read_labelled(partial / "members" / name) for name in axes}
        for name in ("summary", "counts", *(["spread"] if total_sd else [])):
            attach(root.require_group(name), coordinates)
        crossed = {dim: coordinates[dim] for dim in weight.dims[1:]}
        groups = {
            "observed_data": observed_data(observed),
            "predicted": weighing.predicted | crossed,
        }
        for name, arrays in groups.items():
            group = root.create_group(name)
            for key, array in arrays.items():
                put(group, key, array)
        sweep = tomllib.loads(provenance["job"])["sweep"]
        doubts = [
            *weighing.warnings,
            *weighing.misfits,
            *_doubts(sweep, observed, total_sd, sparse),
        ]
        if total_sd and "spread" not in source.children:
            doubts.append(
                "The sweep is of an earlier format, so only its scalars hold the study's errors. "
                "Its series hold the members' spread alone. A new run gives both."
            )
        notes = [*_notes(sweep, stored, total_sd), *given.notes]
        summary = {key: before[key] for key in _KEPT if key in before} | {
            "effective_members": weighing.effective if crossed else weighing.effective[""],
            "fits": not weighing.misfits,
            "misfits": weighing.misfits,
            "quantities": scalar_quantities(root, StudyDescription(variables), derived),
            "warnings": list(dict.fromkeys([*doubts, *given.warnings, *before["warnings"]])),
            "notes": [*notes, *(f"Before weighing: {note}" for note in before["notes"])],
        }
        root.attrs.update(root_attributes(partial, summary, provenance))
    return summary


def _copy_ensemble(source: xr.DataTree, partial: Path) -> dict[str, str]:
    """Copy the members and their unweighted summary. Return the name that each array now has."""
    origin, members = Path(source.encoding["source"]), source["members"].to_dataset()
    stored = {name: name for name in map(str, members.variables)}
    while stored.get("weight") in members.variables:
        stored["weight"] += "_"
    for group, name in {"members": "members", "summary": "prior_summary"}.items():
        for path in walk(origin / group):  # without their modes, which may forbid writing
            copy = partial / name / path.relative_to(origin / group)
            copy.mkdir() if path.is_dir() else shutil.copyfile(path, copy)
        if "weight" in stored and (partial / name / "weight").exists():
            (partial / name / "weight").rename(partial / name / stored["weight"])
    if result_attributes(origin).get("summary") != source.attrs["summary"]:
        raise InputError(f"{origin} was merged again while it was being weighed. Weigh it again.")
    return stored


def _other_errors(source: xr.DataTree, names: Sequence[str]) -> Iterator[tuple[str, Array]]:
    """Yield the variance that a study has added to that of the members, for each that has any."""
    quantities = source.attrs["summary"]["quantities"]
    for name in names:
        if "spread" in source.children and name in source["spread"].variables:
            whole, own = (
                source[group].variables[name][1].values for group in ("summary", "spread")
            )
        elif whole := quantities.get(name, {}).get("total_sd"):  # as formats 1 and 2 have it
            own = source["summary"].variables[name][1].values
        else:
            continue
        yield name, np.maximum(whole**2 - np.nan_to_num(own) ** 2, 0)


def _doubts(
    sweep: Mapping[str, Any],
    observed: Sequence[ObservedOutput],
    widened: Mapping[str, Array],
    sparse: Sequence[str],
) -> Iterator[str]:
    if sparse:
        yield (
            f"No s.d. or interval is given where NaN leaves under {FEWEST_EFFECTIVE} effective "
            f"members: {name_some(sparse)}."
        )
    if sweep.get("design") == "sensitivity":
        yield (
            "The members of a sensitivity design share values in groups, so they are worth up to "
            "several times fewer than the effective number says, and the intervals are less sure. "
            'Prefer design = "sobol" for weighing.'
        )
    for name in (each.name for each in observed if each.name in widened):
        yield (
            f"The study gives {name} errors that its members lack, and the weights do not allow "
            f"for them. Include them in observations.{name}.sd."
        )


def _notes(
    sweep: Mapping[str, Any], stored: Mapping[str, str], widened: Mapping[str, Array]
) -> Iterator[str]:
    if "table" in sweep or sweep.get("design") == "grid":
        kind = "table" if "table" in sweep else "grid"
        yield f"The {kind} is taken as the prior: before weighing, each member is equally probable."
    if "from" in sweep:
        yield (
            "The members were drawn from an earlier result. Observations that it was fitted to or "
            "weighed by must not be used again, or they count twice."
        )
    if widened:
        yield (
            "The intervals include the errors that the study adds to the members' spread, which "
            "the weights leave as they were."
        )
    if "weight" in stored:
        yield f"The sweep's own weight is stored as {stored['weight']}."
