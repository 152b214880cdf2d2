"""Work that goes in stages, each of which is made from all the items of the one before."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.storage.parts import Part, gaps

LEAST_PAUSE = 0.2
"""The seconds between a team's looks at the store."""


@dataclass
class StageInProgress:
    """Stage `number` of the stream `stages`, or -1 before the first, and the `items` that it asks.

    The shares of a `team` communicate only through the store. Each does its own items, waits half
    as long again or `least_wait` seconds, and then does any that are still missing. Work that is
    done twice gives the same parts.
    """

    stages: str
    number: int
    items: Part
    team: Share
    least_wait: float
    running: int = 0
    _began: float = 0.0
    _waits_until: float | None = None

    def next_tasks(self, parts: Iterable[Part], workers: int) -> list[Task]:
        """Return tasks for the items that `parts` lack, or else one for the next stage."""
        if self.running:
            return []
        self.running = len(tasks := self._tasks(parts, workers))
        return tasks

    def _tasks(self, parts: Iterable[Part], workers: int) -> list[Task]:
        items, team, now = self.items, self.team, time.monotonic()
        stage, following = (Part(self.stages, n, n + 1) for n in (self.number, self.number + 1))
        if self.number < 0:
            return [Task(following)]
        done = [
            p for p in parts if p.stream == items.stream and items.start <= p.start < items.stop
        ]
        if not gaps(done, items):
            return [Task(following, stage, inputs=tuple(sorted(set(done))))]
        self._began = self._began or now
        for turn in range(team.count):
            theirs = Share((team.index + turn) % team.count, team.count).of(items.length)
            span = Part(items.stream, items.start + theirs.start, items.start + theirs.stop)
            if not (missing := gaps(done, span)):
                continue
            if turn:
                wait = max(self.least_wait, (now - self._began) / 2)
                self._waits_until = self._waits_until or now + wait
                if now < self._waits_until:
                    break
            batch = math.ceil(sum(gap.length for gap in missing) / workers)
            return [
                Task(Part(items.stream, start, min(start + batch, gap.stop)), stage)
                for gap in missing
                for start in range(gap.start, gap.stop, batch)
            ]
        return []
