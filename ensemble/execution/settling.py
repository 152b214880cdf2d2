"""Discarding the calls that ended just before a stop.

The signal that stops a run reaches a model's programs too, and perhaps sooner. A program may then
end early, with or without an error. So if a model runs programs, its last calls are made again. A
call is settled once `SETTLING` seconds have passed without a stop.
"""

import time
from collections import deque
from typing import Generic, TypeVar

from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.execution.tasks import TaskResult
from firnfleet.ensemble.storage.parts import MEMBERS, Part

Progress = TypeVar("Progress")

SETTLING = 2.0
"""The most seconds by which a stop signal may reach a model's programs before it reaches us."""

_SPACING = 0.05  # seconds


def settle(control: Control) -> None:
    """Wait until the call that has just ended is settled, or a stop comes."""
    until = time.monotonic() + SETTLING * control.is_exposed()
    while not control.poll_signals() and time.monotonic() < until:
        time.sleep(_SPACING)


class Checkpoints(Generic[Progress]):
    """The progress of a worker's task over the last few seconds, to roll back to after a stop."""

    def __init__(self, start: Progress) -> None:
        self._marks = deque([(-SETTLING, start)])
        self._next = 0.0

    def add(self, progress: Progress) -> None:
        if (now := time.monotonic()) > self._next:
            self._next = now + _SPACING
            self._marks.append((now, progress))
            while self._marks[1][0] < now - 2 * SETTLING:
                self._marks.popleft()

    def settled(self, latest: Progress, control: Control) -> Progress:
        """Return the `latest` progress or, after a stop, the last that was settled before it."""
        if not (control.poll_signals() and control.is_exposed()):
            return latest
        since = control.stopped_at - SETTLING
        earlier = [progress for when, progress in self._marks if when < since]
        return earlier[-1] if earlier else self._marks[0][1]


class RecentParts:
    """The driver's list of the parts that were committed too recently to be settled."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._parts: deque[tuple[float, str, Part]] = deque()

    def add(self, result: TaskResult) -> None:
        """Record a part that is unsettled, or that builds on an unsettled part."""
        if part := result.committed:
            site = result.task.site
            earlier = (p for at, p in self.unsettled() if at == site and p.stream != MEMBERS)
            if result.unsettled or any(e.is_of_search or e.chain == part.chain for e in earlier):
                self._parts.append((time.monotonic(), site, part))

    def unsettled(self) -> list[tuple[str, Part]]:
        """Return each site and part that was unsettled at the signal or, without one, is now."""
        since = (self._stop.signalled or time.monotonic()) - SETTLING
        while self._parts and self._parts[0][0] < since:
            self._parts.popleft()
        return [(site, part) for _, site, part in self._parts]
