"""Deciding when a member that has raised `Unfinished` is called again."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from firnfleet.ensemble.execution.tasks import Task, TaskResult

_MOST_IDLE_CALLS, _MOST_IDLE_MEMBERS = 3, 2
_IDLE = f"It raised Unfinished {_MOST_IDLE_CALLS} times in a row, and changed nothing in workdir."


class Recalls:
    """Calls a worker's unfinished members again at once, while they get on and there is time.

    A member that gets no further is failed or, under a `deadline`, postponed: it may lack time.
    Once the worker is out of time, it postpones every task.
    """

    def __init__(self, perform: Callable[[Task], TaskResult], deadline: float) -> None:
        self._perform, self._deadline = perform, deadline
        self._out_of_time, self._idle_members = False, 0

    def perform(self, task: Task) -> TaskResult:
        attempt, progressed, idle = task, False, 0
        while not self._out_of_time:
            began = time.time()
            result = self._perform(attempt)
            progressed |= result.progressed
            if not result.unfinished:
                self._idle_members = 0
                return replace(result, task=task, progressed=progressed)
            idle = 0 if result.progressed else idle + 1
            if idle and math.isfinite(self._deadline):
                self._idle_members += 1
                self._out_of_time = self._idle_members == _MOST_IDLE_MEMBERS
                break
            if idle == _MOST_IDLE_CALLS:
                attempt = replace(task, lost={task.part.start: _IDLE})
            self._out_of_time = time.time() - began > self._deadline - time.time()
        return TaskResult(task, task.part.start, progressed=progressed, postponed=True)
