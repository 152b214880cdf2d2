"""Checking that a sweep's model keeps no state, and giving each member a process if it does."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.design.designs import Design
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.isolation.fresh import Call
from firnfleet.ensemble.execution.isolation.guards import Guards
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.model.outputs import Outcome
from firnfleet.ensemble.storage.findings import KEEPS_STATE
from firnfleet.ensemble.storage.parts import MEMBERS
from firnfleet.ensemble.storage.store import Record

_TOLERANCE = 1e-12
_SUCCESS, _FAILURE = "/success", "/failure"  # topics that no parameter can be named
_CALLS_A_REPEAT, _SECONDS_A_REPEAT = 50, 10.0
_QUICK = 1.0  # seconds a call
_LONG = 60.0  # seconds


class MemberChecks:
    """Checks the members of one process. `compute` makes a call in this process.

    State that the first call sets is found by repeating a later member in a fresh process. That is
    done once in the run, again for each parameter that had the same value in both calls, and for
    the first failure. State that builds up slowly is found by repeating the process's own first
    call now and then, in at most 2 % of its time, and at the end of a sweep of a quick model.
    A long call of an MPI program is too dear to repeat, so its process makes no other.
    """

    def __init__(
        self, guards: Guards, design: Design, compute: Callable[[Call, Task, Control], Outcome]
    ) -> None:
        self._guards, self._design, self._compute = guards, design, compute
        self._first: tuple[int, Outcome] | None = None
        self._isolated = False
        self._record: Record = {"fresh_processes": True}
        self._since, self._calls = time.monotonic(), 0

    def begin(
        self, here: Callable[[int], Outcome], task: Task, control: Control
    ) -> Callable[[int], Outcome]:
        """Return how to compute a task's members: `here`, or each in a fresh process."""
        self._isolated = self._keeps_state()

        def afresh(member: int) -> Outcome:
            call = Call(MEMBERS, member, arguments=True)
            outcome, record = self._guards.fresh.call(call, task, control)
            control.meter.add_model_time(record["model_seconds"])
            self._record |= {k: record[k] for k in ("used_files", "shared_files") if k in record}
            return outcome

        return afresh if self._isolated else here

    def before_commit(
        self, called: dict[int, Outcome], task: Task, control: Control
    ) -> Record | None:
        """Check the model's own generators. Return keys for the record, or None after a stop."""
        if self._isolated:
            return self._record
        last = next(reversed(called), None)
        if last is not None and not isinstance(called[last], str) and self._design.size > 1:
            try:
                self._guards.generators.check(lambda: self._again(last, task, control))
            except Interrupted:
                return None
        return {"later_calls": len(called) > (0 if self._first else 1)}

    def after_commit(
        self,
        called: dict[int, Outcome],
        columns: Mapping[str, NDArray[Any]],
        task: Task,
        control: Control,
    ) -> None:
        """Look for state. Raise `RunError` if any process has found some."""
        if self._isolated:
            return
        later = called.copy()
        if later and not self._first:
            self._first = (first := next(iter(later))), later.pop(first)
            is_long = time.monotonic() - self._since > _LONG
            control.is_spent = is_long and self._guards.fresh.resources.ranks > 1
        self._calls += len(called)
        if later and not control.stopping:
            with suppress(Interrupted):
                self._check_success(later, columns, task, control)
                self._check_failure(later, task, control)
                self._repeat_first(self._design.size - 1 in later, task, control)
        if self._keeps_state():
            raise RunError(
                "The model keeps state between calls. Run the same command again, and each member "
                "gets a fresh process."
            )

    def _check_success(
        self,
        later: dict[int, Outcome],
        columns: Mapping[str, NDArray[Any]],
        task: Task,
        control: Control,
    ) -> None:
        """Check the member that differs from the first in the most parameters not yet checked."""
        assert self._first
        state = self._guards.state
        if not (topics := state.open_topics([_SUCCESS, *columns])):
            return
        members = np.array([n for n in reversed(later) if not isinstance(later[n], str)], int)
        first = self._design.columns(self._first[0], self._first[0] + 1)
        differs = {_SUCCESS: np.ones(len(members), bool)} | {
            name: (column[members - task.part.start] != first[name]).any(
                tuple(range(1, column.ndim))
            )
            for name, column in columns.items()
        }
        if (counts := np.sum([differs[topic] for topic in topics], axis=0)).any():
            best = counts.argmax()
            if claim := state.claim([topic for topic in topics if differs[topic][best]]):
                member = int(members[best])
                state.compare(
                    Call(MEMBERS, member), later[member], _TOLERANCE, task, control, claim
                )

    def _check_failure(self, later: dict[int, Outcome], task: Task, control: Control) -> None:
        """Check whether a failure that recurs here is due to state, such as a second set-up."""
        state = self._guards.state
        if str in set(map(type, later.values())) and state.open_topics([_FAILURE]):
            failed = [member for member, outcome in later.items() if isinstance(outcome, str)]
            if claim := state.claim([_FAILURE]):
                again = self._again(failed[0], task, control)
                state.compare(Call(MEMBERS, failed[0]), again, _TOLERANCE, task, control, claim)

    def _repeat_first(self, is_end: bool, task: Task, control: Control) -> None:
        assert self._first
        (member, outcome), state = self._first, self._guards.state
        seconds = time.monotonic() - self._since
        is_due = self._calls >= _CALLS_A_REPEAT and seconds > _SECONDS_A_REPEAT
        is_cheap = is_due or (is_end and seconds < _QUICK * self._calls)
        if is_cheap and not isinstance(outcome, str) and not self._keeps_state():
            if state.differences(outcome, again := self._again(member, task, control), _TOLERANCE):
                state.compare(Call(MEMBERS, member), again, _TOLERANCE, task, control)
            self._since, self._calls = time.monotonic(), 0

    def _keeps_state(self) -> bool:
        return KEEPS_STATE in self._guards.findings.names()

    def _again(self, member: int, task: Task, control: Control) -> Outcome:
        return self._compute(Call(MEMBERS, member), task, control)
