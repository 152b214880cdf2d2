"""Finding the description of a run's study, also for a run that has not stored one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.result_chains import read_labelled
from firnfleet.ensemble.merging.writer import labels_at
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.counts import first_layout
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.results.files import has_lost_files, metadata, result_attributes
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.merged_run import MergedRun
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.catalogue import build_study

_ENSEMBLE_DIMS = ("member", "chain", "draw")
_UNDESCRIBED = "The run stores no description of its variables"


def find_description(
    listed: ListedRun, study: Study[Any] | None, messages: MergeMessages
) -> StudyDescription:
    """Return the best description that there is. `study` is the run's own, if it could be built."""
    run = listed.run
    if isinstance(run, MergedRun):
        described = StudyDescription.of(study) if study else _describe(run.path, "posterior")
        return replace(described, data_citations=run.provenance["data_citations"])
    if stored := StudyDescription.read(run.description_file):
        return stored
    if study:
        return StudyDescription.of(study)
    from_result = _from_result(run)
    if from_result and not run.has_user_code:  # the job itself describes a user's function
        return from_result
    if (todays := _from_todays_study(run)) and _fits_parts(todays, listed):
        if run.has_user_code:
            return todays
        messages.warnings.append(
            f"{_UNDESCRIBED}. Their units and coordinates, and the observed data, are those of "
            "today's study, and may not be those that the run had."
        )
        return replace(todays, notes=[], warnings=[])
    if from_result:
        return from_result
    messages.warnings.append(f"{_UNDESCRIBED}, so they have no units or coordinates.")
    varied = [name for name, given in run.job.get("parameters", {}).items() if type(given) is dict]
    varied += run.job.get("sweep", {}).get("columns", ())
    variables = {name: Variable("1", name, attributes={"parameter": 1}) for name in varied}
    return StudyDescription(variables)


def _from_result(run: RunDirectory) -> StudyDescription | None:
    """Read the description from the run's own result, if it has one and that is sound."""
    attributes = result_attributes(run.result)
    provenance = attributes.get("provenance", {})
    sources = [each["created"] for each in provenance.get("runs", ())]
    if run.manifest.created not in sources or has_lost_files(run.result):
        return None
    if any(text.startswith(_UNDESCRIBED) for text in attributes["summary"]["warnings"]):
        return None
    try:
        return _describe(run.result, "posterior" if run.lengths else "members")
    except (InputError, ValueError, KeyError):
        return None


def _describe(result: Path, ensemble: str) -> StudyDescription:
    variables, coordinates = {}, {}
    for name, label in _labels_in(result / ensemble).items():
        dims = tuple(dim for dim in label.dims if dim not in _ENSEMBLE_DIMS)
        if dims == label.dims:
            coordinates[name] = read_labelled(result / ensemble / name)
        elif name not in _ENSEMBLE_DIMS:
            # A study's parameters are scalars, so a series of that name took the place of one.
            replaces = "parameter" in label.attributes and bool(dims)
            variables[name] = replace(label, dims=dims, replaces_parameter=replaces)
    observed = _read_group(result / "observed_data")
    beside_data = metadata(result / "observed_data").get("attributes", {})
    for name in beside_data.get("coordinates", "").split():
        coordinates[name] = observed.pop(name)
    provenance = result_attributes(result)["provenance"]
    return StudyDescription(
        variables,
        coordinates,
        observed,
        _read_group(result / "comparison"),
        metadata(result / "comparison").get("attributes", {}).get("label", ""),
        citations=provenance["citations"],
        data_citations=provenance["data_citations"],
    )


def _labels_in(group: Path) -> dict[str, Variable]:
    arrays = (path for path in sorted(group.glob("*")) if "shape" in metadata(path))
    ours = result_attributes(group.parent).get("contents")  # a user's own may have no labels
    return {p.name: labels_at(p) for p in arrays if not ours or f"{group.name}/{p.name}" in ours}


def _read_group(group: Path) -> dict[str, Labelled]:
    return {name: read_labelled(group / name) for name in _labels_in(group)}


def _from_todays_study(run: RunDirectory) -> StudyDescription | None:
    with suppress(Exception):  # another version of the study may refuse the job in any way
        job = parse_job(run.job, run.path)
        return StudyDescription.of(build_study(job, defaults=run.manifest.defaults))
    return None


def _fits_parts(description: StudyDescription, listed: ListedRun) -> bool:
    """Say whether each stored array is as long as the coordinates along its dimensions."""
    shapes: Mapping[str, list[int]]
    if listed.run.lengths:
        stored = (record.get("shapes", {}) for record in listed.records.values())
        shapes = {key.partition("/")[2]: each[key] for each in stored for key in each}
    else:
        shapes = first_layout([listed.records])
    lengths = {
        dim: length
        for array in description.coordinates.values()
        for dim, length in zip(array.dims, np.shape(array.values), strict=True)
    }
    return all(
        lengths.get(dim, length) == length
        for name in shapes.keys() & description.variables.keys()
        for dim, length in zip(description.variables[name].dims, shapes[name], strict=False)
    )
