"""Assembling a result: the merged arrays, their summary, and what the study concludes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zarr

from firnfleet.ensemble.errors import tolerate
from firnfleet.ensemble.merging.executors import Parallelism
from firnfleet.ensemble.merging.writer import alike_but_for_case, attach, dims_in, put
from firnfleet.ensemble.storage.store import DamagedPart
from firnfleet.jobs.formats import FORMAT_VERSION
from firnfleet.jobs.results.files import root_attributes
from firnfleet.jobs.runs.additions import replacing_result
from firnfleet.jobs.runs.chain_choice import WHOLE, Trim, choose_chains
from firnfleet.jobs.runs.chain_groups import write_chains
from firnfleet.jobs.runs.compatibility import code_digests
from firnfleet.jobs.runs.conclusions import conclude
from firnfleet.jobs.runs.description import StudyDescription
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.emulator_groups import write_emulated
from firnfleet.jobs.runs.member_groups import write_members
from firnfleet.jobs.runs.merge_study import carry_over, choose_study
from firnfleet.jobs.runs.merged_run import runs_in
from firnfleet.jobs.runs.model_notes import accepted_edits, note_model
from firnfleet.jobs.runs.prior_checks import PriorFindings, check_priors
from firnfleet.jobs.runs.quantities import scalar_quantities
from firnfleet.jobs.runs.recovery import find_description
from firnfleet.jobs.runs.selection import (
    Known,
    ListedRun,
    MergeMessages,
    is_pooled,
    list_runs,
    refuse_lesser,
)
from firnfleet.jobs.runs.starting import job_text
from firnfleet.jobs.runs.usage import add_up_usage, list_versions
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.comparison import COMPARISON


@dataclass(frozen=True)
class Merge:
    """The options of a merge.

    `force` replaces a complete result even if parts that it was made from have been lost. A damaged
    part is left out, unless the caller `mends` it (computes it again): that raises `DamagedPart`.
    `accept_edits` joins runs whose code differs.
    """

    trim: Trim = WHOLE
    force: bool = False
    parallelism: Parallelism = field(default_factory=Parallelism)
    known: Known = field(default_factory=Known)
    mends: bool = False
    accept_edits: bool = False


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
    lead, study = choose_study(runs, messages)
    with replacing_result(out) as partial:
        with how.parallelism.executor([run.store for run in runs], out) as executor:
            listed = list_runs(
                runs, how.known, executor, messages, verify=verify, accept_edits=how.accept_edits
            )
            if not how.force:
                refuse_lesser(out, listed, trim.drop_chains, messages)
            note_model(listed, messages)
            description = find_description(listed[lead], study, messages)
            root, chains = zarr.create_group(partial), []
            if runs[0].lengths:
                chains = choose_chains(listed, trim, messages)
                description = carry_over(listed, chains, description, study is not None, messages)
                counts = write_chains(root, listed, chains, description, executor, messages)
            elif runs[0].budget:
                counts = write_emulated(root, listed, description, study, executor, messages)
            else:
                counts = write_members(root, listed, description, executor, messages)
        if description.observed or runs[0].lengths:
            observed = root.create_group("observed_data")
            for name, array in description.observed.items():
                put(observed, name, array)
        for _, group in root.groups():
            attach(group, description.coordinates)
            if group.basename in ("members", "posterior") and (
                alike := alike_but_for_case(dims_in(group))
            ):
                messages.warnings.append(
                    f"The names {', '.join(alike)} differ only in case. A copy of the result on a "
                    "disk that ignores case, as most Macs do, loses some. Rename them, or export "
                    "to NetCDF first."
                )
        provenance = _provenance(listed, description, trim)
        if chains and is_pooled(listed):
            provenance["chains"] = [chain.provenance() for chain in chains]
        provenance["conclusions"] = study is not None
        provenance["all_versions"] = list_versions(listed, messages)
        root.attrs.update(format_version=FORMAT_VERSION, study=provenance["study"])
        derived = conclude(root, partial, study) if study else DerivedResults()
        priors = _check_priors(root, study, derived) if study else PriorFindings()
        _write_comparison(root, description)
        checked = derived.misfits is not None
        misfits = [*(derived.misfits or ()), *priors.conflicts]
        doubts = [*messages.warnings, *misfits, *description.warnings, *derived.warnings]
        notes = [*description.notes, *derived.notes, *priors.notes, *messages.notes]
        summary = {
            "study": provenance["study"],
            "complete": messages.complete,
            **counts,
            "fits": not misfits if checked else None,
            "misfits": misfits if checked else [],
            "quantities": scalar_quantities(root, description, derived),
            "usage": add_up_usage(listed),
            "warnings": list(dict.fromkeys([*doubts, *priors.warnings])),
            "notes": list(dict.fromkeys(notes)),
        }
        root.attrs.update(root_attributes(partial, summary, provenance))
        if not (how.force or messages.complete):  # a whole result may have come meanwhile
            refuse_lesser(out, listed, trim.drop_chains, messages)
    return summary


def _check_priors(root: zarr.Group, study: Study[Any], derived: DerivedResults) -> PriorFindings:
    try:
        return check_priors(root, study, derived.approximate_draws)
    except Exception as error:
        return PriorFindings(warnings=[f"The priors could not be checked: {tolerate(error)}"])


def _write_comparison(root: zarr.Group, description: StudyDescription) -> None:
    if description.comparison:
        group = root.create_group(COMPARISON, attributes={"label": description.comparison_label})
        for name, array in description.comparison.items():
            put(group, name, array)


def _provenance(
    runs: Sequence[ListedRun], description: StudyDescription, trim: Trim
) -> dict[str, Any]:
    first = runs[0].run
    held = ((each, entry) for each in runs for entry, _ in runs_in(each.run))
    entries = [entry | {"first": each.offsets[entry["seed"]]} for each, entry in held]
    return {
        "study": first.manifest.study,
        "study_version": first.manifest.study_version,
        "sampler_version": first.manifest.sampler_version,
        "job": job_text(first),
        "inputs": _inputs([each.run for each in runs]),
        "versions": first.manifest.versions,
        "edits": accepted_edits(runs),
        "citations": description.citations,
        "data_citations": description.data_citations,
        "runs": [entry for at, entry in enumerate(entries) if entry not in entries[:at]],
        "burn": trim.burn,
        "thin": trim.thin,
        "dropped_chains": sorted(trim.drop_chains),
    }


def _inputs(runs: Sequence[RunDirectory]) -> dict[str, Any]:
    """Describe the first run's inputs, and any module that only a later one has imported."""
    inputs: dict[str, Any] = {}
    for run in runs:
        digests = code_digests(run)
        for key, entry in run.manifest.inputs.items():
            file = inputs.setdefault(key, {"name": Path(entry.file).name, "sha256": entry.sha256})
            if key in digests and file["sha256"] == entry.sha256:
                file["digest"] = digests[key]
    return inputs
