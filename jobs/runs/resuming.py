"""How two runs' jobs differ, and which differences a run may take on when it is resumed."""

import copy
import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from firnfleet.ensemble.design.designs import EXTENSIBLE
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.parts import cover
from firnfleet.jobs.runs.directory import MODULE, RunDirectory, spelled_out
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.runs.watched_inputs import changed_files, refusal
from firnfleet.jobs.runs.work import stored_defaults

SIZES = ("sweep.members", "chains.count", "chains.draws", "chains.max_draws")
"""The keys that may be raised to extend a run."""

_WHEREABOUTS = ("origin", "folder", "path")

Changes = dict[str, tuple[Any, Any]]


def differences(first: RunDirectory, second: RunDirectory) -> Changes:
    """Return the keys in which two runs' jobs differ. Files are compared by their contents."""
    one, other = identity(first.manifest), identity(second.manifest)
    # A default that only one side knows came with a later release, and left the model as it was.
    defaulted = {
        f"parameters.{name}" for run in (first, second) for name in run.manifest["defaults"]
    }
    # A module that only one side has is one that the other has not come to import.
    newer = {k for k in one.keys() ^ other.keys() if k in defaulted or k.startswith(MODULE)}
    changed = {key: (one.get(key), other.get(key)) for key in {**one, **other} if key not in newer}
    return {key: (a, b) for key, (a, b) in changed.items() if spelled_out(a) != spelled_out(b)}


def list_differences(changed: Changes) -> str:
    """Put the result of `differences` in lines."""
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
    if then["format_version"] > 1:  # a run of format 1 did not list its modules
        added = now["inputs"].keys() - then["inputs"].keys()
        changed |= {key: (None, identity(now)[key]) for key in added if key.startswith(MODULE)}
    edits = [key for key in changed if _is_edit(key, stored, wanted)]
    settings = [
        key
        for key in changed
        if key.partition(".")[0] in stored.job.keys() & wanted.job.keys()
        and _may_change(key, *changed[key], stored, retry_failed)
    ]
    refused = {k: v for k, v in changed.items() if k not in settings + edits * accept_edits}
    if refused:
        advice = (
            "If the edit leaves valid what is stored, add --accept-edits. To go on with the model "
            f"as it was, run {stored.job_file}. Otherwise choose another --out."
            if refused.keys() <= set(edits)
            else "Choose another --out. A run is extended only by raising chains.count, draws or "
            f"max_draws, or the members of a {'/'.join(EXTENSIBLE)} sweep."
        )
        files = "".join(f"\n{now['inputs'][key]['origin']} has changed." for key in edits)
        raise InputError(
            f"{stored.path} holds another job, and was left as it is. These keys differ:\n"
            f"{list_differences(refused)}{files}\n{advice}"
        )
    if (used := changed_files(stored)) and not accept_edits:
        raise refusal([note["file"] for note in used])
    manifest = copy.deepcopy(then) | {"members": now["members"]}
    for key in settings:
        table, name = key.split(".")
        manifest["job"][table][name] = changed[key][1]
        if changed[key][1] is None:
            del manifest["job"][table][name]
    for key, entry in now["inputs"].items():
        if key in edits or key not in then["inputs"]:
            manifest["inputs"][key] = entry
        elif not Path(entry["origin"]).is_relative_to(stored.path):  # the originals may have moved
            lasting = {k: v for k, v in then["inputs"][key].items() if k not in _WHEREABOUTS}
            manifest["inputs"][key] = entry | lasting
    if edits or used:
        _record_edits(manifest, edits, used, stored, wanted)
    return RunDirectory(stored.path, manifest, wanted.contents)


def _may_change(key: str, old: Any, new: Any, stored: RunDirectory, retry_failed: bool) -> bool:
    match key:
        case "sweep.time_limit":
            return retry_failed
        case "chains.on_error":  # a run that stopped at every error has none among its draws
            return new == "reject"
        case "chains.time_limit":
            return old is None or "on_error" not in stored.job["chains"]
        case "chains.start":
            return not stored.store.parts()
    design = stored.job.get("sweep", {}).get("design")
    return bool(key in SIZES and old and new and new > old and design in (None, *EXTENSIBLE))


def _is_edit(key: str, stored: RunDirectory, wanted: RunDirectory) -> bool:
    """Say whether a key differs in the content of a file that the user's own function reads."""
    then, now = stored.manifest["inputs"], wanted.manifest["inputs"]
    if key == "sweep.table" or not ("study" in then and "study" in now and key in now):
        return False
    same_name = stored.job["study"].rpartition(":")[2] == wanted.job["study"].rpartition(":")[2]
    return same_name and (key in then or key.startswith(MODULE))


def _record_edits(
    manifest: dict[str, Any],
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
        entry = wanted.manifest["inputs"][key]
        before = stored.manifest["inputs"].get(key, {}).get("sha256")
        files[key] = {"name": Path(entry["file"]).name, "before": before, "after": entry["sha256"]}
        if key == "study":
            manifest["job"]["study"] = wanted.job["study"]
        elif key.startswith("data."):
            manifest["job"]["data"][key.removeprefix("data.").removesuffix(".file")]["file"] = (
                entry["file"]
            )
    parts = stored.store.parts()
    done = sum(
        part.stop - first
        for stream in {p.stream for p in parts}
        for part, first in cover(parts, stream)
    )
    accepted = datetime.now(UTC).isoformat(timespec="seconds")
    manifest.setdefault("edits", []).append({"accepted": accepted, "stored": done, "files": files})


def identity(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return all that a run's numbers depend on, by key."""
    keys = dict(_flatten({"parameters": stored_defaults(manifest)}))
    keys |= dict(_flatten(manifest["job"]))
    for key, entry in manifest["inputs"].items():
        function = f", {keys[key].rpartition(':')[2]}" if key == "study" else ""
        checksum = entry.get("fingerprint", entry["sha256"])
        keys[key] = f"file with checksum {checksum[:12]}{function}"
    return keys


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and prefix != "parameters." and prefix + key != "chains.start":
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
