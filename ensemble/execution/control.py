"""A computing process's view of time and signals: when to commit, and when to give up."""

import mmap
import os
import socket
import struct
import time
from types import FrameType
from typing import Any, Protocol

from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.execution.usage import Meter

MARKER = struct.Struct("qd?")
"""Memory shared with the process that watches this one: the member or the chain's call in
progress, or -1; its time limit, or 0; and whether no call has yet run right through."""
_CALL = struct.Struct("q")

PART_BYTES = 32 * 2**20
_SHORTEST_INTERVAL = 60.0  # seconds


def commit_interval(age: float) -> float:
    """Return the seconds between a worker's commits. They grow, so long runs leave few files."""
    return max(_SHORTEST_INTERVAL, age / 10)


class Interrupted(BaseException):
    """Raised inside a call when the run must stop."""


class Control:
    """Tells a task when to commit, and marks each call of the model. `worker` names the worker."""

    def __init__(self, marker: mmap.mmap | bytearray | None = None, worker: str = "own") -> None:
        self.worker = worker
        self.stopping = False
        self.meter = Meter()
        self.cold = True
        self._marker = marker if marker is not None else bytearray(MARKER.size)
        self._inside = False
        self._born = self._began = time.monotonic()
        self._interval = _SHORTEST_INTERVAL

    def begin_task(self) -> None:
        """Start the clock."""
        self._began = time.monotonic()
        self._interval = commit_interval(self._began - self._born)

    def due(self, held: int) -> bool:
        """Say whether a task that holds this many bytes of results should commit them now."""
        return self.stopping or held > PART_BYTES or time.monotonic() - self._began > self._interval

    def cost(self) -> dict[str, Any]:
        """Return what a part's record says of the making of it."""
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

    def warm_up(self, time_limit: float | None) -> None:
        """End the allowance that calls have for setting up."""
        self.cold = False
        MARKER.pack_into(self._marker, 0, -1, time_limit or 0, self.cold)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        """Have the task commit what it has, and abandon the call in progress."""
        self.stopping = True
        if self._inside:
            self._inside = False
            raise Interrupted


class Work(Protocol):
    """The computing side of a run."""

    def perform(self, task: Task, control: Control) -> TaskResult:
        """Compute a beginning of the task's part, commit it, and say how far that went."""
