"""The plan of a run of the emulator."""

import time
from collections.abc import Mapping

from firnfleet.ensemble.execution.plans import Progress, Share, SweepPlan
from firnfleet.ensemble.execution.settling import SETTLING
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.counts import count_members
from firnfleet.ensemble.storage.parts import MEMBERS, ROUNDS, Part
from firnfleet.ensemble.storage.rounds import current_round
from firnfleet.ensemble.storage.store import Record, Store


class EmulationPlan:
    """Has each round's calls made as a sweep, and then has a worker make the next round.

    One of several shares cannot wait for the others. It does its part of a single round, and the
    merge that follows starts them all again.
    """

    def __init__(
        self,
        budget: int,
        store: Store,
        records: Mapping[Part, Record],
        share: Share,
        retry: bool,
        one_by_one: bool,
    ) -> None:
        self.width = self._budget = budget
        self._store, self._share, self._one_by_one = store, share, one_by_one
        self._records, self._round = dict(records), current_round(store, records)
        calls = range(self._round.calls.stop) if retry else self._round.to_share(records)
        self._sweep = SweepPlan(calls, records, share, retry, one_by_one)
        self._goes_on = share.count == 1 or not self._round.missing(records)
        self._is_making, self._settled = False, 0.0
        self._count()

    @property
    def finished(self) -> bool:
        return self._sweep.finished and (self._round.is_last or not self._goes_on)

    @property
    def progress(self) -> Progress:
        total = self._round.calls.stop if self._round.is_last else self._budget
        return Progress(self._counts.done, total, self._counts.failed)

    def missing(self) -> list[Part]:
        return self._sweep.missing()

    def next_tasks(self, workers: int) -> list[Task]:
        if not self._sweep.finished:
            return self._sweep.next_tasks(workers)
        if self.finished or self._is_making or time.monotonic() < self._settled:
            return []
        self._is_making, latest = True, self._round.part
        calls = tuple(sorted(part for part in self._records if part.stream == MEMBERS))
        following = Part(ROUNDS, latest.stop, latest.stop + 1)
        return [Task(following, latest if latest.length else None, inputs=calls)]

    def accept(self, result: TaskResult) -> None:
        if part := result.committed:
            self._records[part] = self._store.record(part)
            self._count()
        if result.task.part.stream == MEMBERS:
            self._sweep.accept(result)
            if result.unsettled:  # a round must not rest on calls that may yet be withdrawn
                self._settled = time.monotonic() + SETTLING
            return
        self._is_making = False
        if part:
            self._round = current_round(self._store, [part])
            calls = self._round.to_share(self._records)
            self._sweep = SweepPlan(calls, self._records, self._share, False, self._one_by_one)
            self._goes_on = self._share.count == 1

    def _count(self) -> None:
        self._counts = count_members(self._records)
