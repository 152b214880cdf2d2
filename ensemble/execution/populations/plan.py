"""The plan of a run of populations: the remaining work, cut into tasks."""

import time
from collections.abc import Iterable

from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.plans import ChainPlan, Share
from firnfleet.ensemble.execution.schedule import ChainLengths
from firnfleet.ensemble.execution.stages import LEAST_PAUSE, StageInProgress
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.parts import PARTICLES, STAGE, Part, chain_stream
from firnfleet.ensemble.storage.store import Store

_LEAST_WAIT = 2.0  # seconds


class PopulationPlan(ChainPlan):
    """Moves the particles of each population's latest stage, and then has the next stage made.

    If there are more shares than populations, those of one population form a team.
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
        self._populations = {chain: self._stage(chain, -1) for chain in self._chains}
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
        each = max(1, workers // max(len(active), 1))
        return [task for c in active for task in self._populations[c].next_tasks(self._parts, each)]

    def accept(self, result: TaskResult) -> None:
        chain = result.task.part.chain
        population = self._populations[chain]
        population.running -= 1
        self._next_listing = 0.0
        if not (part := result.committed):
            return
        self._parts.append(part)
        if part.kind == STAGE:
            self._populations[chain] = self._stage(chain, part.start)
            if (sweeps := self._sweeps(part)) > 0:
                stop = sweeps * self._size
                super().accept(
                    TaskResult(Task(Part(chain_stream(chain), stop - self._size, stop)), stop)
                )

    def _stage(self, chain: int, number: int) -> StageInProgress:
        particles = Part(f"{PARTICLES}{chain}", number * self._size, (number + 1) * self._size)
        return StageInProgress(f"{STAGE}{chain}", number, particles, self._team, _LEAST_WAIT)

    def _look_at_store(self) -> None:
        began = time.monotonic()
        self._parts = list({*self._parts, *self._store.parts()})
        self._drawn = self._lengths.drawn(self._parts)
        self._find_stages()
        self._next_listing = began + max(LEAST_PAUSE, 20 * (time.monotonic() - began))

    def _find_stages(self) -> None:
        """Take each population's latest stage, unless draws from before it have been lost."""
        for chain, population in self._populations.items():
            stages = (part for part in self._parts if part.stream == f"{STAGE}{chain}")
            for part in sorted(stages, reverse=True):
                if part.start <= population.number:
                    break
                if self._sweeps(part) * self._size <= self._drawn[chain]:
                    self._populations[chain] = self._stage(chain, part.start)
                    break

    def _sweeps(self, stage: Part) -> int:
        """Return how many sweeps came before a stage."""
        return max(0, self._store.record(stage)["stage"]["sweep"])
