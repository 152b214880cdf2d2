"""The files of a merged result, and which of them firnfleet wrote."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from firnfleet.ensemble.storage.ownership import quick_digest
from firnfleet.jobs.formats import FORMAT_VERSION

METADATA = "zarr.json"
CHUNKS = "c"
ROOT_KEYS = ("format_version", "study", "summary", "provenance", "chunk_files", "contents")
DEFAULTS = "# Parameters left at their defaults:"
"""The line of a stored job after which they stand as comments."""
_DIGITS = 12


class Node(NamedTuple):
    """What the root's attribute `contents` records of an array or a group that we wrote."""

    attributes: list[str]
    """The names of its attributes."""
    labels: str
    """A checksum of its shape, its dimensions and those attributes."""
    files: int
    values: str
    """A checksum of the size and the end of each of its files."""


def metadata(folder: Path) -> dict[str, Any]:
    """Return the Zarr metadata of an array or a group. It is empty for anything else."""
    try:
        found = json.loads((folder / METADATA).read_bytes())
        return {"attributes": {}} | found
    except (OSError, ValueError, TypeError):
        return {}


def result_attributes(path: Path) -> dict[str, Any]:
    """Return the root's attributes if firnfleet wrote the store at `path`, and otherwise none."""
    found: dict[str, Any] = metadata(path).get("attributes", {})
    match found:
        case {"format_version": _, "study": _, "summary": {}, "provenance": {"runs": _}}:
            return found
    return {}


def is_result(path: Path) -> bool:
    """Say whether firnfleet wrote the store at `path`."""
    return bool(result_attributes(path))


def has_conclusions(attributes: Mapping[str, Any]) -> bool:
    """Say whether the study took part in the merge of a result that has these attributes."""
    return attributes["provenance"].get("conclusions", True)


def is_weighed(attributes: Mapping[Any, Any]) -> bool:
    """Say whether a result that has these attributes is a weighed sweep."""
    return "effective_members" in attributes.get("summary", ())


def describe_node(folder: Path, attributes: Iterable[str] | None = None) -> Node:
    """Describe an array or a group as it is now, with all its attributes or only those named."""
    found, files = metadata(folder), _chunk_files(folder)
    held = found.get("attributes", {})
    names = sorted(held if attributes is None else attributes)
    kept = [held.get(name) for name in names if name != "coordinates"]  # xarray moves that one
    labels = [found.get("shape"), found.get("dimension_names") or [], kept]
    digest = hashlib.sha256(json.dumps(labels, sort_keys=True).encode()).hexdigest()
    return Node(names, digest[:_DIGITS], len(files), quick_digest(folder, files)[:_DIGITS])


def _list_contents(path: Path) -> dict[str, Node]:
    """Describe every array and group of a result that has just been written."""
    folders = sorted(file.parent for file in path.glob(f"*/**/{METADATA}"))
    return {folder.relative_to(path).as_posix(): describe_node(folder) for folder in folders}


def root_attributes(
    path: Path, summary: Mapping[str, Any], provenance: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the root's attributes for a result whose arrays have all been written."""
    contents = _list_contents(path)
    files = sum(node.files for node in contents.values())
    values = FORMAT_VERSION, summary["study"], summary, provenance, files, contents
    return dict(zip(ROOT_KEYS, values, strict=True))


def job_of(provenance: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of a result's job, and the defaults of the parameters that it left out."""
    job, _, comments = provenance["job"].partition(f"\n{DEFAULTS}\n")
    return tomllib.loads(job), tomllib.loads(re.sub("(?m)^# ?", "", comments))


def has_lost_files(path: Path) -> bool:
    """Say whether a result has fewer files of values than were written. A user's do not count."""
    attributes = metadata(path).get("attributes", {})
    if isinstance(contents := attributes.get("contents"), dict):
        count = sum(len(_chunk_files(path / name)) for name in contents)
    else:
        count = sum(file.is_file() and file.name != METADATA for file in path.rglob("[!.]*"))
    return count < attributes.get("chunk_files", 0)


def _chunk_files(folder: Path) -> list[Path]:
    chunks = folder / CHUNKS
    if (chunks / METADATA).exists():  # an array of that name, in a group
        return []
    return [file for file in (chunks, *chunks.rglob("[!.]*")) if file.is_file()]
