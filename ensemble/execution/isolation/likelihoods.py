"""Checking that a user's likelihood keeps no state between calls.

One that does is refused, since chains make too many calls to give each a fresh process.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.isolation.fresh import Call
from firnfleet.ensemble.execution.isolation.guards import Guards
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.model.outputs import Clean, Outcome
from firnfleet.ensemble.storage.findings import KEEPS_STATE

Latest = tuple[int, Any, float, Clean]
"""A call's number, its arguments, its log-likelihood and what it derived."""

LOG_LIKELIHOOD = "the log-likelihood"

_TOLERANCE = 1e-6  # as when a chain resumes: a solver may start from its last solution
_TOPIC = "likelihood"


class LikelihoodChecks:
    """Repeats one call of the run in a fresh process. `compute` makes a call in this process."""

    def __init__(self, guards: Guards, compute: Callable[[Call, Task, Control], Outcome]) -> None:
        self._guards, self._compute = guards, compute

    def before_commit(self, latest: Latest | None, task: Task, control: Control) -> None:
        """Raise `InputError` if calls affect each other. `latest` is the last, if it was finite."""
        state = self._guards.state
        with suppress(Interrupted):
            if latest and not control.stopping:
                number, arguments, answer, derived = latest
                call = Call(task.part.stream, number, arguments)
                self._guards.generators.check(lambda: self._compute(call, task, control))
                if state.open_topics([_TOPIC]) and (claim := state.claim([_TOPIC])):
                    outcome = {LOG_LIKELIHOOD: answer, **derived}
                    state.compare(call, outcome, _TOLERANCE, task, control, claim)
        if names := self._guards.findings.get(KEEPS_STATE):
            raise InputError(
                f"study: the model keeps state between calls: a fresh process gives another value "
                f"of {', '.join(names)} at the same point. Reset that state in each call, or run "
                "the code that has it in a subprocess, and add --accept-edits or choose another "
                "--out."
            )
