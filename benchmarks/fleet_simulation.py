"""A simulation of a one-hour sweep on more workers than we have. `many_parts` measures its costs.

The plan and the rule for commits are the real ones, on a simulated clock. The driver serves one
task at a time. Queues, networks and a file system that slows under load are left out.
"""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.execution.control import commit_interval
from firnfleet.ensemble.execution.plans import Share, SweepPlan
from firnfleet.ensemble.execution.tasks import Task, TaskResult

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


def simulate(workers: int, costs: Costs, *, array: bool, node_spread: float = 0.0) -> Outcome:
    """Run a sweep in fixed shares, as an `array` does, or else from one driver.

    `node_spread` is the s.d. of the logarithm of a worker's speed.
    """
    rng, members = np.random.default_rng(1), round(workers * HOUR / MEMBER_SECONDS)
    seconds = rng.lognormal(0, MEMBER_SPREAD, members)
    ends = np.concatenate([[0], np.cumsum(seconds * MEMBER_SECONDS / seconds.mean())])
    speeds = rng.lognormal(0, node_spread, workers)
    speeds /= speeds.mean()
    teams = (
        [(Share(index, workers), speeds[index : index + 1]) for index in range(workers)]
        if array
        else [(Share(), speeds)]
    )
    runs = [_drive(SweepPlan(members, {}, share), ends, team, costs) for share, team in teams]
    parts = sum(count for _, count in runs)
    return Outcome(HOUR / (max(end for end, _ in runs) + parts * costs.merge), parts)


def _drive(
    plan: SweepPlan, ends: np.ndarray, speeds: np.ndarray, costs: Costs
) -> tuple[float, int]:
    """Return when a plan ends, and its parts. `ends` is the running sum of the members' costs."""
    idle, waiting = list(range(len(speeds))), deque[Task]()
    running: list[tuple[float, int, int, TaskResult]] = []
    now, parts = costs.start, itertools.count()
    while not plan.finished:
        waiting.extend(plan.next_tasks(len(speeds)))
        while idle and waiting:
            now += costs.hand_out
            worker, task = idle.pop(), waiting.popleft()
            first, speed = task.part.start, speeds[worker]
            due = ends[first] + speed * commit_interval(now - costs.start)
            reached = min(task.part.stop, int(np.searchsorted(ends, due)))
            seconds = (ends[reached] - ends[first]) / speed
            result = TaskResult(task, reached)
            heapq.heappush(running, (now + seconds + costs.commit, next(parts), worker, result))
        finished, _, worker, result = heapq.heappop(running)
        now = max(now, finished)
        plan.accept(result)
        idle.append(worker)
    return now, next(parts)
