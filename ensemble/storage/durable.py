"""Atomic writes that survive a kill or a crash: write a temporary file, sync it, rename it."""

import errno
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from firnfleet.ensemble.storage.faults import disk_errors, with_retries
from firnfleet.ensemble.storage.permissions import restrict_like
from firnfleet.ensemble.storage.scratch import (
    SUFFIX,
    TOKEN,
    made_on_this_machine,
    remove,
    remove_abandoned,
    scratch_name,
)

_SYNCS_AT_ONCE = 8


def link_target(path: Path) -> Path:
    """Return the path that a write replaces: a symbolic link's target, unless that is a device."""
    with suppress(OSError):  # the write itself will report it
        if path.is_symlink() and (path.is_file() or path.is_dir() or not path.exists()):
            return Path(os.path.realpath(path))
    return path


def write_file(path: Path, content: bytes, *, overwrite: bool = True) -> None:
    """Make `path` hold all of `content`, or leave it as it was."""
    path = link_target(path)

    def write() -> None:
        with scratch_name(path) as partial:
            with partial.open("wb") as file:
                restrict_like(partial, path)
                file.write(content)
            _sync(partial)
            _commit_file(partial, path, overwrite)

    with disk_errors(path):
        with_retries(write)


@contextmanager
def replacing_file(
    path: Path,
    *,
    mode: int = 0o666,
    overwrite: bool = True,
    before_rename: Callable[[], None] = lambda: None,
) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` when the block ends without error.

    Its permissions are no wider than `mode`, or than those of the file that it replaces. Without
    `overwrite`, the first of several writers wins and the others change nothing.
    """
    path = link_target(path)
    remove_abandoned(path.parent)
    with disk_errors(path), scratch_name(path) as partial:
        with_retries(lambda: partial.touch(mode))
        restrict_like(partial, path)
        yield partial
        _sync(partial)
        before_rename()
        _commit_file(partial, path, overwrite)


@contextmanager
def replacing_directory(
    path: Path,
    *,
    mode: int = 0o777,
    overwrite: bool = True,
    before_rename: Callable[[], None] = lambda: None,
) -> Iterator[Path]:
    """Yield an empty temporary directory, which replaces `path` as in `replacing_file`."""
    path = link_target(path)
    remove_abandoned(path.parent)
    with disk_errors(path), scratch_name(path) as partial:
        partial.mkdir(mode)
        restrict_like(partial, path)
        yield partial
        for entry in list(partial.rglob(f".{TOKEN}{SUFFIX}")):  # of a killed `write_scratch_file`
            remove(entry)
        plain = (each for each in partial.rglob("*") if each.is_file() or each.is_dir())
        with syncing([*plain, partial]):
            pass
        before_rename()
        while overwrite or not path.exists():
            with scratch_name(path) as previous:
                if overwrite:
                    with suppress(FileNotFoundError):
                        path.rename(previous)
                try:
                    partial.rename(path)
                    break
                except OSError as error:
                    # Another writer's directory came in between the two renames.
                    if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                        raise
        _sync(path.parent)


@contextmanager
def syncing(paths: Iterable[Path]) -> Iterator[None]:
    """Sync these files in background threads while the block runs, and then wait for them.

    Linux reports a failed write to one sync only, so the error is raised here.
    """
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        try:
            synced = threads.map(_sync, paths)
            yield
            list(synced)
        finally:
            threads.shutdown(cancel_futures=True)


def write_scratch_file(path: Path, content: bytes | memoryview) -> None:
    """Write a file inside a temporary directory, from any process on any machine.

    On the machine that made the directory, `replacing_directory` syncs the file later. Any other
    machine must sync it here. Two writers of the same file do no harm.
    """
    synced_later = made_on_this_machine(path)

    def write() -> None:
        partial = path.with_name(f".{secrets.token_hex(6)}{SUFFIX}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content)
            if not synced_later:
                _sync(partial)
            partial.replace(path)
        finally:
            remove(partial)

    with disk_errors(path):
        with_retries(write)


def make_directory(path: Path) -> None:
    """Create a directory, with its parents, if it is not there."""
    if not path.is_dir():
        with disk_errors(path):
            path.mkdir(parents=True, exist_ok=True)
            _sync(path.parent)


def _commit_file(partial: Path, path: Path, overwrite: bool) -> None:
    if overwrite:
        partial.replace(path)
    else:
        _link_unless_present(partial, path)
    _sync(path.parent)


def _link_unless_present(partial: Path, path: Path) -> None:
    try:
        path.hardlink_to(partial)
    except OSError:  # it is there already, or this file system has no hard links
        if not path.exists():
            partial.rename(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some cannot sync a directory
            raise
    finally:
        os.close(descriptor)
