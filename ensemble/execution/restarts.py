"""Members that go on over several calls, from the files that they leave in a lasting folder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from firnfleet.ensemble.errors import InputError, RunError, Unfinished
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.processes import OF_WORKER, end_marked
from firnfleet.ensemble.execution.sweeps import SweepWork
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.ensemble.storage.lasting_folders import contents_of, folder_of
from firnfleet.ensemble.storage.parts import gaps

_POLL = 0.2  # seconds


@dataclass(frozen=True)
class RestartingWork:
    """Makes one call of a task's first member in its folder under `root`, and ends the process.

    So no call sees the state that another left, whether or not a stop came between them.
    """

    sweep: SweepWork
    root: Path

    def perform(self, task: Task, control: Control) -> TaskResult:
        member, store = task.part.start, self.sweep.store
        if task.source and task.part.length > 1:
            raise InputError(
                f"--retry-failed: {task.part} were computed together, before sweep.restart was "
                "set. Try them again with --set sweep.restart=false."
            )
        first = task.until(member + 1)
        folder, control.is_spent = folder_of(self.root, member), True
        with suppress(Interrupted), _owning(folder, control):
            if not (task.source or gaps(store.parts(), first.part)):  # by whoever had the folder
                return TaskResult(task, member + 1)
            before = contents_of(folder)
            times = folder.with_name(f".{folder.name}.seconds")
            try:
                with control.meter.carried_in(times):
                    result = self.sweep.perform(first, control)
            except Unfinished:
                result = TaskResult(task, member, unfinished=True)
            if result.committed:
                times.unlink(missing_ok=True)
            if result.committed and not result.failed:
                self.sweep.caller.folders(control).remove(folder.name)
            progressed = bool(result.committed) or contents_of(folder) != before
            return replace(result, task=task, unsettled=False, progressed=progressed)
        return TaskResult(task, member)


@contextmanager
def _owning(folder: Path, control: Control) -> Iterator[None]:
    """Wait until no other process has the folder. A kill releases it.

    The lock file holds its owner's mark, by which the next one ends any programs that it has left.
    """
    file = folder.with_name(f".{folder.name}.lock")
    with control.interruptible():
        while (descriptor := _try_lock(file)) is None:
            time.sleep(_POLL)
    try:
        with disk_errors(file):
            end_marked(OF_WORKER, os.read(descriptor, 100).decode(errors="replace"))
            os.pwrite(descriptor, os.getenv(OF_WORKER, "").encode(), 0)
        yield
        if not folder.exists():
            file.unlink(missing_ok=True)
    finally:
        os.close(descriptor)


def _try_lock(file: Path) -> int | None:
    make_directory(file.parent)
    with disk_errors(file):
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), file.stat()):  # or its owner has removed it
            return descriptor
    except (BlockingIOError, PermissionError, FileNotFoundError):
        pass
    except OSError as error:
        raise RunError(
            f"sweep.restart: cannot lock {file}: {error.strerror}. Two calls could then spoil "
            "each other's files, so keep the run on a file system that has locks."
        ) from None
    os.close(descriptor)
    return None
