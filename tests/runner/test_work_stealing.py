"""Shares of a sweep that take over from each other."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from benchmarks.fleet_simulation import Costs, simulate
from firnfleet.ensemble.errors import RunError, Stopped
from firnfleet.ensemble.execution.plans import Progress, Share
from firnfleet.ensemble.execution.tasks import TaskResult
from firnfleet.ensemble.execution.work_stealing import TEAM, SharedQueue, WorkStealingPlan
from firnfleet.ensemble.storage.parts import MEMBERS, Part

SLOW = 1e9  # seconds so far: at such a pace no task is too short


def plan_of(folder, index, count=2, size=180, stored=(), seconds=SLOW):
    share, times = Share(index, count), iter([0])
    records = {Part(MEMBERS, *ends): {"runs": [[0, ends[1] - ends[0]]]} for ends in stored}
    offers = SharedQueue(folder, share)
    return WorkStealingPlan(size, records, share, False, offers, lambda: next(times, seconds))


def step(plan, workers=1, *, failing=False):
    """Do the tasks that a plan hands out, and return their members."""
    members = []
    for task in plan.next_tasks(workers):
        plan.accept(TaskResult(task, task.part.stop, task.part.length * failing))
        members += range(task.part.start, task.part.stop)
    return members


def finish(plan, workers=1, **options):
    members = []
    while not plan.finished:
        members += step(plan, workers, **options)
    return members


def on_offer(folder):
    return [(offer.start, offer.stop) for offer in SharedQueue(folder, Share(0, 2)).stretches()]


def test_a_fast_share_does_what_a_slow_one_has_not_begun(tmp_path):
    fast, slow = plan_of(tmp_path, 0), plan_of(tmp_path, 1)
    with fast.sharing(), slow.sharing():
        (begun,) = slow.next_tasks(1)
        assert begun.part == Part(MEMBERS, 90, 120)
        done = finish(fast)
        assert done[:90] == list(range(90)) and done[90:110] == list(range(160, 180))
        assert sorted(done[90:]) == list(range(120, 180))
        slow.accept(TaskResult(begun, 100))  # a commit in mid-task
        assert finish(slow) == list(range(100, 120))
    assert (fast.progress, slow.progress) == (Progress(150, 150), Progress(30, 30))
    assert not on_offer(tmp_path)


def test_shares_that_race_do_each_member_once(tmp_path):
    size, count = 100_000, 8
    stored = [(start, start + 7) for start in range(0, size, 2500)]
    with ExitStack() as stack, ThreadPoolExecutor(count) as threads:
        plans = []
        for index in range(count):
            ours = [ends for ends in stored if ends[0] in Share(index, count).of(size)]
            plans.append(plan_of(tmp_path, index, count, size, ours))
            stack.enter_context(plans[-1].sharing())
        done = list(threads.map(finish, plans, range(1, count + 1)))
    assert sorted(m for each in done for m in each) == [m for m in range(size) if m % 2500 >= 7]


def test_quick_members_are_not_cut_into_many_parts_nor_is_another_share_emptied(tmp_path):
    quick, other = plan_of(tmp_path, 0, seconds=1), plan_of(tmp_path, 1)
    with quick.sharing(), other.sharing():
        assert [len(step(quick)) for _ in range(3)] == [30, 60, 45]


def test_a_share_helps_only_its_team(tmp_path):
    count = 3 * TEAM
    plans = [plan_of(tmp_path, index, count, count) for index in range(count)]
    with ExitStack() as stack:
        for plan in plans:
            stack.enter_context(plan.sharing())
        assert sorted(finish(plans[4])) == list(range(1, count, 3))


def test_a_share_that_mostly_fails_or_was_finished_helps_nobody(tmp_path):
    broken, other = plan_of(tmp_path, 0), plan_of(tmp_path, 1)
    with broken.sharing(), other.sharing():
        assert finish(broken, failing=True) == list(range(90))
        assert plan_of(tmp_path, 0, stored=[(0, 90)]).finished
        assert on_offer(tmp_path) == [(90, 180)]


def test_a_stopped_share_withdraws_its_offers(tmp_path):
    plan = plan_of(tmp_path, 0)
    with pytest.raises(Stopped), plan.sharing():
        step(plan)
        assert on_offer(tmp_path) == [(30, 90)]
        raise Stopped
    assert not on_offer(tmp_path)


def test_a_share_that_is_stopped_in_its_last_task_is_unfinished(tmp_path):
    plan = plan_of(tmp_path, 0, size=2)
    with pytest.raises(Stopped), plan.sharing():
        assert plan.next_tasks(1) and not on_offer(tmp_path)
        raise Stopped


@pytest.mark.parametrize("error", [Stopped, RunError])
def test_a_helper_gives_back_what_it_leaves_and_only_a_fault_is_its_own(tmp_path, error):
    helper, other, raised = plan_of(tmp_path, 0, stored=[(0, 89)]), plan_of(tmp_path, 1), None
    with other.sharing():
        try:
            with helper.sharing():
                step(helper)
                (task,) = helper.next_tasks(1)
                helper.accept(TaskResult(task, 155))
                raise error
        except RunError as caught:
            raised = type(caught)
        assert raised is (None if error is Stopped else RunError)
        assert finish(other) == [*range(90, 150), *range(155, 180)]


def test_a_share_that_was_killed_offers_its_gaps_anew(tmp_path):
    SharedQueue(tmp_path, Share(0, 2)).post(Part(MEMBERS, 30, 90))
    plan = plan_of(tmp_path, 0, stored=[(0, 10)])
    with plan.sharing():
        assert finish(plan) == list(range(10, 90))


def test_a_share_that_cannot_make_offers_does_its_own_work(tmp_path):
    (tmp_path / "file").touch()
    plan = plan_of(tmp_path / "file", 1)
    with plan.sharing():
        assert finish(plan) == list(range(90, 180))
    assert plan.progress == Progress(90, 90)


def test_a_team_on_uneven_nodes_ends_together():
    free = {"costs": Costs(0, 0, 0, 0), "array": True, "node_spread": 0.1}
    assert simulate(TEAM, helping=False, **free).efficiency < 0.85
    assert simulate(TEAM, **free).efficiency > 0.98
