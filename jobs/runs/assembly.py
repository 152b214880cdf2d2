"""Assembling a result: the merged arrays, their summary, and what the study concludes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zarr

from firnfleet.ensemble.errors import tolerate
from firnfleet.ensemble.merging.executors import Parallelism
from firnfleet.ensemble.merging.writer import attach, put
from firnfleet.ensemble.storage.store import DamagedPart
from firnfleet.jobs.formats import FORMAT_VERSION
from firnfleet.jobs.results.files import list_contents
from firnfleet.jobs.runs.additions import replacing_result
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.ensembles import WHOLE, Trim, write_chains, write_members
from firnfleet.jobs.runs.manifest import job_text
from firnfleet.jobs.runs.model_notes import accepted_edits, note_model
from firnfleet.jobs.runs.prior_checks import PriorFindings, check_priors
from firnfleet.jobs.runs.quantities import scalar_quantities
from firnfleet.jobs.runs.selection import Known, ListedRun, MergeMessages, list_runs, refuse_lesser
from firnfleet.jobs.runs.usage import add_up_usage, list_versions
from firnfleet.jobs.runs.work import stored_study
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.comparison import COMPARISON, comparison_label


@dataclass(frozen=True)
class Merge:
    """How to merge. Only with `force` does a result take the place of a whole one that has more.

    A damaged part is left out or, if the caller `mends` it, raises `DamagedPart`.
    """

    trim: Trim = WHOLE
    force: bool = False
    parallelism: Parallelism = field(default_factory=Parallelism)
    known: Known = field(default_factory=Known)
    mends: bool = False


def assemble(runs: Sequence[RunDirectory], out: Path, how: Merge) -> dict[str, Any]:
    """Write the result of `runs` at `out`, whole or not at all, and return its summary.

    Parts are verified as they are read. Only if one is damaged are all verified first.
    """
    runs = [run.with_late_imports() for run in runs]
    try:
        return _assemble(runs, out, how, verify=False)
    except DamagedPart:
        if how.mends:
            raise
    return _assemble(runs, out, how, verify=True)


def _assemble(
    runs: Sequence[RunDirectory], out: Path, how: Merge, *, verify: bool
) -> dict[str, Any]:
    messages, trim = MergeMessages(), how.trim
    with replacing_result(out) as partial:
        with how.parallelism.executor([run.store for run in runs], out) as executor:
            listed = list_runs(runs, how.known, executor, messages, verify=verify)
            if not how.force:
                refuse_lesser(out, listed, trim.drop_chains, messages)
            note_model(listed, messages)
            study, root = stored_study(runs[0]), zarr.create_group(partial)
            if runs[0].lengths:
                counts = write_chains(root, listed, study, trim, executor, messages)
            else:
                counts = write_members(root, listed, study, executor, messages)
        if study.observed or runs[0].lengths:
            observed = root.create_group("observed_data")
            for name, array in study.observed.items():
                put(observed, name, array)
        _attach_coordinates(root, study)
        provenance = _provenance(listed, study, trim)
        provenance["all_versions"] = list_versions(listed, messages)
        root.attrs.update(format_version=FORMAT_VERSION, study=provenance["study"])
        derived = _postprocess(root, partial, study)
        priors = _check_priors(root, study, derived)
        _write_comparison(root, study)
        checked = derived.misfits is not None
        misfits = [*(derived.misfits or ()), *priors.conflicts]
        doubts = [*messages.warnings, *misfits, *study.warnings, *derived.warnings]
        notes = [*study.notes, *derived.notes, *priors.notes, *messages.notes]
        summary = {
            "study": provenance["study"],
            "complete": messages.complete,
            **counts,
            "fits": not misfits if checked else None,
            "misfits": misfits if checked else [],
            "quantities": scalar_quantities(root, study, derived),
            "usage": add_up_usage(listed),
            "warnings": list(dict.fromkeys([*doubts, *priors.warnings])),
            "notes": list(dict.fromkeys(notes)),
        }
        contents = list_contents(partial)
        files = sum(node.files for node in contents.values())
        root.attrs.update(
            summary=summary, provenance=provenance, chunk_files=files, contents=contents
        )
        if not (how.force or messages.complete):  # a whole result may have come meanwhile
            refuse_lesser(out, listed, trim.drop_chains, messages)
    return summary


def _attach_coordinates(root: zarr.Group, study: Study[Any]) -> None:
    for _, group in root.groups():
        attach(group, study.coordinates)


def _postprocess(root: zarr.Group, path: Path, study: Study[Any]) -> DerivedResults:
    """Add the study's conclusions. Should they fail, the ensemble is still worth having."""
    if type(study).postprocess is Study.postprocess:
        return DerivedResults()
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="zarr", consolidated=False) as result:
            derived = study.postprocess(result)
    except OSError:
        raise  # the disk's fault, and no reason to settle for a lesser result
    except Exception as error:
        return DerivedResults(
            warnings=(f"The study could not draw its conclusions: {tolerate(error)}",)
        )
    for name, arrays in derived.groups.items():
        group = root.require_group(name)
        for key, array in arrays.items():
            put(group, key, array)
            if name == "summary" and f"counts/{key}" in root:
                del root[f"counts/{key}"]
        attach(group, study.coordinates)
    return derived


def _check_priors(root: zarr.Group, study: Study[Any], derived: DerivedResults) -> PriorFindings:
    try:
        return check_priors(root, study, derived.approximate_draws)
    except Exception as error:
        return PriorFindings(warnings=[f"The priors could not be checked: {tolerate(error)}"])


def _write_comparison(root: zarr.Group, study: Study[Any]) -> None:
    if study.comparison:
        group = root.create_group(COMPARISON, attributes={"label": comparison_label(study)})
        for name, array in study.comparison.items():
            put(group, name, array)


def _provenance(runs: Sequence[ListedRun], study: Study[Any], trim: Trim) -> dict[str, Any]:
    first = runs[0].run
    return {
        "study": first.manifest["study"],
        "job": job_text(first),
        "inputs": {
            key: {"name": Path(entry["file"]).name, "sha256": entry["sha256"]}
            for key, entry in first.manifest["inputs"].items()
        },
        "versions": first.manifest["versions"],
        "edits": accepted_edits(runs),
        "citations": list(study.citations),
        "data_citations": list(dict.fromkeys(study.data_citations)),
        "runs": [
            {
                "name": each.run.path.name,
                "created": each.run.manifest["created"],
                "seed": each.run.job["seed"],
                "first": each.offset,
            }
            for each in runs
        ],
        "burn": trim.burn,
        "thin": trim.thin,
        "dropped_chains": sorted(trim.drop_chains),
    }
