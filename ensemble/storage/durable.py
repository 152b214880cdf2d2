"""Writes that survive a kill or a crash at any instant: data, sync, then the name."""

import ctypes
import errno
import fcntl
import os
import secrets
import shutil
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage.faults import patiently

_SUFFIX = ".partial"
_SYNCS_AT_ONCE = 8
_SYNC_FILE_RANGE_WRITE = 2
_ABANDONED_AFTER = 86400  # seconds, for files whose writer may hold a lock that is not seen here


def write_file(path: Path, content: bytes, *, overwrite: bool = True) -> None:
    """Make `path` hold all of `content`, or leave it as it was."""

    def write() -> None:
        with _scratch(path) as partial:
            partial.write_bytes(content)
            _commit_file(partial, path, overwrite)

    with disk_errors(path):
        patiently(write)


@contextmanager
def replacing_file(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Give the name of a file to write, which takes the place of `path` once it is whole.

    Without `overwrite`, the first of several writers wins and the others change nothing.
    """
    with disk_errors(path), _scratch(path) as partial:
        yield partial
        _commit_file(partial, path, overwrite)


@contextmanager
def replacing_directory(path: Path) -> Iterator[Path]:
    """Give a new directory to fill, which takes the place of `path` once it is whole."""
    with disk_errors(path), _scratch(path) as partial:
        partial.mkdir()
        yield partial
        for entry in list(partial.rglob(f".*{_SUFFIX}")):  # of a killed `write_piece`
            _remove(entry)
        with syncing([*partial.rglob("*"), partial]):
            pass
        while True:
            with _scratch(path) as previous:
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
    """Have the disk commit these files together while the block runs, and then wait for it.

    Linux reports a failed write to one sync only, so the error is raised here.
    """
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        try:
            synced = threads.map(_sync, paths)
            yield
            list(synced)
        finally:
            threads.shutdown(cancel_futures=True)


@contextmanager
def scratch_directory(beside: Path) -> Iterator[Path]:
    """Give a private directory for a while. If a kill leaves it, `remove_abandoned` takes it."""
    with _scratch(beside) as folder:
        folder.mkdir(mode=0o700)
        yield folder


def write_piece(path: Path, content: Callable[[], Iterable[bytes]]) -> None:
    """Write a file in a directory that is being filled, from any process on any machine.

    On the machine that owns the directory, the disk is only set to work, and `replacing_directory`
    waits for it. Any other machine must sync for itself. Two writers of a piece do no harm.
    """
    at_home = f"@{_machine()}{_SUFFIX}" in str(path)

    def write() -> None:
        partial = path.with_name(f".{secrets.token_hex(6)}{_SUFFIX}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(content())
                file.flush()
                _start_writing_out(file.fileno())
            if not at_home:
                _sync(partial)
            partial.replace(path)
        finally:
            _remove(partial)

    with disk_errors(path):
        patiently(write)


def make_directory(path: Path) -> None:
    """Create a directory, with its parents, if it is not there."""
    if not path.is_dir():
        with disk_errors(path):
            path.mkdir(parents=True, exist_ok=True)
            _sync(path.parent)


def remove_abandoned(directory: Path) -> None:
    """Remove the half-written files that killed processes left in `directory`.

    Writers share a lock on the directory, so whoever gets it alone knows that none is at work on
    this machine, in any container. Other machines may not see the lock: their files go by age.
    """
    with suppress(OSError):
        if not (found := list(directory.glob(f".*@*{_SUFFIX}"))):
            return
        with _locked(directory, fcntl.LOCK_EX) as alone:
            pass  # the names were listed before, and none is used twice
        for path in found:
            with suppress(OSError):
                ours = path.name.endswith(f"@{_machine()}{_SUFFIX}")
                if (alone and ours) or time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                    _remove(path)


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


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """Give an unused name beside `path`, and clear away whatever still has it afterwards."""
    with _locked(path.parent, fcntl.LOCK_SH) as locked:
        owner = _machine() if locked else "unlocked"
        partial = path.with_name(f".{secrets.token_hex(6)}@{owner}{_SUFFIX}")
        try:
            yield partial
        finally:
            _remove(partial)


@contextmanager
def _locked(directory: Path, kind: int) -> Iterator[bool]:
    """Hold a lock if it can be had at once, and say whether it could. A kill releases it."""
    with ExitStack() as stack:
        try:
            descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            locked = True
        except OSError:
            locked = False
        yield locked


@cache
def _machine() -> str:
    """Name the running kernel. Containers have host names and process ids of their own."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()


def _commit_file(partial: Path, path: Path, overwrite: bool) -> None:
    _sync(partial)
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


def _start_writing_out(descriptor: int) -> None:
    """Set the disk to work on a file, on Linux. Unlike `posix_fadvise`, this keeps it in memory."""
    if start := getattr(ctypes.CDLL(None), "sync_file_range", None):
        whole = ctypes.c_int64(0)
        start(descriptor, whole, whole, _SYNC_FILE_RANGE_WRITE)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some cannot sync a directory
            raise
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
