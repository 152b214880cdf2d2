"""The plan of a run of populations: the remaining work, cut into tasks."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.plans import ChainPlan, Share
from firnfleet.ensemble.execution.schedule import ChainLengths
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.parts import PARTICLES, STAGE, Part, chain_stream, gaps
from firnfleet.ensemble.storage.store import Store

_LEAST_WAIT = 2.0  # seconds
_LEAST_PAUSE = 0.2  # seconds between looks at the store


@dataclass
class _Population:
    """The number of a population's current `stage`, or -1, and the progress of its tasks."""

    stage: int
    running: int = 0
    began: float = 0.0
    waits_until: float | None = None


class PopulationPlan(ChainPlan):
    """Moves the particles of each population's latest stage, and then has the next stage made.

    If there are more shares than populations, those of one population form a team, which
    communicates only through the store. Each share moves its own particles, waits a while, and then
    moves any that are still missing. Work that is done twice gives the same parts.
    """

    def __init__(
        self,
        lengths: ChainLengths,
        store: Store,
        parts: Iterable[Part],
        share: Share | None,
        monitor: ConvergenceMonitor,
    ) -> None:
        super().__init__(lengths, parts, share, monitor)
        assert lengths.particles
        self._store, self._size = store, lengths.particles
        self._chains, self._team = (share or Share()).team(lengths.count)
        self.width = max(1, len(self._chains) * len(self._team.of(self._size)))
        self._populations = {chain: _Population(-1) for chain in self._chains}
        self._next_listing = 0.0
        self._find_stages()

    def next_tasks(self, workers: int) -> list[Task]:
        if self._round is None:
            self._check_convergence()
        if self._team.count > 1:
            if self._populations[self._chains[0]].running or time.monotonic() < self._next_listing:
                return []
            self._look_at_store()
        target = self._target(ahead=False)
        active = [chain for chain in self._chains if self._drawn[chain] < target]
        tasks = []
        for chain in active:
            if not (population := self._populations[chain]).running:
                tasks += (found := self._tasks(chain, max(1, workers // len(active))))
                population.running = len(found)
        return tasks

    def accept(self, result: TaskResult) -> None:
        chain = result.task.part.chain
        population = self._populations[chain]
        population.running -= 1
        self._next_listing = 0.0
        if not (part := result.committed):
            return
        self._parts.append(part)
        if part.kind == STAGE:
            self._populations[chain] = _Population(part.start)
            if (sweeps := self._sweeps(part)) > 0:
                stop = sweeps * self._size
                super().accept(
                    TaskResult(Task(Part(chain_stream(chain), stop - self._size, stop)), stop)
                )

    def _tasks(self, chain: int, workers: int) -> list[Task]:
        population, now = self._populations[chain], time.monotonic()
        number, offset = population.stage, population.stage * self._size
        stage, following = (Part(f"{STAGE}{chain}", n, n + 1) for n in (number, number + 1))
        if number < 0:
            return [Task(following)]
        whole = Part(f"{PARTICLES}{chain}", offset, offset + self._size)
        done = [
            p for p in self._parts if p.stream == whole.stream and offset <= p.start < whole.stop
        ]
        if not gaps(done, whole):
            return [Task(following, stage, inputs=tuple(sorted(set(done))))]
        population.began = population.began or now
        for turn in range(self._team.count):
            member = Share((self._team.index + turn) % self._team.count, self._team.count)
            theirs = member.of(self._size)
            missing = gaps(done, Part(whole.stream, offset + theirs.start, offset + theirs.stop))
            if missing and turn:
                wait = max(_LEAST_WAIT, (now - population.began) / 2)
                population.waits_until = population.waits_until or now + wait
                if now < population.waits_until:
                    break
            if missing:
                batch = math.ceil(sum(gap.length for gap in missing) / workers)
                return [
                    Task(Part(whole.stream, start, min(start + batch, gap.stop)), stage)
                    for gap in missing
                    for start in range(gap.start, gap.stop, batch)
                ]
        return []

    def _look_at_store(self) -> None:
        began = time.monotonic()
        self._parts = list({*self._parts, *self._store.parts()})
        self._drawn = self._lengths.drawn(self._parts)
        self._find_stages()
        self._next_listing = began + max(_LEAST_PAUSE, 20 * (time.monotonic() - began))

    def _find_stages(self) -> None:
        """Take each population's latest stage, unless draws from before it have been lost."""
        for chain, population in self._populations.items():
            stages = (part for part in self._parts if part.stream == f"{STAGE}{chain}")
            for part in sorted(stages, reverse=True):
                if part.start <= population.stage:
                    break
                if self._sweeps(part) * self._size <= self._drawn[chain]:
                    self._populations[chain] = _Population(part.start)
                    break

    def _sweeps(self, stage: Part) -> int:
        """Return how many sweeps came before a stage."""
        return max(0, self._store.record(stage)["stage"]["sweep"])
