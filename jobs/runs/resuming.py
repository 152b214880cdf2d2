"""How two runs' jobs differ, and which differences a run may take on when it is resumed."""

import copy
import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from firnfleet.ensemble.design.designs import EXTENSIBLE
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.parts import cover
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.runs.manifest import MODULE, Manifest, json_safe
from firnfleet.jobs.runs.sweep_inputs import FROM, TABLE, only_gains_rows
from firnfleet.jobs.runs.watched_inputs import changed_files, refusal

SIZES = ("sweep.members", "chains.count", "chains.draws", "chains.max_draws")
"""The keys that may be raised to extend a run."""

_FREE = ("resources.memory", "sweep.restart", "sweep.keep", "chains.restart", "chains.keep")
"""The keys that change no number, and are taken from the latest job."""

Changes = dict[str, tuple[Any, Any]]


def differences(first: RunDirectory, second: RunDirectory) -> Changes:
    """Return the keys in which two runs' jobs differ. Files are compared by their contents."""
    one, other = identity(first.manifest), identity(second.manifest)
    # A key may join a study without raising its version, if the default keeps the numbers.
    defaulted = {f"parameters.{name}" for run in (first, second) for name in run.manifest.defaults}
    # A module that only one side has is one that the other has not imported yet.
    newer = {k for k in one.keys() ^ other.keys() if k in defaulted or k.startswith(MODULE)}
    changed = {key: (one.get(key), other.get(key)) for key in {**one, **other} if key not in newer}
    return {key: (a, b) for key, (a, b) in changed.items() if json_safe(a) != json_safe(b)}


def list_differences(changed: Changes) -> str:
    """Format the result of `differences`, one key a line."""
    words = {
        key: ["absent" if v is None else json.dumps(v, default=str) for v in changed[key]]
        for key in changed
    }
    return "\n".join(f"  {key}: {old} there, {new} here" for key, (old, new) in words.items())


def resumed(
    stored: RunDirectory, wanted: RunDirectory, retry_failed: bool, accept_edits: bool
) -> RunDirectory:
    """Return the stored run, changed as `wanted` asks; refuse what would make it another job."""
    changed, then, now = differences(stored, wanted), stored.manifest, wanted.manifest
    added = now.inputs.keys() - then.inputs.keys()
    changed |= {key: (None, identity(now)[key]) for key in added if key.startswith(MODULE)}
    if not changed and then.members != now.members:  # a table may be read differently today
        changed["members"] = then.members, now.members
    edits = [key for key in changed if _is_edit(key, stored, wanted)]
    settings = [
        key
        for key in changed
        if key.partition(".")[0] in stored.job.keys() & wanted.job.keys()
        and _may_change(key, *changed[key], stored, retry_failed)
    ]
    if TABLE in changed and "sweep" in stored.job and only_gains_rows(stored, wanted):
        settings.append(TABLE)
    refused = {k: v for k, v in changed.items() if k not in settings + edits * accept_edits}
    if refused:
        advice = (
            "If the edit leaves valid what is stored, add --accept-edits. To go on with the model "
            f"as it was, run {stored.job_file}. Otherwise choose another --out."
            if refused.keys() <= set(edits)
            else "Choose another --out. A run is extended only by raising chains.count, draws or "
            f"max_draws, or the members of a {'/'.join(EXTENSIBLE)} sweep, or by adding rows to "
            "its table."
        )
        altered = [*edits, *(refused.keys() & now.inputs.keys() & then.inputs.keys() & {FROM})]
        files = "".join(f"\n{now.inputs[key].origin} has changed." for key in altered)
        raise InputError(
            f"{stored.path} holds another job, and was left as it is. These keys differ:\n"
            f"{list_differences(refused)}{files}\n{advice}"
        )
    if (used := changed_files(stored)) and not accept_edits:
        raise refusal([note["file"] for note in used])
    manifest = replace(copy.deepcopy(then), members=now.members, release=now.release)
    for key in (*settings, *_FREE):
        table, name = key.split(".")
        if (value := now.job.get(table, {}).get(name)) is not None:
            manifest.job.setdefault(table, {})[name] = value
        elif name in manifest.job.get(table, {}):
            del manifest.job[table][name]
    for key, entry in now.inputs.items():
        if key in (*edits, *settings) or key not in then.inputs:
            manifest.inputs[key] = entry
        elif entry.stamp:  # it has no copy, and may have moved
            manifest.inputs[key] = entry
            manifest.job["data"][key.removeprefix("data.").removesuffix(".file")]["file"] = (
                entry.file
            )
        elif not Path(entry.origin).is_relative_to(stored.path):  # the originals may have moved
            manifest.inputs[key] = replace(
                then.inputs[key], origin=entry.origin, folder=entry.folder, path=entry.path
            )
    if edits or used:
        _record_edits(manifest, edits, used, stored, wanted)
    return replace(wanted, path=stored.path, manifest=manifest)


def _may_change(key: str, old: Any, new: Any, stored: RunDirectory, retry_failed: bool) -> bool:
    match key:
        case "sweep.time_limit":
            return retry_failed
        case "chains.time_limit" if stored.budget:
            return retry_failed
        case "chains.on_error":  # a run that stopped at every error has none among its draws
            return new == "reject"
        case "chains.time_limit":
            return old is None or "on_error" not in stored.job["chains"]
        case "sweep.columns":
            return old is None and not stored.store.parts()
        case "chains.start":
            return all(part.is_of_search for part in stored.store.parts())
    design = stored.job.get("sweep", {}).get("design")
    return bool(key in SIZES and old and new and new > old and design in (None, *EXTENSIBLE))


def _is_edit(key: str, stored: RunDirectory, wanted: RunDirectory) -> bool:
    """Say whether a key differs in the content of a file that the user's own function reads."""
    then, now = stored.manifest.inputs, wanted.manifest.inputs
    if key.startswith(("sweep.", "observations.")):
        return False
    if not ("study" in then and "study" in now and key in now):
        return False
    same_name = stored.job["study"].rpartition(":")[2] == wanted.job["study"].rpartition(":")[2]
    return same_name and (key in then or key.startswith(MODULE))


def _record_edits(
    manifest: Manifest,
    edits: list[str],
    used: list[dict[str, Any]],
    stored: RunDirectory,
    wanted: RunDirectory,
) -> None:
    """Record the `edits` of inputs, and of the files of its own that the model has `used`."""
    files = {}
    for note in used:
        file = Path(note["file"])
        files[str(file)] = {"name": file.name, "before": note["sha256"], "after": checksum(file)}
    for key in edits:
        entry = wanted.manifest.inputs[key]
        before = stored.manifest.inputs[key].sha256 if key in stored.manifest.inputs else None
        files[key] = {"name": Path(entry.file).name, "before": before, "after": entry.sha256}
        if key == "study":
            manifest.job["study"] = wanted.job["study"]
        elif key.startswith("data."):
            name = key.removeprefix("data.").removesuffix(".file")
            manifest.job["data"][name]["file"] = entry.file
    parts = stored.store.parts()
    done = sum(
        part.stop - first
        for stream in {p.stream for p in parts}
        for part, first in cover(parts, stream)
    )
    accepted = datetime.now(UTC).isoformat(timespec="seconds")
    manifest.edits.append({"accepted": accepted, "stored": done, "files": files})


def identity(manifest: Manifest) -> dict[str, Any]:
    """Return all that a run's numbers depend on, by key."""
    keys = dict(_flatten({"parameters": manifest.defaults}))
    keys |= {key: value for key, value in _flatten(manifest.job) if key not in _FREE}
    for key, entry in manifest.inputs.items():
        function = f", {keys[key].rpartition(':')[2]}" if key == "study" else ""
        checksum = entry.fingerprint or entry.sha256
        keys[key] = f"file with checksum {checksum[:12]}{function}"
    return keys


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        is_one_value = prefix == "parameters." or prefix + key in ("chains.start", "sweep.columns")
        if prefix + key == "sweep.cross":  # the order of its names numbers the calls
            yield prefix + key, list(value.items())
        elif isinstance(value, dict) and not is_one_value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
