"""The copies of its input files that a run keeps, which are as private as their origins."""

import hashlib
import json
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.durable import make_directory, replacing_directory, replacing_file
from firnfleet.ensemble.storage.ownership import file_checksum, set_aside
from firnfleet.ensemble.storage.permissions import classes_with, mode_of_copy, restrict
from firnfleet.jobs.runs.manifest import InputFile
from firnfleet.jobs.terminal.messages import log


def walk(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield a file, or a folder and then its files and folders in order, through any links."""
    if path.is_file():
        yield path
    elif path.is_dir():
        if (real := path.resolve()) in above:
            raise InputError(f"{path} leads back to {real}, which holds it. Remove the link.")
        yield path
        with _reading(path):
            for entry in sorted(path.iterdir()):
                yield from walk(entry, (*above, real))


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file, or of the names and contents of a directory's files."""
    if path.is_dir():
        files = (file for file in walk(path) if file.is_file())
        listing = [(file.relative_to(path).as_posix(), checksum(file)) for file in files]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with _reading(path):
        return file_checksum(path)


def describe_input(path: Path) -> InputFile:
    """Return the manifest's entry for a data file or folder."""
    digest = checksum(path)
    name = path.resolve().name if path.is_dir() else path.name
    return InputFile(f"inputs/{digest[:12]}/{name}", str(path), digest)


def stamp_of(path: Path) -> str:
    """Return a digest of the sizes and times of a file, or of a folder's files."""
    with _reading(path):
        stats = ((str(each), each.stat()) for each in walk(path))
        listing = [(name, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for name, each in stats]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()[:16]


def describe_in_place(path: Path, known: InputFile | None) -> InputFile:
    """Return the entry for data that are not copied. If they are as `known`, they are not read."""
    stamp = stamp_of(path := path.absolute())
    digest = known.sha256 if known and known.stamp == stamp else checksum(path)
    return InputFile(str(path), str(path), digest, stamp)


def copy_input(run: Path, entry: InputFile, content: bytes | None = None) -> None:
    """Copy an entry's origin, or else its `content`, into a run, unless a sound copy is there."""
    origin, copy, digest = Path(entry.origin), run / entry.file, entry.sha256
    if not (copy.exists() and checksum(copy) == digest):
        if content is None and not origin.exists():
            raise InputError(f"{copy} is damaged or lost, and {origin} has gone. Restore one.")
        make_directory(copy.parent)
        mode = 0o666  # of a pickle, which has no origin
        if origin.exists():
            close_run(run, origin)
            mode = mode_of_copy(origin, copy.parent)
        replacing = replacing_directory if origin.is_dir() and content is None else replacing_file
        mode &= 0o666 if content and origin.is_dir() else 0o777  # draws, from a result
        with replacing(copy, mode=mode, overwrite=False) as partial:
            if content is None:
                _copy(origin, partial)
            else:
                partial.write_bytes(content)
            if checksum(partial) != digest:
                raise InputError(f"{origin} is not the file that this run began with. Restore it.")
            if copy.exists() and checksum(copy) != digest:
                set_aside(copy, "is damaged or was edited, and is copied again")
    with suppress(OSError):  # a program may have been made executable since it was copied
        if origin.is_file() and origin.stat().st_mode & 0o111 and not copy.stat().st_mode & 0o100:
            copy.chmod(copy.stat().st_mode | mode_of_copy(origin, copy.parent) & 0o111)


def close_run(run: Path, origin: Path) -> None:
    """Close a run to the group, or to others, if they cannot read all of `origin`."""
    mask = 0o777
    for path in walk(origin):
        mask &= classes_with(stat.S_IROTH, mode_of_copy(path, run))
    try:
        restrict(run, mask)
    except OSError as error:
        log.warning("%s is private, but %s cannot be closed: %s.", origin, run, error.strerror)


def _copy(origin: Path, partial: Path) -> None:
    """Fill a new file or folder. Each thing inside has its mode before it has any content."""
    for path in walk(origin):
        copy = partial / path.relative_to(origin)
        if path.is_dir():
            copy.mkdir(mode_of_copy(path, copy.parent), exist_ok=True)
        else:
            copy.touch(mode_of_copy(path, copy.parent))
            shutil.copyfile(path, copy)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
