"""Plans, which divide the remaining work of a run into tasks."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from firnfleet.ensemble.execution.convergence import ConvergenceMonitor, ConvergenceStatus
from firnfleet.ensemble.execution.schedule import ChainLengths
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.counts import count_members
from firnfleet.ensemble.storage.parts import (
    MEMBERS,
    Part,
    chain_stream,
    contiguous_length,
    cover,
    gaps,
)
from firnfleet.ensemble.storage.store import Record

_USUAL_TASKS = 64
_TASKS_PER_WORKER = 4
_SECONDS_BETWEEN_CHECKS = 60.0
_LONGEST_CHECK = 5.0  # seconds


@dataclass(frozen=True)
class Share:
    """Share `index` (from 0) of `count` independent processes, as given by `--part`."""

    index: int = 0
    count: int = 1

    def of(self, total: int) -> range:
        """Return this share of the numbers below `total`."""
        return range(*(-(-total * edge // self.count) for edge in (self.index, self.index + 1)))

    def among(self, numbers: range) -> range:
        """Return this share of some numbers."""
        ours = self.of(len(numbers))
        return numbers[ours.start : ours.stop]

    def team(self, populations: int) -> tuple[range, "Share"]:
        """Return the populations that this share works on, and its share of their particles."""
        if self.count <= populations:
            return self.of(populations), Share()
        population = self.index * populations // self.count
        team = Share(population, populations).of(self.count)
        return range(population, population + 1), Share(self.index - team.start, len(team))


@dataclass(frozen=True)
class Progress:
    """`done` of `total` members or iterations; for chains, the total may grow."""

    done: int
    total: int
    failed: int = 0
    convergence: ConvergenceStatus | None = None


class Plan(Protocol):
    """Hands out tasks, and learns from their results."""

    width: int
    """The most tasks that can ever run at once."""

    @property
    def finished(self) -> bool: ...

    @property
    def progress(self) -> Progress: ...

    def missing(self) -> list[Part]:
        """Return the ranges that are known to be needed and are not stored."""

    def next_tasks(self, workers: int) -> list[Task]:
        """Return the tasks that can start now and have not been handed out."""

    def accept(self, result: TaskResult) -> None:
        """Record a task's result, whether it did all, some or none of its part."""


def task_count(members: int, workers: int, shares: int = 1) -> int:
    """Return the number of tasks for a share of a sweep: few, but enough to balance the load."""
    usual = min(math.isqrt(members), _USUAL_TASKS // shares)
    return max(1, min(members, max(usual, _TASKS_PER_WORKER * workers)))


class SweepPlan:
    """Plans the members of a share that are not stored and, with `retry`, those that failed.

    With `one_by_one`, each is a task, so that those under way come first after a stop. `members`
    are those of all shares.
    """

    def __init__(
        self,
        members: range,
        records: Mapping[Part, Record],
        share: Share,
        retry: bool = False,
        one_by_one: bool = False,
    ) -> None:
        ours, self._one_by_one = share.among(members), one_by_one
        self._shares, self._total = share.count, len(ours)
        self._gaps = gaps(records, Part(MEMBERS, ours.start, ours.stop))
        self._left = sum(gap.length for gap in self._gaps)
        stored = {part: records[part] for part, _ in cover(records, MEMBERS) if part.start in ours}
        self._waiting = [
            Task(part, source=part)
            for part, record in stored.items()
            if retry and any(place < 0 for place, _ in record["runs"])
        ]
        self._retries = len(self._waiting)
        self.width = self._left + self._retries
        for task in self._waiting:
            del stored[task.part]
        self._failed = count_members(stored).failed

    @property
    def finished(self) -> bool:
        return not self._left and not self._retries

    @property
    def progress(self) -> Progress:
        return Progress(self._total - self._left, self._total, self._failed)

    def missing(self) -> list[Part]:
        return self._gaps

    def next_tasks(self, workers: int) -> list[Task]:
        batch = math.ceil(self._total / task_count(self._total, workers, self._shares))
        batch = 1 if self._one_by_one else batch
        tasks = self._waiting + [
            Task(Part(MEMBERS, start, min(start + batch, gap.stop)))
            for gap in self._gaps
            for start in range(gap.start, gap.stop, batch)
        ]
        self._waiting, self._gaps = [], []
        return tasks

    def accept(self, result: TaskResult) -> None:
        task = result.task
        self._failed += result.failed
        if not task.source:
            self._left -= result.reached - task.part.start
        elif result.committed:
            self._retries -= 1
        if result.reached < task.part.stop:
            self._waiting.append(Task(Part(MEMBERS, result.reached, task.part.stop), task.source))


class ChainPlan:
    """Advances each chain block by block, until the convergence monitor fixes their length.

    A share cannot see the other shares' chains grow. So it runs for one round, to twice the draws
    that all chains had, and the merge that follows checks the convergence.
    """

    def __init__(
        self,
        lengths: ChainLengths,
        parts: Iterable[Part],
        share: Share | None,
        monitor: ConvergenceMonitor,
    ) -> None:
        self._lengths, self._monitor = lengths, monitor
        self._parts = list(parts)
        self._drawn = lengths.drawn(self._parts)
        self._chains = (share or Share()).of(lengths.count)
        self.width = len(self._chains)
        self._running: set[int] = set()
        self._next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS
        self._round = None
        if share:
            self._round = lengths.boundary_after(2 * max(min(self._drawn), lengths.block) - 1)

    @property
    def finished(self) -> bool:
        end = self._monitor.final or self._round
        return end is not None and all(self._drawn[chain] >= end for chain in self._chains)

    @property
    def progress(self) -> Progress:
        warmup, end = self._lengths.warmup, self._target(ahead=False)
        done = sum(warmup + min(self._drawn[chain], end) for chain in self._chains)
        return Progress(done, (warmup + end) * len(self._chains), convergence=self._monitor.status)

    def missing(self) -> list[Part]:
        stop = self._lengths.warmup + self._target(ahead=False)
        wanted = (Part(chain_stream(chain), 0, stop) for chain in self._chains)
        return [gap for stretch in wanted for gap in gaps(self._parts, stretch)]

    def next_tasks(self, workers: int) -> list[Task]:
        if self._round is None:
            self._check_convergence()
        # Spare workers run one block ahead of the monitor rather than wait for the slowest chain.
        tasks = self._blocks(self._target(ahead=False))
        if len(self._running) < workers and self._running:
            tasks += self._blocks(self._target(ahead=True))
        return tasks

    def accept(self, result: TaskResult) -> None:
        self._running.discard(result.task.part.chain)
        if part := result.committed:
            self._parts.append(part)
            self._drawn[part.chain] = (
                contiguous_length(self._parts, part.stream) - self._lengths.warmup
            )

    def _check_convergence(self) -> None:
        """Check finished blocks or, for `status`, chains of fixed length now and then."""
        common = min(self._drawn)
        if self._lengths.until:
            if common >= self._target(ahead=False):
                self._monitor.catch_up(self._parts)
        elif common > 0 and time.monotonic() > self._next_check:
            began = time.monotonic()
            self._monitor.check(self._parts, common)
            spent = time.monotonic() - began
            # Checks hold the draws in memory, so they end for good once they become costly.
            self._next_check = began + (
                _SECONDS_BETWEEN_CHECKS if spent < _LONGEST_CHECK else math.inf
            )

    def _target(self, *, ahead: bool) -> int:
        if end := self._monitor.final or self._round:
            return end
        convergence = self._monitor.status
        boundary = self._lengths.boundary_after(convergence.draws if convergence else 0)
        return self._lengths.boundary_after(boundary) if ahead else boundary

    def _blocks(self, target: int) -> list[Task]:
        """Return the next block of each idle chain that is short of `target` draws."""
        warmup = self._lengths.warmup
        tasks = []
        for chain in sorted(self._chains, key=self._drawn.__getitem__):
            drawn, stream = self._drawn[chain], chain_stream(chain)
            if chain not in self._running and drawn < target:
                start = warmup + drawn
                stop = warmup + (
                    0 if drawn < 0 else min(self._lengths.boundary_after(drawn), target)
                )
                before = (p for p in self._parts if p.stream == stream and p.stop == start)
                tasks.append(Task(Part(stream, start, stop), next(before, None)))
                self._running.add(chain)
        return tasks
