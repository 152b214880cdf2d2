"""The loop that carries out a plan on a back end."""

import time
from collections import Counter
from collections.abc import Callable

from ensemble.backends.base import Backend
from ensemble.errors import InputError, RunError
from ensemble.plans import Plan, Progress
from ensemble.stopping import Stop
from ensemble.store import Part
from ensemble.tasks import Receipt

GRACE = 10.0
"""Seconds that the tasks in progress get to commit, once a run must stop."""

_POLL = 0.1  # seconds
_MOST_EMPTY_RECEIPTS = 5


def drive(plan: Plan, backend: Backend, stop: Stop, watch: Callable[[Progress], None]) -> None:
    """Run tasks until the plan is finished. Raise `Stopped` if asked to stop before that."""
    running = 0
    empty: Counter[Part] = Counter()
    failure: Exception | None = None
    while not failure and not stop.reason:
        tasks = plan.next_tasks(backend.workers)
        watch(plan.progress)
        if plan.finished:
            return
        backend.submit(tasks)
        running += len(tasks)
        for receipt in backend.collect(_POLL):
            running -= 1
            plan.accept(receipt)
            empty[receipt.task.part] += not receipt.committed
            failure = failure or _failure(receipt, empty[receipt.task.part])

    backend.interrupt()
    deadline = time.monotonic() + GRACE
    while running and time.monotonic() < deadline and not stop.insistent:
        running -= len(backend.collect(_POLL))
    raise failure if failure and not stop.reason else stop.error()


def _failure(receipt: Receipt, empty_receipts: int) -> Exception | None:
    if receipt.error:
        return (InputError if receipt.bad_input else RunError)(receipt.error)
    if empty_receipts >= _MOST_EMPTY_RECEIPTS:
        return RunError(f"Workers keep stopping before they commit any of {receipt.task.part}.")
    return None
