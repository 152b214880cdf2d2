"""The interface of a back end."""

from collections.abc import Sequence
from queue import Empty, SimpleQueue
from typing import Protocol, TypeVar

from firnfleet.ensemble.execution.tasks import Task, TaskResult

Item = TypeVar("Item")


class Backend(Protocol):
    """Takes tasks to workers, and brings one result back for each."""

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""

    def submit(self, tasks: Sequence[Task]) -> None:
        """Queue tasks, without waiting for them."""

    def collect(self, timeout: float) -> list[TaskResult]:
        """Return the results that have come in, waiting up to `timeout` seconds for one."""

    def interrupt(self) -> None:
        """Have running tasks commit what they have, and waiting ones come back undone."""

    def close(self) -> None:
        """End all computing at once."""


def drain(queue: SimpleQueue[Item], timeout: float) -> list[Item]:
    """Return all that is in a queue, waiting up to `timeout` seconds for its first item."""
    items = []
    try:
        items.append(queue.get(timeout=timeout))
        while True:
            items.append(queue.get_nowait())
    except Empty:
        return items
