"""Errors of the file system: retry those that may pass, and turn the rest into messages."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from firnfleet.ensemble.errors import RunError

Value = TypeVar("Value")

_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0)  # seconds
_LASTING = {
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EACCES, errno.EPERM),
    *(errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENAMETOOLONG),
}


class Unreadable(RunError):
    """A file could not be read. That does not mean that its contents are damaged."""


def with_retries(action: Callable[[], Value]) -> Value:
    """Call `action`, and retry for about eight seconds on a transient error like EIO or ESTALE."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING:
                raise
        time.sleep(pause)
    return action()


def read_file(path: Path) -> bytes | None:
    """Return what a file holds, or None if there is no such file."""
    with read_errors(path):
        try:
            return with_retries(path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None


def list_names(directory: Path) -> list[str]:
    """Return the names in a directory, if it exists. Unlike `glob`, this reports I/O errors."""
    with read_errors(directory):
        try:
            return with_retries(lambda: os.listdir(directory))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []


@contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into a message."""
    try:
        yield
    except OSError as error:
        raise Unreadable(
            f"Cannot read {path}: {error.strerror or error}. Nothing was discarded: when it can "
            "be read, run the same command again."
        ) from error


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full or a quota is spent" if full else error.strerror or error
        raise RunError(
            f"Cannot write {path}: {cause}. Finished work is safe: "
            f"{'free some space' if full else 'mend that'}, then run the same command again."
        ) from error
