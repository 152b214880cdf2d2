"""Work stealing between the array tasks of a sweep, through empty files in a shared folder.

Each share queues the ranges of members that it has not begun, as files named `START-STOP`. A share
takes members by renaming a file to the range that remains, and if several try at once only one
succeeds. No result depends on the queue: a lost entry leaves a gap for the next round, and a stale
one repeats some work.
"""

import math
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from firnfleet.ensemble.errors import Stopped
from firnfleet.ensemble.execution.plans import Share, SweepPlan
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.faults import disk_errors, list_names, with_retries
from firnfleet.ensemble.storage.parts import MEMBERS, Part
from firnfleet.ensemble.storage.store import Record

TEAM = 32
"""The most shares in a team, which has one queue. Small folders are cheap to list."""

_NAME = re.compile(r"(\d+)-(\d+)")
_FRACTION_TAKEN = 1 / 3  # of the queued members, by all the workers of a share together
_SHORTEST_TASK = 20.0  # seconds
_MOST_LOST_RACES = 4 * TEAM


class SharedQueue:
    """The queue of a team of shares, whose indices are far apart so that their loads differ."""

    def __init__(self, folder: Path, share: Share) -> None:
        self._folder = folder / str(share.index % math.ceil(share.count / TEAM))

    def stretches(self) -> list[Part]:
        """Return the queued ranges, in order."""
        names = map(_NAME.fullmatch, list_names(self._folder))
        return sorted(Part(MEMBERS, int(name[1]), int(name[2])) for name in names if name)

    def post(self, stretch: Part) -> bool:
        """Queue a range. Return False if the file could not be made."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            os.close(os.open(self._file(stretch), os.O_CREAT | os.O_WRONLY, 0o666))
        except OSError:
            return False
        return True

    def cut(self, entry: Part, rest: Part | None = None) -> bool:
        """Replace a queued range by its `rest`. Return False if another share came first."""
        file = self._file(entry)
        with disk_errors(file):
            try:
                with_retries(lambda: file.rename(self._file(rest)) if rest else file.unlink())
            except FileNotFoundError:
                return False
        return True

    def _file(self, stretch: Part) -> Path:
        return self._folder / f"{stretch.start}-{stretch.stop}"


class WorkStealingPlan(SweepPlan):
    """Takes from the front of its own queued ranges, then steals from the back of the longest.

    It takes members only for an idle worker, and ever fewer, so that the whole team ends together.
    It never waits for another share. A share that starts with nothing to do steals nothing. Nor
    does one whose members mostly fail: on a broken node it would be the fastest, and spoil the
    most.
    """

    def __init__(
        self,
        size: int,
        records: Mapping[Part, Record],
        share: Share,
        retry: bool,
        queue: SharedQueue,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(range(size), records, share, retry)
        self._ours, self._queue, self._clock = share.of(size), queue, clock
        self._held: set[Part] = set()
        self._may_take = not super().finished
        self._began, self._computed, self._failures, self._queued = clock(), 0, 0, 0

    @property
    def finished(self) -> bool:
        return not (self._may_take or self._held or self._waiting)

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Queue our members during the block. After an error, requeue unfinished stolen ones.

        `Stopped` is suppressed if this share has finished its own members.
        """
        self._withdraw()  # the entries of an attempt that was killed
        self._gaps = [gap for gap in self._gaps if not self._queue.post(gap)]
        self._queued = self._left - sum(gap.length for gap in self._gaps)
        try:
            yield
        except BaseException as error:
            unfinished = [*self._held, *(task.part for task in self._waiting), *self._gaps]
            for part in unfinished:
                if part.start not in self._ours:
                    self._queue.post(part)
            owing = self._withdraw() or any(part.start in self._ours for part in unfinished)
            if owing or not isinstance(error, Stopped):
                raise

    def next_tasks(self, workers: int) -> list[Task]:
        tasks = super().next_tasks(workers)
        self._held.update(task.part for task in tasks)
        while self._may_take and len(self._held) < workers:
            if part := self._take(workers):
                tasks.append(Task(part))
                self._held.add(part)
            self._may_take = bool(part)
        return tasks

    def accept(self, result: TaskResult) -> None:
        super().accept(result)
        self._held.remove(result.task.part)
        self._computed += result.reached - result.task.part.start
        self._failures += result.failed
        self._may_take = True

    def _take(self, workers: int) -> Part | None:
        """Take a range from the queue, long enough at our pace so far to be worth a part."""
        seconds = max(self._clock() - self._began, 1e-3)
        least = _SHORTEST_TASK * self._computed / seconds
        for _ in range(_MOST_LOST_RACES):
            entries = self._queue.stretches()
            own = [entry for entry in entries if entry.start in self._ours]
            self._recount(sum(entry.length for entry in own))
            if own:
                entry, wanted = own[0], max(least, _FRACTION_TAKEN * self._queued)
                edge = min(entry.stop, entry.start + math.ceil(wanted / workers))
                part, rest = replace(entry, stop=edge), replace(entry, start=edge)
            elif entries and 2 * self._failures <= self._computed:
                entry = max(entries, key=lambda each: each.length)
                # Its members may be far slower than ours, so half of them stay.
                wanted = min(max(least, _FRACTION_TAKEN * entry.length), entry.length / 2)
                edge = entry.stop - math.ceil(wanted / workers)
                part, rest = replace(entry, start=edge), replace(entry, stop=edge)
            else:
                break
            if self._queue.cut(entry, rest if rest.length else None):
                self._recount(self._queued + (0 if own else part.length))
                self._queued -= part.length
                return part
        return None

    def _recount(self, queued: int) -> None:
        """Correct the progress for the members that moved to or from other shares."""
        self._total += queued - self._queued
        self._left += queued - self._queued
        self._queued = queued

    def _withdraw(self) -> bool:
        """Remove our own ranges from the queue, and say whether there were any."""
        found = False
        for _ in range(_MOST_LOST_RACES):
            own = [entry for entry in self._queue.stretches() if entry.start in self._ours]
            found = found or bool(own)
            if sum(map(self._queue.cut, own)) == len(own):
                break
        return found
