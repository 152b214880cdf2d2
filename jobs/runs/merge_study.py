"""The study that draws the conclusions of a merge, and what a merge takes over from results."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.result_chains import read_labelled, read_values
from firnfleet.jobs.results.files import metadata
from firnfleet.jobs.runs.chain_choice import Chain
from firnfleet.jobs.runs.compatibility import short_names
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.runs.merged_run import MergedRun
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages
from firnfleet.jobs.runs.versions import version_difference
from firnfleet.jobs.runs.work import stored_study
from firnfleet.jobs.studies.base import Study

_LEFT_OUT = "The study's conclusions and the checks of the priors are left out"
_WITHOUT_STUDY = (
    *("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats", "observed_data"),
    *("summary", "counts", "diagnostics", "comparison", "evidence", "probabilities"),
)


def choose_study(
    runs: Sequence[RunDirectory], messages: MergeMessages
) -> tuple[int, Study[Any] | None]:
    """Build the study of the first run that allows it, or say why there will be no conclusions.

    Run directories go before results. Return the place of the run that describes the merge, too.
    """
    places = sorted(range(len(runs)), key=lambda place: isinstance(runs[place], MergedRun))
    reasons = []
    for place in places:
        run = runs[place]
        if difference := version_difference(run):
            reason = f"{_LEFT_OUT}; firnfleet {run.manifest.release} draws them. {difference}"
            reasons.append((messages.notes, reason))
            continue
        try:
            return place, stored_study(_as_run(run) if isinstance(run, MergedRun) else run)
        except InputError as error:  # as when a copy of the data has been lost
            reasons.append((messages.warnings, f"{_LEFT_OUT}: {error}"))
    said, reason = reasons[0]
    said.append(reason)
    return places[0], None


def carry_over(
    runs: Sequence[ListedRun],
    chains: Sequence[Chain],
    description: StudyDescription,
    concluded: bool,
    messages: MergeMessages,
) -> StudyDescription:
    """Repeat what results said that still holds, and return the description of all the chains."""
    names = short_names([each.run for each in runs])
    for each in runs:
        run, name = each.run, names[each.run.path]
        if not (isinstance(run, MergedRun) and any(chain.listed is each for chain in chains)):
            continue
        burn, thin, dropped = map(run.provenance.get, ("burn", "thin", "dropped_chains"))
        options = [f"--burn {burn}"] * bool(burn) + [f"--thin {thin}"] * (thin != 1)
        options += [f"--drop-chain {number}" for number in dropped or ()]
        trimmed = f" It was merged with {' '.join(options)}." if options else ""
        messages.notes.append(f"{name} is a result, and was merged by its provenance.{trimmed}")
        warnings = run.lasting_warnings(concluded=concluded)
        messages.warnings += [
            f"From {name}: {w}" for w in warnings if w not in description.warnings
        ]
        if not concluded:
            _say_what_is_lost(run, name, messages)
    if all("start" in chain.settings for chain in chains):
        return description
    return replace(description, notes=[n for n in description.notes if "chains.start" not in n])


def _say_what_is_lost(run: MergedRun, name: str, messages: MergeMessages) -> None:
    groups = [path.name for path in sorted(run.path.iterdir()) if metadata(path)]
    if "spread" in groups or any("total_sd" in q for q in run.summary["quantities"].values()):
        raise InputError(
            f"The intervals of {run.path} hold errors that only its study can add, and would come "
            "out too narrow. Give one of the run directories as well."
        )
    if lost := [group for group in groups if group not in _WITHOUT_STUDY]:
        messages.warnings.append(f"{name} has groups that this result lacks: {', '.join(lost)}.")
    messages.notes += [f"From {name}: {note}" for note in run.summary["notes"]]


def _as_run(result: MergedRun) -> RunDirectory:
    """Return a run whose study concludes as that of a result did.

    A user's function is not called, so its data are not needed, and the result holds what it was
    fitted to. A built-in study needs the copies of its data beside the result.
    """
    folder, job = result.path.parent, dict(result.job)
    if result.has_user_code:
        job["data"] = {}
        job["observations"] = {
            name: _observed(result, name, block) if "file" in block else block
            for name, block in job.get("observations", {}).items()
        }
    for entry in () if result.has_user_code else result.manifest.inputs.values():
        if not (folder / entry.file).exists() or checksum(folder / entry.file) != entry.sha256:
            raise InputError("they need the data. Give one of the run directories as well.")
    return RunDirectory(folder, replace(result.manifest, job=job))


def _observed(result: MergedRun, name: str, block: dict[str, Any]) -> dict[str, Any]:
    """Return `[observations.NAME]` with the numbers from `observed_data` in place of its file."""
    group = result.path / "observed_data"
    observed = read_labelled(group / name)
    given = {"values": np.asarray(observed.values), "sd": read_values(group / f"{name}_sd")}
    places = read_values(group / observed.dims[0])
    keys = {"correlation_length": block.get("correlation_length")}
    if axes := {*block.get("columns", ()), *block.get("at", ())} - given.keys():
        keys["at"] = {axes.pop(): places.tolist()}
    else:  # the places are indices into the output, between which there may be gaps
        for role, values in given.items():
            given[role] = np.full(math.prod(result.shapes[f"posterior/{name}"]), np.nan)
            given[role][places] = values
    return keys | {role: values.tolist() for role, values in given.items()}
