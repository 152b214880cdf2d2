"""Whether runs may be merged: they must have one posterior, or be sweeps of one model."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.config.distributions import read_distribution
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.manifest import MODULE, json_safe
from firnfleet.jobs.runs.merged_run import EMULATOR_ALONE, MergedRun
from firnfleet.jobs.runs.resuming import SIZES, Changes, differences, list_differences
from firnfleet.jobs.user_code.frozen import ModelFile
from firnfleet.jobs.user_code.syntax import syntax_digests, written_defaults

_EXPECTED = (*SIZES, "seed", "chains.until.*")
_HARMLESS = (
    *("chains.*", "sweep.time_limit", "resources.*", "variables.*"),
    *("data.*.copy", "data.comparison.label"),
)
"""The keys that leave the posterior as it is. Every sampler but the emulator is exact."""


def check_alike(runs: Sequence[RunDirectory], accept_edits: bool) -> tuple[list[str], list[str]]:
    """Refuse runs that do not belong together. Return notes and warnings of how they differ."""
    if len(runs) == 1:
        return [], []
    if any(run.budget for run in runs):
        raise InputError(EMULATOR_ALONE)
    first, names = runs[0], short_names(runs)
    # A result without digests may have a file whose digest another run knows.
    digests = {r.manifest.inputs[k].sha256: d for r in runs for k, d in code_digests(r).items()}
    defaults = _function_defaults(runs, digests)
    harmless: dict[str, dict[Path, Any]] = {}
    for run in runs[1:]:
        changed = _job_differences(first, run, defaults)
        if refused := {k: v for k, v in changed.items() if not _is_among(k, _HARMLESS)}:
            raise InputError(
                f"{run.path} ran a different job from {first.path}:\n{list_differences(refused)}\n"
                "Runs that are merged must have the same model, priors and data."
            )
        one, other = first.manifest, run.manifest
        if one.study_version != other.study_version:
            raise InputError(
                f"{first.path} and {run.path} were made by different versions of the study "
                f"(firnfleet {one.release} and {other.release}). Merge each alone."
            )
        if one.sampler_version != other.sampler_version and "chains.sampler" not in changed:
            changed["The sampler's version"] = one.sampler_version, other.sampler_version
        for key, (old, new) in changed.items():
            harmless.setdefault(key, {first.path: old})[run.path] = new
    notes = [
        f"{key} differs, which does not change what is sampled: "
        + ", ".join(f"{_text(value)} in {names[path]}" for path, value in values.items())
        + "."
        for key, values in harmless.items()
    ]
    warnings = []
    for is_same, where in _code_differences(runs, digests):
        if is_same:
            notes.append(f"{where} differ only in comments, docstrings or spacing.")
        elif accept_edits:
            warnings.append(
                f"{where} are different code, and were merged on request. The result is valid only "
                "if both compute the same."
            )
        else:
            raise InputError(
                f"{where} are different code. If both compute the same, add --accept-edits."
            )
    return notes, warnings


def code_digests(run: RunDirectory) -> dict[str, str]:
    """Return a checksum of what each file of the user's code means, by its key, where known."""
    if isinstance(run, MergedRun):
        return {key: e["digest"] for key, e in run.provenance["inputs"].items() if "digest" in e}
    pickled = {key: e.fingerprint for key, e in run.manifest.inputs.items() if e.fingerprint}
    return syntax_digests(_frozen_code(run)) | pickled


def short_names(runs: Sequence[RunDirectory]) -> dict[Path, str]:
    """Return the shortest end of each run's path that tells it from the others."""
    if len({run.path.name for run in runs}) == len(runs):
        return {run.path: run.path.name for run in runs}
    common = os.path.commonpath([run.path.parent for run in runs])
    return {run.path: os.path.relpath(run.path, common) for run in runs}


def _job_differences(
    first: RunDirectory, second: RunDirectory, defaults: Mapping[Path, dict[str, Any]]
) -> Changes:
    """Return the keys that differ in more than their spelling, apart from the content of code."""
    if bool(first.lengths) != bool(second.lengths):
        return {"[chains]": (bool(first.lengths) or None, bool(second.lengths) or None)}
    changed = {k: v for k, v in differences(first, second).items() if not _is_among(k, _EXPECTED)}
    if first.has_user_code and second.has_user_code:
        changed = {key: values for key, values in changed.items() if not _is_code(key)}
        one, other = _function_name(first), _function_name(second)
        changed |= {"study": (one, other)} if one != other else {}
    for key in [key for key in changed if key.startswith("parameters.")]:
        name = key.removeprefix("parameters.")
        old, new = changed[key]
        old = defaults.get(first.path, {}).get(name) if old is None else old
        new = defaults.get(second.path, {}).get(name) if new is None else new
        with suppress(InputError, ValueError):  # which comparing arrays raises
            if type(old) is type(new) is dict:
                old, new = read_distribution(key, old), read_distribution(key, new)
            if old == new:
                del changed[key]
    return changed


def _function_defaults(
    runs: Sequence[RunDirectory], digests: Mapping[str, str]
) -> dict[Path, dict[str, Any]]:
    """Return the defaults of each run's function. A result has those of a run with its code."""
    own = [run for run in runs if run.has_user_code and "setup" not in run.job]
    meant = {run.path: digests.get(run.manifest.inputs["study"].sha256) for run in own}
    code = {meant[run.path]: text for run in own if (text := _frozen_code(run).get("study"))}
    return {
        run.path: json_safe(written_defaults(code[meant[run.path]], _function_name(run)))
        for run in own
        if meant[run.path] in code
    }


def _function_name(run: RunDirectory) -> str:
    return run.job["study"].rpartition(":")[2]


def _code_differences(
    runs: Sequence[RunDirectory], digests: Mapping[str, str]
) -> Iterator[tuple[bool, str]]:
    """Name each pair of files with other bytes, and say whether they mean the same."""
    names = short_names(runs)
    seen: dict[str, dict[str, str]] = {}
    for run in runs:
        for key, entry in run.manifest.inputs.items():
            if _is_code(key) and entry.sha256 not in (files := seen.setdefault(key, {})):
                files[entry.sha256] = here = f"{Path(entry.file).name} of {names[run.path]}"
                if (first := next(iter(files))) != entry.sha256:
                    is_same = digests.get(first, first) == digests.get(entry.sha256)
                    yield is_same, f"{key}: {files[first]} and {here}"


def _frozen_code(run: RunDirectory) -> dict[str, bytes]:
    """Return the run's sound copies of Python files."""
    files = {}
    for key, entry in run.manifest.inputs.items():
        if _is_code(key) and entry.file.endswith(".py"):
            with suppress(InputError):
                files[key] = ModelFile(run.path / entry.file, sha256=entry.sha256).read()[0]
    return files


def _is_code(key: str) -> bool:
    return key == "study" or key.startswith(MODULE)


def _is_among(key: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns)


def _text(value: Any) -> str:
    return "absent" if value is None else json.dumps(value, default=str)
