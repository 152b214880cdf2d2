"""The plan of a run whose chains or populations start from a common search of the prior."""

import time
from collections.abc import Iterable

from firnfleet.ensemble.execution.plans import Plan, Progress, Share
from firnfleet.ensemble.execution.stages import LEAST_PAUSE, StageInProgress
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.parts import SEARCH, TRIALS, Part
from firnfleet.ensemble.storage.search import ROUND, latest_round
from firnfleet.ensemble.storage.store import Store

_LEAST_WAIT = 0.3  # seconds
_MOST_TASKS = 64  # in a round, which bounds its files


class SearchFirst:
    """Carries out the rounds of the search, and `then` another plan. All shares form one team."""

    def __init__(self, store: Store, parts: Iterable[Part], share: Share, then: Plan) -> None:
        self._store, self._share, self._then = store, share, then
        self._parts, self.width = set(parts), max(then.width, 1)
        self._round = self._latest()
        self._next_listing = 0.0

    @property
    def finished(self) -> bool:
        return not self._round and self._then.finished

    @property
    def progress(self) -> Progress:
        return self._then.progress

    def missing(self) -> list[Part]:
        return self._then.missing()

    def next_tasks(self, workers: int) -> list[Task]:
        if self._round and self._share.count > 1:
            if self._round.running or time.monotonic() < self._next_listing:
                return []
            self._parts.update(self._store.parts())
            self._next_listing = time.monotonic() + LEAST_PAUSE
            if not (latest := self._latest()) or latest.number > self._round.number:
                self._round = latest
        if not self._round:
            return self._then.next_tasks(workers)
        return self._round.next_tasks(self._parts, min(workers, _MOST_TASKS))

    def accept(self, result: TaskResult) -> None:
        if not self._round:
            self._then.accept(result)
            return
        self._round.running -= 1
        self._next_listing = 0.0
        if part := result.committed:
            self._parts.add(part)
            if part.stream == SEARCH:
                self._round = self._latest()

    def _latest(self) -> StageInProgress | None:
        """Return the latest round, or None if the search has ended."""
        number, count = -1, 0
        if part := latest_round(self._parts):
            if "outcome" in (record := self._store.record(part)):
                return None
            number, count = part.start, record["trials"]
        trials = Part(TRIALS, number * ROUND, number * ROUND + count)
        return StageInProgress(SEARCH, number, trials, self._share, _LEAST_WAIT)
