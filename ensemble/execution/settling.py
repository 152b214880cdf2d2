"""Work that ended just before a stop, and so cannot be trusted.

The signal that stops a run reaches a model's programs too, and perhaps sooner. A program may then
end early, with or without an error. So if a model runs programs, its last calls are made again.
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
"""The seconds after which the end of a call is no longer put down to a stop that follows."""

_SPACING = 0.05  # seconds


class Checkpoints(Generic[Progress]):
    """A worker's side: how far its task had come at recent times."""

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
        """Return the `latest` progress or, after a stop, that which it cannot have touched."""
        if not (control.poll_signals() and control.is_exposed()):
            return latest
        since = control.stopped_at - SETTLING
        earlier = [progress for when, progress in self._marks if when < since]
        return earlier[-1] if earlier else self._marks[0][1]


class RecentParts:
    """The driver's side: parts that were committed before their workers heard of a stop."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._parts: deque[tuple[float, Part]] = deque()

    def add(self, result: TaskResult) -> None:
        """Take note of a part that is unsettled, or that may be built on such a part."""
        if part := result.committed:
            chains = {other.chain for other in self.unsettled() if other.stream != MEMBERS}
            if result.unsettled or (chains and part.chain in chains):
                self._parts.append((time.monotonic(), part))

    def unsettled(self) -> list[Part]:
        """Return those that the signal to stop may have touched, or that one could touch now."""
        since = (self._stop.signalled or time.monotonic()) - SETTLING
        while self._parts and self._parts[0][0] < since:
            self._parts.popleft()
        return [part for _, part in self._parts]
