"""A simulation of a one-hour sweep on more workers than we have. `many_parts` measures its costs.

The plans, their work stealing and the rule for commits are the real ones, on a simulated clock.
A driver serves one task at a time. Networks and a file system that slows under load are left out.
"""

import heapq
import itertools
import tempfile
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from firnfleet.ensemble.execution.control import commit_interval
from firnfleet.ensemble.execution.plans import Share, SweepPlan
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.execution.work_stealing import SharedQueue, WorkStealingPlan

HOUR = 3600.0
MEMBER_SECONDS = 10.0
MEMBER_SPREAD = 0.3  # the s.d. of the logarithm of a member's cost


@dataclass(frozen=True)
class Costs:
    """Seconds: for a worker to start, to commit a part, to hand out a task, and to merge a part."""

    start: float
    commit: float
    hand_out: float
    merge: float


@dataclass(frozen=True)
class Outcome:
    efficiency: float
    """The time that the members alone would take, evenly shared, over that to the merged result."""
    parts: int


@dataclass
class _Driver:
    """A plan, its idle workers, the tasks that wait for one, and its clock."""

    plan: SweepPlan = field(init=False)
    idle: list[int]
    now: float
    waiting: deque[Task] = field(default_factory=deque)

    def __post_init__(self) -> None:
        self.workers = len(self.idle)


def simulate(
    workers: int, costs: Costs, *, array: bool, helping: bool = True, node_spread: float = 0.0
) -> Outcome:
    """Run a sweep as an `array` of shares, `helping` each other or not, or else from one driver.

    `node_spread` is the s.d. of the logarithm of a worker's speed.
    """
    rng, members = np.random.default_rng(1), round(workers * HOUR / MEMBER_SECONDS)
    seconds = rng.lognormal(0, MEMBER_SPREAD, members)
    ends = np.concatenate([[0], np.cumsum(seconds * MEMBER_SECONDS / seconds.mean())])
    speeds = rng.lognormal(0, node_spread, workers)
    speeds /= speeds.mean()
    teams = [[worker] for worker in range(workers)] if array else [list(range(workers))]
    drivers = [_Driver(team, costs.start) for team in teams]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for index, driver in enumerate(drivers):
            share = Share(index, len(drivers))
            if array and helping:
                offers, clock = SharedQueue(Path(folder), share), partial(getattr, driver, "now")
                driver.plan = WorkStealingPlan(members, {}, share, False, offers, clock)
                stack.enter_context(driver.plan.sharing())
            else:
                driver.plan = SweepPlan(range(members), {}, share)
        parts = _drive(drivers, ends, speeds, costs)
    assert sum(driver.plan.progress.done for driver in drivers) == members
    return Outcome(HOUR / (max(driver.now for driver in drivers) + parts * costs.merge), parts)


def _drive(drivers: list[_Driver], ends: np.ndarray, speeds: np.ndarray, costs: Costs) -> int:
    """Run all plans to their ends, and count the parts. `ends` sums the members' costs so far."""
    running: list[tuple[float, int, _Driver, int, TaskResult]] = []
    parts = itertools.count()

    def hand_out(driver: _Driver) -> None:
        driver.waiting.extend(driver.plan.next_tasks(driver.workers))
        while driver.idle and driver.waiting:
            driver.now += costs.hand_out
            worker, task = driver.idle.pop(), driver.waiting.popleft()
            first, speed = task.part.start, speeds[worker]
            due = ends[first] + speed * commit_interval(driver.now - costs.start)
            reached = min(task.part.stop, int(np.searchsorted(ends, due)))
            end = driver.now + (ends[reached] - ends[first]) / speed + costs.commit
            heapq.heappush(running, (end, next(parts), driver, worker, TaskResult(task, reached)))

    for driver in drivers:
        hand_out(driver)
    while running:
        end, _, driver, worker, result = heapq.heappop(running)
        driver.now = max(driver.now, end)
        driver.plan.accept(result)
        driver.idle.append(worker)
        hand_out(driver)
    return next(parts)
