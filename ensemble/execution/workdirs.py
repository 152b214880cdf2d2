"""A working folder for each call of a model, which is kept only if the call fails."""

import ctypes
import faulthandler
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from firnfleet.ensemble.storage.faults import disk_errors, list_names
from firnfleet.ensemble.storage.ownership import is_ours, record

MOST_KEPT = 100
PRINTED = "printed.txt"
_RUNNING = ".running"
_NEW_CALL = "--- Call of "
_KEPT = re.compile(r"(member|chain-\d+-call)-\d+")


class Workdirs:
    """The working folders of one worker, under `root`.

    A call runs in `.running/WORKER/NAME`, since another worker may be making the same call. If it
    fails, that becomes `NAME`. The names end in a number, and the lowest `MOST_KEPT` stay. A folder
    that the user has made or changed always stays, and a failure is then `NAME.again`.
    """

    def __init__(self, root: Path, worker: str) -> None:
        self._root, self._own = root, root / _RUNNING / worker
        self._home = Path.cwd()

    @property
    def intact(self) -> bool:
        """Whether the worker's folder still exists. `clear_running` may remove it during a call."""
        return self._own.is_dir()

    @contextmanager
    def inside(self, name: str) -> Iterator[None]:
        """Make a call's folder the current directory, and catch all that is printed meanwhile."""
        folder = self._own / name
        with disk_errors(folder):
            log = self._prepare(name)
        with log, _printing_to(log.fileno()):
            os.chdir(folder)
            os.environ["PWD"] = str(folder)
            try:
                yield
            finally:
                os.chdir(self._home)
                os.environ["PWD"] = str(self._home)

    def discard(self, name: str) -> None:
        """Let go of the folder of a call that succeeded."""
        self.remove(name)

    def remove(self, name: str) -> None:
        """Remove a call's folder, and that of any earlier failure of it."""
        _remove(self._own / name)
        self._log(name).unlink(missing_ok=True)
        if (self._root / name).exists():
            self._drop(self._place(name))

    def keep(self, name: str, error: str) -> str:
        """Keep the folder of a call that failed. Return its error, the same for every worker."""
        folder, kept = self._own / name, self._place(name)
        with suppress(OSError):  # it is kept already, if a crash has had the call's task repeated
            folder.mkdir(exist_ok=True)
            self._root.mkdir(exist_ok=True)
            self._log(name).replace(folder / PRINTED)
            record(kept, draft=folder)
            self._drop(kept)
            folder.rename(kept)
        _remove(folder)
        names = filter(_KEPT.fullmatch, list_names(self._root))
        for surplus in sorted(names, key=_numbers)[MOST_KEPT:]:
            self._drop(self._root / surplus)
        place = f"{self._root.name}/{kept.name}"
        for spelling in (folder.resolve(), folder):
            error = error.replace(str(spelling), place)
        return f"{error} [its files and {PRINTED}: {place} in the run directory]"

    def last_printed(self, name: str) -> str:
        """Return the end of what a call printed, before its folder is kept or discarded."""
        with suppress(OSError), self._log(name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
            return log.read().decode(errors="replace").rpartition(_NEW_CALL)[2]
        return ""

    def _prepare(self, name: str) -> BinaryIO:
        """Make a call's folder, and open its log."""
        _remove(self._own / name)
        (self._own / name).mkdir(parents=True)
        return self._log(name).open("wb")

    def _place(self, name: str) -> Path:
        """Return where a failure is kept: under the first of its names that is free or ours."""
        place = self._root / name
        while place.exists() and not is_ours(place) and place.exists():  # or another pruned it
            place = place.with_name(f"{place.name}.again")
        return place

    def _drop(self, kept: Path) -> None:
        """Remove a kept folder if it is ours. Rename it first, since half of it is not ours."""
        if kept.is_dir() and not kept.is_symlink() and is_ours(kept):
            with suppress(OSError):
                _remove(kept.rename(self._own / secrets.token_hex(4)))

    def _log(self, name: str) -> Path:
        return self._own / f"{name}.txt"


class LastingWorkdirs(Workdirs):
    """Working folders in `lasting`, which all workers share, and which stay until `remove`."""

    def __init__(self, root: Path, lasting: Path) -> None:
        super().__init__(root, "")
        self._own = lasting

    def discard(self, name: str) -> None:
        """Leave the folder, since the member is not stored yet."""

    def remove(self, name: str) -> None:
        """Rename it first, since a member must not go on from half of its files."""
        with suppress(OSError):
            _remove(self._own / f".{name}.removed")
            _remove((self._own / name).rename(self._own / f".{name}.removed"))
        super().remove(name)

    def _prepare(self, name: str) -> BinaryIO:
        (self._own / name).mkdir(parents=True, exist_ok=True)
        log = self._log(name).open("ab", buffering=0)
        log.write(f"{_NEW_CALL}{time.strftime('%Y-%m-%d %H:%M:%S')}\n".encode())
        return log


def clear_running(root: Path) -> None:
    """Remove what killed workers left, and `root` too if no folder was kept."""
    with suppress(OSError):
        # At one stroke, so that a worker that still runs knows not to trust its call.
        (root / _RUNNING).rename(root / f"{_RUNNING}.{secrets.token_hex(4)}")
    with suppress(OSError):
        for folder in root.glob(f"{_RUNNING}.{'[0-9a-f]' * 8}"):
            _remove(folder)
        root.rmdir()


@contextmanager
def _printing_to(descriptor: int) -> Iterator[None]:
    _flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    for stream in saved:
        os.dup2(descriptor, stream)
    faulthandler.enable(2)  # a crash then says where it happened
    try:
        yield
    finally:
        _flush()
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    ctypes.CDLL(None).fflush(None)


def _remove(folder: Path) -> None:
    if not folder.exists():
        return
    shutil.rmtree(folder, ignore_errors=True)
    for parent, names, _ in os.walk(folder):  # what is left was copied from a read-only template
        for path in (Path(parent), *(Path(parent, name) for name in names)):
            if not path.is_symlink():
                with suppress(OSError):
                    path.chmod(0o700)
    shutil.rmtree(folder, ignore_errors=True)


def _numbers(name: str) -> list[int]:
    return [int(number) for number in reversed(re.findall(r"\d+", name))]
