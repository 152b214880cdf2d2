"""A worker, which runs tasks in a child process and restarts it when it hangs or crashes.

Every back end works through this class. So a member that hangs or crashes costs only itself, and
the numbers come from a fresh interpreter, whatever the driver has imported or set.
"""

import json
import mmap
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from firnfleet.ensemble.execution.control import MARKER, STOP_FLAG
from firnfleet.ensemble.execution.deadlines import DEADLINE, own_deadline
from firnfleet.ensemble.execution.environment import for_worker
from firnfleet.ensemble.execution.machine_faults import OUT_OF_MEMORY, advice, memory_kills
from firnfleet.ensemble.execution.processes import (
    OF_WORKER,
    end_family,
    is_readable,
    is_suspended,
    start_watcher,
)
from firnfleet.ensemble.execution.recalls import Recalls
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.time_limit import Stopwatch
from firnfleet.ensemble.model.resources import ONE_CORE
from firnfleet.ensemble.storage.parts import MEMBERS

# -P keeps a user's files in the working directory from hiding the libraries.
_CHILD = (sys.executable, "-P", "-m", "firnfleet.ensemble.execution.child")
_DEATHS_TO_BLAME_A_MEMBER = 2  # a single death may be the doing of something else
_DEATHS_TO_GIVE_UP = 3
_MOST_RESTING = 2  # children of other sites, which a worker may come back to

_starting = threading.Lock()  # a start holds many open files for a moment


class Worker:
    """Performs one task at a time. `interrupt` and `close` may come from another thread.

    Its children start in this process's directory and environment, unless others are given. Each
    serves one site. `site` is that of the latest task.
    """

    def __init__(
        self, spec: WorkerSpec, folder: Path | None = None, variables: dict[str, str] | None = None
    ) -> None:
        self._spec, self._folder, self._variables = spec, folder, variables
        self._deadline = min(spec.deadline, own_deadline())
        self._recalls = Recalls(self._perform, self._deadline)
        self._name = secrets.token_hex(6)
        self._stopwatch = Stopwatch()
        self._usual_crashes: set[tuple[str, int]] = set()
        self._child: _Child | None = None
        self._resting: dict[str, _Child] = {}
        self.site = ""
        self._stopping = False
        self._lock = threading.Lock()

    def perform(self, task: Task) -> TaskResult:
        """Run a task. A call that overruns, or kills the child twice, is stored as failed."""
        if task.site != self.site:
            self._turn_to(task.site)
        return self._recalls.perform(task)

    def _perform(self, task: Task) -> TaskResult:
        attempt, killed = task, memory_kills()
        deaths: Counter[int] = Counter()
        while child := self._living_child():
            if reply := child.ask(attempt, self._stopwatch):
                if self._spec.restart:  # it makes one call, and its programs must not go on
                    child.end()
                    self._child = None
                return replace(reply, task=task)
            member, code = child.member, child.end()
            self._child = None
            if child.overdue is not None:
                if member == child.overdue:  # otherwise that call finished just in time
                    key = "sweep" if task.part.stream == MEMBERS else "chains"
                    error = f"TimeoutError: it ran past {key}.time_limit"
                    attempt = _mark_lost(attempt, member, error)
                continue
            deaths[member] += 1
            if member < 0:
                if deaths[member] == _DEATHS_TO_GIVE_UP:
                    ending = _describe_exit(code)
                    error = f"The process computing {task.part} {ending}, again and again."
                    return TaskResult(task, task.part.start, error=error)
            elif member > task.part.start and _can_end_at(attempt, member):
                attempt = attempt.until(member)  # it then runs first in a new task
            elif (
                deaths[member] == _DEATHS_TO_BLAME_A_MEMBER
                or (self.site, code) in self._usual_crashes
            ):
                if code == -signal.SIGKILL and memory_kills() > killed:
                    error = advice(f"a call for {attempt.part}", OUT_OF_MEMORY)
                    return TaskResult(task, task.part.start, error=error, of_machine=True)
                if code == -signal.SIGKILL and self._spec.restart:  # its folder is still good
                    break
                if task.part.stream != MEMBERS and code != -signal.SIGKILL:
                    self._usual_crashes.add((self.site, code))  # a chain often comes back to them
                attempt = _mark_lost(attempt, member, f"Its process {_describe_exit(code)}")
        return TaskResult(task, task.part.start)

    def interrupt(self) -> None:
        """Have the task in progress commit what it has, and take no more."""
        with self._lock:
            self._stopping = True
            if child := self._child:
                child.interrupt()

    def close(self) -> None:
        """End the children at once."""
        with self._lock:
            self._stopping = True
            children = [self._child, *self._resting.values()]
            self._resting = {}
        for child in filter(None, children):
            child.kill()
            child.end()

    def _turn_to(self, site: str) -> None:
        """Rest the child, and take up that of another site. A large model's child is ended."""
        with self._lock:
            if self._child:
                self._resting[self.site] = self._child
            self._child, self.site = self._resting.pop(site, None), site
            self._stopwatch = Stopwatch()
            while len(self._resting) > _MOST_RESTING * (self._spec.resources == ONE_CORE):
                oldest = self._resting.pop(next(iter(self._resting)))
                oldest.kill()
                oldest.end()

    def _living_child(self) -> "_Child | None":
        with self._lock:
            if not self._stopping and not self._child:
                variables = self._variables or for_worker(os.environ, self._spec.resources.threads)
                variables = variables | {DEADLINE: str(self._deadline)}
                with _starting:
                    self._child = _Child(self._spec, self._name, self._folder, variables)
            return None if self._stopping else self._child


class _Child:
    """A running `child`, the pipes to it, and the watcher that ends it if this process dies."""

    def __init__(
        self, spec: WorkerSpec, worker: str, folder: Path | None, variables: dict[str, str]
    ) -> None:
        self.overdue: int | None = None
        """The call for whose time the child was ended."""
        (orders, to_child), (from_child, replies) = os.pipe(), os.pipe()
        self._orders = os.fdopen(to_child, "w", buffering=1)
        self._replies = os.fdopen(from_child)
        # Looking for a mark takes a while on a large machine, so only large models get one.
        self._mark = secrets.token_hex(8) if spec.restart or spec.resources.ranks > 1 else ""
        with tempfile.TemporaryFile(buffering=0) as marker:
            marker.write(MARKER.pack(-1, 0, True) + b"\0")
            self._marker = mmap.mmap(marker.fileno(), STOP_FLAG + 1)
            descriptors = (orders, replies, marker.fileno())
            self.process = subprocess.Popen(
                [*_CHILD, spec.factory, spec.argument, worker, *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                env=variables | ({OF_WORKER: self._mark} if self._mark else {}),
                cwd=folder,
                pass_fds=descriptors,
                process_group=0,
            )
        for descriptor in descriptors[:2]:
            os.close(descriptor)
        self._watcher = start_watcher(self.process.pid, self._mark)

    @property
    def member(self) -> int:
        return MARKER.unpack_from(self._marker)[0]

    def ask(self, task: Task, stopwatch: Stopwatch) -> TaskResult | None:
        """Return the child's answer, or None if it died."""
        stopwatch.restart()
        try:
            print(json.dumps(asdict(task)), file=self._orders)
            # Wait on the process too: something that a member forked may hold the pipe open.
            while not is_readable(self._replies.fileno(), stopwatch.tick):
                if self.process.poll() is not None:
                    return None
                call, limit, cold = MARKER.unpack_from(self._marker)
                if limit and stopwatch.overdue(
                    call, limit, cold, suspended=is_suspended(self.process.pid)
                ):
                    self.overdue = call
                    self.kill()
                    self.process.wait()
                    return None
            return TaskResult(**{**json.loads(self._replies.readline()), "task": task})
        except (OSError, ValueError):
            return None

    def interrupt(self) -> None:
        """Ask the child to stop. The flag reaches it even if the model has taken the signal."""
        self.process.send_signal(signal.SIGTERM)
        self._marker[STOP_FLAG] = 1

    def kill(self) -> None:
        """End the child, if it lives, with all that it started."""
        if self.process.poll() is None:
            end_family(self.process.pid, self._mark)

    def end(self) -> int:
        """Wait for the child's death, end whatever it started, and return its status."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        if self._mark or _has_members(self.process.pid):
            end_family(self.process.pid, self._mark)
        self._watcher.kill()
        self._watcher.communicate()
        for pipe in (self._orders, self._replies):
            with suppress(OSError):
                pipe.close()
        return self.process.wait()


def _has_members(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except OSError:
        return False
    return True


def _mark_lost(task: Task, member: int, error: str) -> Task:
    """Mark a call as lost. A sweep's task then ends there, so that another crash repeats less."""
    task = replace(task, lost={**task.lost, member: error})
    return task.until(member + 1) if _can_end_at(task, member) else task


def _can_end_at(task: Task, member: int) -> bool:
    part = task.part
    return part.stream == MEMBERS and not task.source and part.start <= member < part.stop


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
    return f"was ended by signal {-code} ({signal.strsignal(-code)}){hint}"
