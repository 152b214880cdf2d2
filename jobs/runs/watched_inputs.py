"""Making sure that every call of a user's model reads the same files.

The run's copies of its data must stay as they are. A file that the model reads or starts from its
own folders is not copied: the first worker to use it notes its checksum, and all must find that.
"""

import hashlib
import os
import stat
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.isolation.file_events import Access
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum, stamp_of
from firnfleet.jobs.runs.manifest import MODULE
from firnfleet.jobs.user_code.own_modules import is_library
from firnfleet.jobs.user_code.string_literals import words_in

_NOTED = "reads-"
_CLOCK_LAG = 200_000_000  # ns, since the times of files come from a coarser clock


class Stamp(NamedTuple):
    """The size, time of modification and inode of a file, which show a change cheaply."""

    size: int
    written: int
    inode: int


class WatchedInputs:
    """Checks the files that a model uses, in one worker.

    Make it before the model is imported, and call `on_access` with every access to a file.
    """

    def __init__(self, run: RunDirectory) -> None:
        inputs, self._run = run.manifest.inputs, run
        self._worker_began = time.time_ns() - _CLOCK_LAG
        self._run_began = inputs["study"].frozen * 1e9
        code = [entry for key, entry in inputs.items() if key.startswith(("study", MODULE))]
        homes = {Path(inputs["study"].folder), *(Path(each.origin).parent for each in code)}
        self._folders = [home for home in {*homes, Path.cwd()} if not is_library(home)]
        self._ignored = {entry.origin for entry in code}
        self._ignored |= {os.path.normpath(entry.file) for entry in inputs.values() if entry.stamp}
        named = run.job["study"], run.job.get("setup"), run.job.get("chains", {}).get("gradient")
        functions = [name.rpartition(":")[2] for name in named if name]
        texts = words_in([run.path / entry.file for entry in code], functions)
        self.mentioned = {Path(text).name for text in texts}
        """The names of files that the model's code may mean."""
        self._read: dict[str, Stamp] = {}
        self._opened: set[str] = set()
        self._noted: set[str] = set()
        self._written: dict[str, Access] = {}
        for home in self._folders:  # Python does not see what a compiled library opens
            for text in texts:
                self._watch(os.path.normpath(home / text))
        self._copies = {
            key: _stamps(run.path / entry.file)
            for key, entry in inputs.items()
            if key.startswith("data.")
        }
        verified = (run.path / MANIFEST).stat().st_mtime_ns
        for key, stamps in self._copies.items():
            if described := inputs[key].stamp:
                is_doubtful = described != stamp_of(Path(inputs[key].file))
            else:
                is_doubtful = any(stamp.written >= verified for stamp in stamps.values())
            if is_doubtful:
                self._check_copy(key, touched=False)

    def on_access(self, access: Access, path: str) -> None:
        if path in self._ignored:
            return
        if access in (Access.OVERWRITE, Access.ADD):
            if path in self._read or self._is_own(Path(path)):
                self._written[path] = access
        elif path not in self._written and path not in self._opened:
            if access is Access.READ and path not in self._noted:
                self._read.pop(path, None)  # a program may have written it since it was named
            if self._watch(path) and access is Access.READ:
                self._opened.add(path)

    def check(self) -> None:
        """Raise `InputError` if a call may have read anything else than other calls did."""
        for key, before in self._copies.items():
            now = _stamps(self._run.path / self._run.manifest.inputs[key].file)
            if now != before:  # a copy by another process has other inodes
                same = (path for path in now if now[path].inode == before.get(path, (0,))[-1])
                self._check_copy(key, touched=any(now[path] != before[path] for path in same))
                self._copies[key] = now
        opened = set(self._opened)  # by the model, and not for a checksum
        for path, stamp in list(self._read.items()):
            if not self._check_own(path, stamp):
                del self._read[path]
                self._ignored.add(path)
        self._opened = opened

    def _watch(self, path: str) -> bool:
        is_new = path not in self._read and path not in self._ignored
        if is_new and (stamp := _stamp(path)) and self._is_own(Path(path)):
            self._read[path] = stamp
        return path in self._read

    def _check_copy(self, key: str, *, touched: bool) -> None:
        entry = self._run.manifest.inputs[key]
        copy = self._run.path / entry.file
        if touched or not copy.exists() or checksum(copy) != entry.sha256:
            if entry.stamp:
                raise InputError(
                    f"{key}: {copy} has changed or gone since the run began. Restore it. If the "
                    "model itself changes it, have it change a copy in its `workdir`."
                )
            raise InputError(
                f"{key}: {copy} was changed while the model ran, and all calls share it. Have the "
                "function copy it into its `workdir` and change that, and add --accept-edits."
            )

    def _check_own(self, path: str, stamp: Stamp) -> bool:
        """Compare a file with its noted checksum. Return False if it is an output, or is gone."""
        findings, name = self._run.findings, _NOTED + hashlib.sha256(os.fsencode(path)).hexdigest()
        if access := self._written.get(path):
            is_input = path in self._opened and stamp.written < self._run_began
            if is_input and access is Access.OVERWRITE:
                raise InputError(
                    f"study: the model reads {path} and then writes it, so a call would see "
                    "another's edit. Have it write to its `workdir`, and add --accept-edits."
                )
            findings.remove(name)
            return False
        if not (now := _stamp(path)):
            return False
        if now == stamp and path in self._noted:
            return True
        if not (note := findings.get(name)):
            inputs = self._run.with_late_imports().manifest.inputs
            if any(entry.origin == path for entry in inputs.values()):
                return False  # a module that was frozen when the model imported it
            if stamp.written >= self._worker_began or (now != stamp and path not in self._opened):
                return False  # a program has written it
            if now != stamp:
                raise refusal([path])
            note = findings.add(name, {"file": path, "sha256": checksum(Path(path)), "stamp": now})
        if _has_changed(note):
            raise refusal([path])
        self._read[path] = now
        self._noted.add(path)
        return True

    def _is_own(self, path: Path) -> bool:
        inside = (path.relative_to(home) for home in self._folders if path.is_relative_to(home))
        if not any(all(part[0] != "." for part in each.parts) for each in inside):
            return False
        if path.is_relative_to(self._run.path) or path.is_relative_to(self._run.path.resolve()):
            return False
        return path.suffix != ".log" and not is_library(path)


def changed_files(run: RunDirectory) -> list[dict[str, Any]]:
    """Return the notes on the files that the model has used, and that have changed since."""
    names = [name for name in run.findings.names() if name.startswith(_NOTED)]
    return [note for name in names if _has_changed(note := run.findings.get(name))]


def refusal(files: list[str]) -> InputError:
    """Return the error for files of the model's own that have changed."""
    return InputError(
        f"The model uses {', '.join(files)}, which has changed since the run first used it. "
        "Restore it or, if the edit leaves valid what is stored, add --accept-edits. Otherwise "
        "choose another --out."
    )


def _has_changed(note: dict[str, Any]) -> bool:
    now = _stamp(note["file"])
    return bool(now and [*now] != note["stamp"] and checksum(Path(note["file"])) != note["sha256"])


def _stamp(path: str | Path) -> Stamp | None:
    with suppress(OSError, ValueError):
        if stat.S_ISREG((found := Path(path).stat()).st_mode):
            return Stamp(found.st_size, found.st_mtime_ns, found.st_ino)
    return None


def _stamps(path: Path) -> dict[Path, Stamp]:
    files = (file for file in (path, *path.rglob("*")) if "__pycache__" not in file.parts)
    return {file: stamp for file in files if (stamp := _stamp(file))}
