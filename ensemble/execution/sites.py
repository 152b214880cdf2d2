"""The plan of several runs, called sites, that share one pool of workers."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.machine_faults import is_of_machine
from firnfleet.ensemble.execution.plans import Plan, Progress
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.parts import Part


class SitesPlan:
    """Hands out the tasks of each site's own plan, the earliest sites first.

    A site gets more than its share of the workers only if they would be idle. An error ends its
    site alone, and is passed to `on_error` with the site's name.
    """

    def __init__(self, plans: Mapping[str, Plan], on_error: Callable[[str, str], None]) -> None:
        self._plans, self._on_error = dict(plans), on_error
        self._waiting: dict[str, deque[Task]] = {site: deque() for site in plans}
        self._just_served: list[str] = []
        self._at: Counter[str] = Counter()
        self._running = self._failed = 0
        self.width = sum(plan.width for plan in plans.values())

    @property
    def finished(self) -> bool:
        return not self._plans

    @property
    def progress(self) -> Progress:
        total = len(self._waiting)
        return Progress(total - len(self._plans), total, self._failed)

    def missing(self) -> list[Part]:
        return [part for plan in self._plans.values() for part in plan.missing()]

    def next_tasks(self, workers: int) -> list[Task]:
        # A worker that changes sites starts a process, so its last site has the first claim on it.
        tasks = [task for site in self._just_served for task in self._take(site, 1, workers)]
        self._just_served = []
        for fair_share in max(1, workers // max(1, len(self._plans))), workers:
            for site in list(self._plans):
                if self._running >= workers:
                    break
                most = min(workers - self._running, fair_share - self._at[site])
                tasks += self._take(site, max(0, most), workers)
        return tasks

    def accept(self, result: TaskResult) -> None:
        self._running -= 1
        self._at[result.task.site] -= 1
        if (site := result.task.site) not in self._plans or result.of_machine:
            return
        if result.error:
            self._fail(site, result.error)
            return
        self._just_served.append(site)
        with self._failing_alone(site):
            self._plans[site].accept(result)

    def _take(self, site: str, most: int, workers: int) -> list[Task]:
        """Return at most this many of a site's tasks, and count them as running."""
        waiting = self._waiting[site]
        if plan := self._plans.get(site):
            with self._failing_alone(site):
                waiting += plan.next_tasks(max(1, workers // len(self._plans)))
                if plan.finished:
                    del self._plans[site]
        count = min(most, len(waiting)) if site in self._plans else 0
        self._running += count
        self._at[site] += count
        return [replace(waiting.popleft(), site=site) for _ in range(count)]

    @contextmanager
    def _failing_alone(self, site: str) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError) as error:
            if is_of_machine(error):
                raise
            self._fail(site, str(error))

    def _fail(self, site: str, error: str) -> None:
        del self._plans[site]
        self._failed += 1
        self._on_error(site, error)
