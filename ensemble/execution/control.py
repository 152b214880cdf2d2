"""Signals and timers inside a computing process: when to commit a part, and when to stop."""

import mmap
import os
import resource
import signal
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, Protocol

from firnfleet.ensemble.execution.stopping import SIGNALS
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.execution.usage import Meter

MARKER = struct.Struct("qd?")
"""Memory shared with the parent: the number of the call in progress, or -1; its time limit, or 0;
and whether the process is still cold."""
STOP_FLAG = MARKER.size
"""The offset of one more shared byte, which the parent sets to ask for a stop."""
_CALL = struct.Struct("q")

PART_BYTES = 32 * 2**20
_SHORTEST_INTERVAL = 60.0  # seconds
_BETWEEN_POLLS = 0.01  # seconds


def commit_interval(age: float) -> float:
    """Return the seconds between a worker's commits. They grow, so long runs leave few files."""
    return max(_SHORTEST_INTERVAL, age / 10)


class Interrupted(BaseException):
    """Raised inside a call when the run must stop."""


class Control:
    """Tells a task when to commit or stop, and shows the parent which call is in progress.

    `worker` is the worker's name. The process is `cold` until a call has finished setting up. One
    that `is_spent` ends after its task.
    """

    def __init__(self, marker: mmap.mmap | bytearray | None = None, worker: str = "own") -> None:
        self.worker = worker
        self.stopping = False
        self.stopped_at = 0.0
        self.meter = Meter()
        self.cold, self.is_spent = True, False
        self._marker = marker if marker is not None else bytearray(STOP_FLAG + 1)
        self._inside = self._missed_signal = False
        self._born = self._began = self._polled = time.monotonic()
        self._interval = _SHORTEST_INTERVAL
        self._wakeups: tuple[int, int] | None = None
        self._children = resource.getrusage(resource.RUSAGE_CHILDREN)

    def listen(self) -> None:
        """Install our handlers for the signals that stop a run, replacing any of the model's."""
        for number in SIGNALS:
            signal.signal(number, self.on_signal)
        if not self._wakeups:
            self._wakeups = os.pipe()
            for end in self._wakeups:
                os.set_blocking(end, False)
        signal.set_wakeup_fd(self._wakeups[1], warn_on_full_buffer=False)

    def poll_signals(self) -> bool:
        """Say whether to stop, also if the signal went to a handler that a call has set."""
        self._polled, heard = time.monotonic(), b""
        with suppress(BlockingIOError):
            heard = os.read(self._wakeups[0], 4096) if self._wakeups else b""
        if (self._marker[STOP_FLAG] or set(heard) & set(SIGNALS)) and not self.stopping:
            self.stopping = self._missed_signal = True
            self.stopped_at = self._polled
        return self.stopping

    def is_exposed(self) -> bool:
        """Say whether a signal could have cut this task's calls short without our noticing.

        That is so if the model ran other programs, or handled the signal itself.
        """
        with suppress(ChildProcessError):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            return True
        return self._missed_signal or resource.getrusage(resource.RUSAGE_CHILDREN) != self._children

    def begin_task(self) -> None:
        """Start the clock."""
        self._began = time.monotonic()
        self._interval = commit_interval(self._began - self._born)
        self._children = resource.getrusage(resource.RUSAGE_CHILDREN)

    def due(self, held: int) -> bool:
        """Say whether a task that holds this many bytes of results should commit them now."""
        if (now := time.monotonic()) > self._polled + _BETWEEN_POLLS:
            self.poll_signals()
        return self.stopping or held > PART_BYTES or now - self._began > self._interval

    def cost(self) -> dict[str, Any]:
        """Return the time and memory that the task used, for the part's record."""
        return {
            "seconds": time.monotonic() - self._began,
            "finished": time.time(),
            "worker": f"{socket.gethostname()}:{os.getpid()}",
            **self.meter.read(),
        }

    def enter(self, call: int, time_limit: float | None) -> None:
        """Mark the start of a call. At its limit the worker ends this process."""
        MARKER.pack_into(self._marker, 0, call, time_limit or 0, self.cold)
        self._inside = True

    def leave(self) -> None:
        """Mark the end of a call."""
        self._inside = False
        _CALL.pack_into(self._marker, 0, -1)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a stop raise `Interrupted` in a block that is not a call of the model."""
        try:
            self._inside = True
            if self.stopping:
                raise Interrupted
            yield
        finally:
            self._inside = False

    def warm_up(self, time_limit: float | None) -> None:
        """Mark the process as set up, so that later calls get no time beyond their limit."""
        self.cold = False
        MARKER.pack_into(self._marker, 0, -1, time_limit or 0, self.cold)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        """Have the task commit what it has, and abandon the call in progress."""
        self.stopping, self.stopped_at = True, self.stopped_at or time.monotonic()
        if self._inside:
            self._inside = False
            raise Interrupted


class Work(Protocol):
    """Computes tasks inside a worker's child process."""

    def perform(self, task: Task, control: Control) -> TaskResult:
        """Compute and commit the task's part, or only its beginning, and say how far that went."""
