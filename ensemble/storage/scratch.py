"""Temporary names for writes in progress, and the removal of those that a kill has left.

Each writer holds a shared lock on the directory. So a process that gets the exclusive lock knows
that no writer is at work on this machine, in any container. Other machines may not see the lock, so
their files are removed only after a day.
"""

import fcntl
import os
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from firnfleet.ensemble.storage.faults import disk_errors, with_retries

SUFFIX = ".partial"
TOKEN = "[0-9a-f]" * 12
"""The glob pattern of `secrets.token_hex(6)`."""
_NAMES = f".{TOKEN}@*{SUFFIX}"
_ABANDONED_AFTER = 86400  # seconds, for files whose writer may hold a lock that is not seen here
_LONGEST_WAIT = 2.0  # seconds, for a lock that `remove_abandoned` holds for an instant

_kept_locked: set[Path] = set()
"""Directories whose lock another program keeps, as `flock RUN firnfleet run` does."""


@contextmanager
def scratch_name(beside: Path) -> Iterator[Path]:
    """Yield an unused name in the same directory, and remove whatever has it afterwards."""
    with ExitStack() as stack:
        with disk_errors(beside):
            descriptor = with_retries(lambda: os.open(beside.parent, os.O_RDONLY))
        stack.callback(os.close, descriptor)
        owner = _machine() if _share_lock(descriptor, beside.parent) else "unlocked"
        partial = beside.with_name(f".{secrets.token_hex(6)}@{owner}{SUFFIX}")
        stack.callback(remove, partial)
        yield partial


@contextmanager
def scratch_directory(beside: Path) -> Iterator[Path]:
    """Yield a private temporary directory. After a kill, `remove_abandoned` removes it."""
    with scratch_name(beside) as folder:
        folder.mkdir(mode=0o700)
        yield folder


def made_on_this_machine(path: Path) -> bool:
    """Say whether `path` has, or lies under, a temporary name made on this machine."""
    return f"@{_machine()}{SUFFIX}" in str(path)


def remove_abandoned(directory: Path) -> None:
    """Remove the half-written files that killed processes left in `directory`."""
    with suppress(OSError):
        found = list(directory.glob(_NAMES))  # before the lock is tried; no name is used twice
        idle = bool(found) and _has_no_writer(directory)
        for path in found:
            with suppress(OSError):
                age = time.time() - path.lstat().st_ctime  # a copy takes over the mtime
                if (idle and made_on_this_machine(Path(path.name))) or age > _ABANDONED_AFTER:
                    remove(path)


def remove(path: Path) -> None:
    """Remove a file, a link or a directory, if it is there and can be removed."""
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def _share_lock(descriptor: int, directory: Path) -> bool:
    """Take a writer's shared lock, which a kill releases. Return whether that succeeded."""
    deadline = time.monotonic() + _LONGEST_WAIT
    while True:
        overdue = directory in _kept_locked or time.monotonic() > deadline
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if overdue:
                _kept_locked.add(directory)
                return False
        except OSError:  # this file system has no locks
            return False
        time.sleep(0.002)


def _has_no_writer(directory: Path) -> bool:
    with suppress(OSError), ExitStack() as stack:
        descriptor = os.open(directory, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


@cache
def _machine() -> str:
    """Return an id of the running kernel, which all containers on one machine share."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()
