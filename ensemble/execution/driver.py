"""The loop that carries out a plan on a back end."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from firnfleet.ensemble.errors import InputError, RunError, Stopped
from firnfleet.ensemble.execution.backends.base import Backend
from firnfleet.ensemble.execution.plans import Plan, Progress
from firnfleet.ensemble.execution.settling import RecentParts
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.execution.tasks import TaskResult
from firnfleet.ensemble.storage.parts import Part

GRACE_VARIABLE = "FIRNFLEET_GRACE"

_GRACE = 10.0  # seconds
_POLL = 0.1  # seconds
_MOST_EMPTY_RESULTS = 5


class NoProgress(RunError):
    """Workers repeatedly stopped before they committed anything."""


def grace() -> float:
    """Return the seconds that the tasks in progress get to commit, once a run must stop."""
    given = os.environ.get(GRACE_VARIABLE, "")
    return max(_GRACE, int(given)) if given.isdecimal() else _GRACE


def drive(
    plan: Plan,
    backend: Backend,
    stop: Stop,
    watch: Callable[[Progress], None],
    chores: Iterable[Callable[[], object]] = (),
    *,
    alone: bool = True,
    withdraw: Callable[[str, Part], None] = lambda site, part: None,
) -> None:
    """Run tasks until the plan is finished. Raise `Stopped` if asked to stop before that.

    While the workers have nothing to report, the driver does `chores`, and may leave some undone.
    `alone` is false if other shares of the run may be at work. After a signal, `withdraw` is called
    with each site and part whose calls it may have cut short.
    """
    running, postponed, chores = 0, 0, iter(chores)
    empty: Counter[tuple[str, Part]] = Counter()
    failure: Exception | None = None
    recent = RecentParts(stop)
    while not failure and not stop.reason:
        concurrent = backend.workers > 1 or not alone
        tasks = [replace(task, concurrent=concurrent) for task in plan.next_tasks(backend.workers)]
        watch(plan.progress)
        if plan.finished:
            while recent.unsettled() and not stop.signalled:
                next(chores, partial(time.sleep, _POLL))()
            if not recent.unsettled():
                return
            break
        backend.submit(tasks)
        if not (running := running + len(tasks)) and postponed:
            failure = Stopped("Some members need more time than is left. The same command resumes.")
            break
        results = backend.collect(_POLL)
        if not (results or stop.reason) and (chore := next(chores, None)):
            chore()
        for result in results:
            running -= 1
            if result.postponed:
                postponed += 1
                continue
            plan.accept(result)
            recent.add(result)
            part = result.task.site, result.task.part
            empty[part] = 0 if result.committed or result.progressed else empty[part] + 1
            # An unfinished member may have been passed round all the workers, just as they left.
            failure = failure or _failure(result, empty[part] - result.unfinished * backend.workers)

    backend.interrupt()
    deadline = time.monotonic() + grace()
    while running and time.monotonic() < deadline and not stop.insistent:
        for result in backend.collect(_POLL):
            running -= 1
            recent.add(result)
    for unsettled in recent.unsettled() if stop.signalled else ():
        withdraw(*unsettled)
    raise failure if failure and not stop.reason else stop.error()


def _failure(result: TaskResult, empty_results: int) -> Exception | None:
    if result.error and result.task.site and not result.of_machine:
        return None  # the plan ends that site
    if result.error:
        return (InputError if result.bad_input else RunError)(result.error)
    if empty_results >= _MOST_EMPTY_RESULTS:
        return NoProgress(
            f"Workers keep stopping before they commit any of {result.task.part}. One member or "
            "draw may need more time than they have."
        )
    return None
