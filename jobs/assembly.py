"""Assembling a result: the merged arrays, their summary, and what the study concludes."""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ensemble.diagnostics import worst
from ensemble.durable import remove_abandoned, replacing_directory
from ensemble.errors import InputError, describe
from ensemble.merging.draws import merge_draws
from ensemble.merging.members import merge_members
from ensemble.merging.sensitivity import write_sensitivity
from ensemble.merging.statistics import Survey, summarise
from ensemble.merging.writer import attach, dims_of, put
from ensemble.schedule import Rule
from jobs.manifest import job_text
from jobs.messages import diagnostics_text, name_some
from jobs.results import count_chunks
from jobs.run_directory import FORMAT_VERSION, RunDirectory
from jobs.selection import Remarks, Surveyed, choose_chains, choose_members, survey_runs
from jobs.study import Findings, Study
from jobs.work import stored_study

_STRAY = 3.0  # standard deviations between a chain's mean and the others'


@dataclass(frozen=True)
class Trim:
    """What to leave out of chains."""

    burn: int = 0
    thin: int = 1
    drop_chains: Collection[int] = ()


def assemble(runs: Sequence[RunDirectory], out: Path, trim: Trim) -> dict[str, Any]:
    """Write the result of `runs` at `out`, whole or not at all, and return its summary."""
    remarks = Remarks()
    surveyed = survey_runs(runs, remarks)
    study = stored_study(runs[0])
    remove_abandoned(out.parent)
    with replacing_directory(out) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        root = zarr.create_group(partial)
        if runs[0].lengths:
            counts = _write_chains(root, surveyed, study, trim, remarks)
        else:
            counts = _write_members(root, surveyed, study, remarks)
        if study.observed or runs[0].lengths:
            observed = root.create_group("observed_data")
            for name, array in study.observed.items():
                put(observed, name, array)
        _attach_coordinates(root, study)
        provenance = _provenance(surveyed, study, trim)
        root.attrs.update(format_version=FORMAT_VERSION, study=provenance["study"])
        findings = _conclude(root, partial, study)
        summary = {
            "study": provenance["study"],
            "complete": remarks.complete,
            **counts,
            "quantities": _quantities(root, study, findings),
            "warnings": [*remarks.warnings, *study.warnings, *findings.warnings],
            "notes": list(dict.fromkeys([*study.notes, *findings.notes, *remarks.notes])),
        }
        root.attrs.update(summary=summary, provenance=provenance, chunk_files=count_chunks(partial))
        zarr.consolidate_metadata(partial)
    return summary


def _write_members(
    root: zarr.Group, runs: Sequence[Surveyed], study: Study[Any], remarks: Remarks
) -> dict[str, Any]:
    tally, names = merge_members(root, choose_members(runs, remarks), study.variables)
    survey = summarise(root, "members", names)
    if tally.failed:
        remarks.warnings.append(
            f"{tally.failed} of {tally.done} members failed, the first with: {tally.first_error}"
        )
    outputs = [name for name in names if name not in study.priors]
    _note_undefined(root, "members", survey, outputs, tally.failed / tally.done, remarks)
    if study.job.sweep and study.job.sweep.design == "sensitivity":
        write_sensitivity(root, list(study.priors), outputs, study.job.seed)
    return {"members": tally.done, "failed": tally.failed}


def _write_chains(
    root: zarr.Group, runs: Sequence[Surveyed], study: Study[Any], trim: Trim, remarks: Remarks
) -> dict[str, Any]:
    lengths = runs[0].run.lengths
    assert lengths
    chains, drawn = choose_chains(runs, trim.drop_chains, remarks)
    kept = range(lengths.warmup + trim.burn, lengths.warmup + drawn, trim.thin)
    if not kept:
        raise InputError(f"--burn {trim.burn} leaves nothing of the chains' {drawn} draws.")
    names = merge_draws(root, chains, kept, study.variables)
    if lengths.warmup:
        merge_draws(root, chains, range(lengths.warmup), study.variables, warmup=True)
    survey = summarise(root, "posterior", names, runs[0].run.manifest["unmonitored"])
    sparse = [name for name in names if "kept_every" in root[f"posterior/{name}"].attrs]
    if sparse and (every := root[f"posterior/{sparse[0]}"].attrs["kept_every"]) != 1:
        remarks.notes.append(f"Kept for one draw in {every}, and NaN between: {', '.join(sparse)}.")
    _note_undefined(root, "posterior", survey, [n for n in names if n not in sparse], 0, remarks)

    rule = lengths.until or Rule()
    r_hat, ess = worst(survey.diagnostics)
    if not rule.holds(r_hat, ess):
        remarks.warnings.append(
            f"The chains have not converged: {diagnostics_text(r_hat, ess)}, where at most "
            f"{rule.r_hat:g} and at least {rule.ess:g} are wanted. Run them for longer."
        )
    for place in np.flatnonzero(np.asarray(survey.separation) > _STRAY):
        number = chains[place].number
        remarks.warnings.append(
            f"Chain {number} is stuck away from the others. It may have found another mode: look "
            f"at its trace before you merge with --drop-chain {number}."
        )
    diverging: Any = root.get("sample_stats/diverging")
    if diverging is not None and (count := int(diverging[...].sum())):
        remarks.warnings.append(
            f"{count} of {diverging.size} draws ended in a divergence, so the sampler may have "
            "missed a narrow part of the posterior."
        )
    return {
        "chains": len(chains),
        "draws": len(kept),
        "max_r_hat": r_hat,
        "min_ess": ess,
        "converged": rule.holds(r_hat, ess),
    }


def _note_undefined(
    root: zarr.Group, group: str, survey: Survey, names: list[str], failed: float, remarks: Remarks
) -> None:
    """Say which arrays have values that are not finite, beyond the share of failed members."""
    counts = []
    for name in names:
        array: Any = root[f"{group}/{name}"]
        lost = round(failed * array.size)
        if survey.undefined[name] > lost:
            counts.append(f"{name} ({survey.undefined[name] - lost} of {array.size - lost})")
    if counts:
        remarks.notes.append(f"Undefined values, left out of the summary: {name_some(counts)}.")


def _attach_coordinates(root: zarr.Group, study: Study[Any]) -> None:
    for _, group in root.groups():
        attach(group, study.coordinates)


def _conclude(root: zarr.Group, path: Path, study: Study[Any]) -> Findings:
    """Add the study's findings. Should they fail, the ensemble is still worth having."""
    if type(study).conclude is Study.conclude:
        return Findings()
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="zarr", consolidated=False) as result:
            findings = study.conclude(result)
    except Exception as error:
        return Findings(warnings=(f"The study could not draw its conclusions: {describe(error)}",))
    for name, arrays in findings.groups.items():
        group = root.require_group(name)
        for key, array in arrays.items():
            put(group, key, array)
        attach(group, study.coordinates)
    return findings


def _quantities(
    root: zarr.Group, study: Study[Any], findings: Findings
) -> dict[str, dict[str, Any]]:
    """Return the mean, sd and units of each scalar, with None for what JSON cannot hold."""
    summary: Any = root["summary"]
    arrays = dict(summary.arrays())
    # What was asked for comes first: changes, then outputs, then the parameters that were varied.
    ranks = {name: rank for rank, name in enumerate(study.variables)}
    names = sorted(
        arrays,
        key=lambda n: (not n.endswith("_change"), n in study.priors, ranks.get(n, len(ranks)), n),
    )
    scalars = {
        name: (*arrays[name][:2], arrays[name].attrs["units"])
        for name in names
        if dims_of(arrays[name]) == ("statistic",) and name != "statistic"
    }
    for group in findings.groups.values():
        for name, array in group.items():
            if not array.dims and np.asarray(array.values).dtype.kind in "fiub":
                scalars.setdefault(name, (array.values, math.nan, array.units))
    return {
        name: {"mean": _finite(mean), "sd": _finite(sd), "units": units}
        for name, (mean, sd, units) in scalars.items()
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _provenance(runs: Sequence[Surveyed], study: Study[Any], trim: Trim) -> dict[str, Any]:
    first = runs[0].run
    return {
        "study": first.manifest["study"],
        "job": job_text(first),
        "inputs": {
            key: {"name": Path(entry["file"]).name, "sha256": entry["sha256"]}
            for key, entry in first.manifest["inputs"].items()
        },
        "versions": first.manifest["versions"],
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
