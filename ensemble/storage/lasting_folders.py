"""The folders of the members that are under way, in a sweep with `restart`."""

import re
from contextlib import suppress
from pathlib import Path

from firnfleet.ensemble.storage.faults import list_names
from firnfleet.ensemble.storage.ownership import file_checksum

_SMALL = 2**20  # bytes


def folder_of(root: Path, member: int) -> Path:
    return root / f"member-{member}"


def members_in(root: Path) -> list[int]:
    """Return the members that have a folder, in order."""
    names = (re.fullmatch(r"member-(\d+)", name) for name in list_names(root))
    return sorted(int(name[1]) for name in names if name)


def contents_of(folder: Path) -> frozenset[tuple[Path, object]]:
    """Return what changes when a member makes progress.

    A small file counts by its bytes, since a model may write the same settings in every call.
    """
    found: set[tuple[Path, object]] = set()
    with suppress(OSError):
        for file in folder.rglob("*"):
            with suppress(OSError):
                if file.is_file() and (stat := file.stat()).st_size > _SMALL:
                    found.add((file, (stat.st_size, stat.st_mtime_ns)))
                elif file.is_file():
                    found.add((file, file_checksum(file)))
    return frozenset(found)
