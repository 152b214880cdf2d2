"""Finding out whether a call depends on earlier calls, by making it again in a fresh process."""

import secrets
from collections.abc import Collection

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.isolation.fresh import Call, FreshProcesses
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.model.outputs import Outcome
from firnfleet.ensemble.storage.findings import KEEPS_STATE, Findings

_CLAIM, _VERDICT = "claim-", "verdict-"
_LEAST_SCATTER = 1e-4  # of a difference that it explains: two draws are seldom closer


class StateCheck:
    """Compares calls with repeats in fresh processes, and shares that work among the workers.

    A check covers some topics, such as the parameters in which its call differs from the first call
    of its process. So that each topic is checked once, a process first stores a claim on it among
    the findings, and afterwards a verdict.
    """

    def __init__(self, findings: Findings, fresh: FreshProcesses) -> None:
        self._findings, self._fresh = findings, fresh
        self._closed: set[str] = set()
        self._read: set[str] = set()
        self._unrepeatable: set[str] = set()

    def open_topics(self, topics: Collection[str]) -> set[str]:
        """Return the topics that no process has claimed."""
        if not self._closed.issuperset(topics):
            for name in set(self._findings.names()) - self._read:
                if name.startswith(_CLAIM):
                    self._closed.update((self._findings.get(name) or [()])[0])
                    self._read.add(name)
        return set(topics) - self._closed

    def claim(self, topics: Collection[str]) -> str | None:
        """Return the name of a new claim, or None if another process came first."""
        taken = {name for name in self._findings.names() if name.startswith(_CLAIM)}
        name = next(f"{_CLAIM}{n}" for n in range(len(taken) + 1) if f"{_CLAIM}{n}" not in taken)
        ours = [sorted(topics), secrets.token_hex(8)]
        return name if taken <= self._read and self._findings.add(name, ours) == ours else None

    def differences(self, one: Outcome, other: Outcome, tolerance: float) -> set[str]:
        """Name the outputs that differ, except those known to vary between fresh processes."""
        return differences(one, other, tolerance) - self._unrepeatable

    def compare(
        self,
        call: Call,
        outcome: Outcome,
        tolerance: float,
        task: Task,
        control: Control,
        claim: str | None = None,
    ) -> None:
        """Repeat in a fresh process a call that gave `outcome` here, and store the findings.

        A second fresh process tells state from mere randomness. If a fresh call fails, nothing is
        concluded, since a model may refuse to redo a call.
        """
        fresh = self._afresh(call, task, control)
        if not isinstance(fresh, str) and (
            differing := self.differences(outcome, fresh, tolerance)
        ):
            second = self._afresh(call, task, control)
            self._unrepeatable |= differences(fresh, second, tolerance)
            self._unrepeatable |= {n for n in differing if _is_scatter(n, outcome, fresh, second)}
            if not isinstance(second, str) and (leaking := differing - self._unrepeatable):
                self._findings.add(KEEPS_STATE, sorted(leaking))
        name = _VERDICT + (claim or secrets.token_hex(8))
        if claim or self._unrepeatable:
            self._findings.add(name, sorted(self._unrepeatable))

    def _afresh(self, call: Call, task: Task, control: Control) -> Outcome:
        try:
            return self._fresh.call(call, task, control)[0]
        except RunError as error:
            if not self._fresh.resources.gpus:
                raise
            return str(error)  # this process may hold all the memory of the GPUs


def differences(one: Outcome, other: Outcome, tolerance: float) -> set[str]:
    """Name the outputs that differ by more than `tolerance` of their size. A failure has none."""
    one, other = ({} if isinstance(each, str) else each for each in (one, other))

    def agree(name: str) -> bool:
        ours, theirs = np.asarray(one[name]), np.asarray(other[name])
        if ours.shape != theirs.shape or {ours.dtype.kind, theirs.dtype.kind} != {"f"}:
            return np.array_equal(ours, theirs)
        return np.allclose(ours, theirs, rtol=tolerance, atol=0, equal_nan=True)

    return {*one, *other} - {name for name in one if name in other and agree(name)}


def _is_scatter(name: str, *calls: Outcome) -> bool:
    """Say whether two fresh calls differ by enough to explain how a third differs from them."""
    values = [
        np.asarray(call[name]) for call in calls if not isinstance(call, str) and name in call
    ]
    if len(values) < 3 or any(v.dtype.kind != "f" or v.shape != values[0].shape for v in values):
        return False
    ours, fresh, second = np.nan_to_num(values, posinf=0, neginf=0)
    return bool(np.abs(fresh - second).max() > _LEAST_SCATTER * np.abs(fresh - ours).max())


def reopen_claims(findings: Findings) -> None:
    """Withdraw the claims that have no verdict, since their processes may have been stopped."""
    names = findings.names()
    for name in names:
        if name.startswith(_CLAIM) and _VERDICT + name not in names:
            findings.remove(name)


def verdicts(findings: Findings) -> list[list[str]]:
    """Return, for each finished check, the outputs that differed between two fresh processes."""
    return [findings.get(name) for name in findings.names() if name.startswith(_VERDICT)]
