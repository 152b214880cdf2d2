"""The files of a merged result, and which of them firnfleet wrote."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from firnfleet.ensemble.storage.ownership import quick_digest

METADATA = "zarr.json"
CHUNKS = "c"
ROOT_KEYS = ("format_version", "study", "summary", "provenance", "chunk_files", "contents")
_DIGITS = 12


class Node(NamedTuple):
    """What the root's attribute `contents` records of an array or a group that we wrote."""

    attributes: list[str]
    meaning: str
    files: int
    values: str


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


def describe_node(folder: Path, attributes: Iterable[str] | None = None) -> Node:
    """Describe an array or a group as it is now, with all its attributes or only those named."""
    found, files = metadata(folder), _chunk_files(folder)
    held = found.get("attributes", {})
    names = sorted(held if attributes is None else attributes)
    said = [held.get(name) for name in names if name != "coordinates"]  # xarray moves that one
    meaning = [found.get("shape"), found.get("dimension_names") or [], said]
    digest = hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()
    return Node(names, digest[:_DIGITS], len(files), quick_digest(folder, files)[:_DIGITS])


def list_contents(path: Path) -> dict[str, Node]:
    """Describe every array and group of a result that has just been written."""
    folders = sorted(file.parent for file in path.glob(f"*/**/{METADATA}"))
    return {folder.relative_to(path).as_posix(): describe_node(folder) for folder in folders}


def count_chunks(path: Path) -> int:
    """Count the files of a store that hold values: of our arrays alone, if it lists them."""
    if isinstance(contents := result_attributes(path).get("contents"), dict):
        return sum(len(_chunk_files(path / name)) for name in contents)
    return sum(file.is_file() and file.name != METADATA for file in path.rglob("[!.]*"))


def _chunk_files(folder: Path) -> list[Path]:
    chunks = folder / CHUNKS
    if (chunks / METADATA).exists():  # an array of that name, in a group
        return []
    return [file for file in (chunks, *chunks.rglob("[!.]*")) if file.is_file()]
