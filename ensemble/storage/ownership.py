"""A record of the files that firnfleet wrote, so that it never replaces or removes a user's.

A path is ours while its fingerprint and name are a line of a hidden list, which lies beside a file
or inside a folder. The line is added before the file is renamed into place, so a kill never leaves
one of our files unlisted. Where `home` is given, the list in that folder is used instead, as a
report's is for its figures.
"""

import hashlib
import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firnfleet.ensemble.storage.durable import link_target, replacing_file
from firnfleet.ensemble.storage.faults import disk_errors, with_retries

LIST = ".firnfleet-files"
_TAIL = 4096  # bytes


def file_checksum(file: Path) -> str:
    """Return the SHA-256 of a file."""
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def quick_digest(folder: Path, paths: Iterable[Path]) -> str:
    """Return a digest of the names of some paths, and of the files' sizes and last 4 kB.

    Those bytes are the whole of a small file, and include the checksum of a Zarr chunk.
    """
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(os.fsencode(path.relative_to(folder)) + b"\0")
        if path.is_file() and not path.is_symlink():
            size = path.stat().st_size
            digest.update(b"%d\0" % size)
            with suppress(PermissionError), path.open("rb") as file:
                file.seek(max(0, size - _TAIL))
                digest.update(file.read(_TAIL))
    return digest.hexdigest()


def fingerprint(path: Path) -> str:
    """Return a digest that changes when a file or a folder does."""
    if not path.is_dir():
        return file_checksum(path)
    return quick_digest(path, (each for each in path.rglob("*") if each != path / LIST))


def record(path: Path, home: Path | None = None, *, draft: Path | None = None) -> None:
    """List as ours what `path` holds, or the `draft` that is about to be renamed to it."""
    with suppress(OSError):  # it then counts as the user's, which loses nothing
        line = _line(fingerprint(draft or path), path, home)
        with _list_of(draft or path, home).open("ab+") as file:
            file.seek(0)
            if line not in file.read():
                file.write(line)


def is_ours(path: Path, home: Path | None = None) -> bool:
    """Say whether `path` is as firnfleet wrote it."""
    try:
        listed = _list_of(path, home).read_bytes()
        return _line(fingerprint(path), path, home) in listed
    except OSError:
        return False


def was_ours(file: Path) -> bool:
    """Say whether firnfleet ever wrote a file of this name here, changed since or not."""
    try:
        return _line("", file, None) in _list_of(file, None).read_bytes()
    except OSError:
        return False


def is_empty(path: Path) -> bool:
    """Say whether `path` is missing, or is an empty file or folder."""
    try:
        return not (any(path.iterdir()) if path.is_dir() else path.stat().st_size)
    except (FileNotFoundError, NotADirectoryError):
        return True


def free_name(path: Path) -> Path:
    """Return an unused name under which to keep `path`: `core.kept-1.csv` for `core.csv`."""
    names = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def set_aside(path: Path, reason: str) -> None:
    """Rename a file or folder to an unused name, with a warning."""
    with disk_errors(path), suppress(FileNotFoundError):  # another process has moved it
        kept = path.rename(free_name(path))
        logging.getLogger("firnfleet").warning("%s %s. It is kept as %s.", path, reason, kept)


@contextmanager
def replacing_ours(path: Path, home: Path | None = None, mode: int = 0o666) -> Iterator[Path]:
    """Do as `replacing_file`, but set aside a file in the way that is not ours."""
    path = link_target(path)

    def make_way() -> None:
        record(path, home, draft=partial)  # so a file with the very same bytes is ours too
        if not (is_empty(path) or is_ours(path, home)):
            set_aside(path, "was not written by firnfleet, or has been changed since")

    with replacing_file(path, mode=mode, before_rename=make_way) as partial:
        yield partial


def write_ours(path: Path, content: bytes, home: Path | None = None, mode: int = 0o666) -> None:
    """Do as `write_file`, but set aside a file in the way that is not ours."""
    with replacing_ours(path, home, mode) as partial:
        with_retries(lambda: partial.write_bytes(content))


def remove_ours(file: Path, home: Path | None = None) -> None:
    """Remove a file if it is ours. A link to it stays, for the next file of that name."""
    if is_ours(file := link_target(file), home):
        with disk_errors(file):
            file.unlink(missing_ok=True)


def _list_of(path: Path, home: Path | None) -> Path:
    return (home or (path if path.is_dir() else path.parent)) / LIST


def _line(digest: str, path: Path, home: Path | None) -> bytes:
    name = os.path.relpath(path, home) if home else path.name
    return os.fsencode(f"{digest}  {name}\n")
