"""Detecting concurrent calls of a user's model that pass their data through the same file."""

import hashlib
import itertools
import os
import secrets
import stat
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.isolation.file_events import Access
from firnfleet.ensemble.storage.findings import SHARES_FILES, Findings
from firnfleet.ensemble.storage.store import Record

_CALLS_SCANNED = 3
_MOST_ENTRIES = 2000
_MOST_NAMES = 8
_CLOCK_TICK = 0.02  # seconds by which a file's time may lag behind the clock
_NO_DATA = (".py", ".ipynb", ".log", "~")


class SharedFiles:
    """Stops the run when two processes use one file for different calls.

    A call uses a file that is written during it and then read. What Python opens is known exactly.
    For programs and compiled libraries, the launch directory is scanned around the first calls,
    unless they have `private` folders. `mentioned` are the files that the model's code names.
    """

    def __init__(
        self, run: Path, findings: Findings, mentioned: Collection[str], *, private: bool
    ) -> None:
        self._run, self._findings, self._mentioned = f"{run.resolve()}/", findings, mentioned
        self._folder, self._process = None if private else Path.cwd(), secrets.token_hex(8)
        self._accessed: dict[Access, set[str]] = {}
        self._changes: list[set[str]] = []
        self._uses: Counter[str] = Counter()
        self._doubtful: set[str] = set()
        self._began = 0.0
        self._register_of_files, self._site = findings, ""

    def join(self, folder: Path, site: str) -> None:
        """Also compare with the calls of other sites, through a common `folder` of findings."""
        self._register_of_files, self._site = replace(self._findings, folder=folder), site

    def on_access(self, access: Access, path: str) -> None:
        if self._began and not path.startswith(self._run) and not path.endswith(_NO_DATA):
            self._accessed.setdefault(access, set()).add(path)

    def before_call(self) -> None:
        self._began, self._accessed = time.time(), {}
        self._before = self._scan() if len(self._changes) < _CALLS_SCANNED else None

    def after_call(self, call: object) -> None:
        """Raise `InputError` if another process has used a file of this `call` for another."""
        began, self._began = self._began, 0.0
        if self._accessed or self._before is not None:
            for path in sorted(self._used(began - _CLOCK_TICK) | self._used_outside_python()):
                self._uses[path] += 1
                is_early = len(self._uses) <= _MOST_NAMES
                if self._uses[path] == (1 if is_early else 2):
                    self._register(path, call)

    def record(self) -> Record:
        """Say whether calls used files or, failing that, which they wrote for no known purpose."""
        if self._uses:
            self._refuse(self._findings.get(SHARES_FILES))
            return {"used_files": True}
        names = sorted(Path(path).name for path in self._doubtful)[:_MOST_NAMES]
        return {"shared_files": names} if names else {}

    def _used(self, began: float) -> set[str]:
        read, written, added, run = (self._accessed.get(access, set()) for access in Access)
        here = {path for path in written if Path(path).parent == self._folder}
        used = written & (read | run) | (here if run else set())
        for path in (read | written | run) - added - used:
            with suppress(OSError, ValueError):
                found = Path(path).stat()
                was_read = path not in written or found.st_atime_ns > found.st_mtime_ns
                if stat.S_ISREG(found.st_mode) and found.st_mtime >= began and was_read:
                    used.add(path)
        return {path for path in used if not path.startswith(("/dev/null", "/proc/", "/sys/"))}

    def _used_outside_python(self) -> set[str]:
        """Return files changed outside Python that the code names, or that every call changes."""
        if self._before is None:
            return set()
        changed = {path for path, when in self._scan().items() if self._before.get(path) != when}
        changed -= self._accessed.get(Access.ADD, set())
        self._changes.append(changed)
        outside_python = changed - self._accessed.get(Access.OVERWRITE, set())
        if Access.RUN in self._accessed:
            self._doubtful |= outside_python
        is_steady = self._changes == [changed] * _CALLS_SCANNED
        if is_steady and not any(str(os.getpid()) in Path(path).name for path in changed):
            return outside_python
        return {path for path in outside_python if Path(path).name in self._mentioned}

    def _scan(self) -> dict[str, int]:
        times: dict[str, int] = {}
        if not self._folder or f"{self._folder}/" == self._run:
            return times
        with suppress(OSError), os.scandir(self._folder) as entries:
            streams = {os.fstat(stream).st_ino for stream in (1, 2)}
            for entry in itertools.islice(entries, _MOST_ENTRIES):
                is_data = not (
                    entry.name.startswith((".", "slurm-")) or entry.name.endswith(_NO_DATA)
                )
                with suppress(OSError):
                    if is_data and entry.is_file() and entry.inode() not in streams:
                        times[entry.path] = entry.stat().st_mtime_ns
        return times

    def _register(self, path: str, call: object) -> None:
        ours = [self._process, _digest(self._site + repr(call)), *filter(None, [self._site])]
        first = self._register_of_files.add(f"file-{_digest(path)}", ours)
        if first[0] != ours[0] and first[1] != ours[1]:
            for site in first[2:]:  # whose parts are in doubt too, even if it has finished
                theirs = Path(self._run).with_name(site) / self._findings.folder.name
                replace(self._findings, folder=theirs).add(SHARES_FILES, path)
            self._refuse(self._findings.add(SHARES_FILES, path))

    def _refuse(self, path: str | None) -> None:
        if path:
            raise InputError(
                f"study: calls on several workers write and read one file, {path}, so each may get "
                "another's answer. Give the function an argument `workdir`, keep its files in that "
                "folder, and add --accept-edits. Or use one worker."
            )


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]
