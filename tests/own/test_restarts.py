"""Members that go on from their folders, over stops and kills."""

import os
import signal
import time

import pytest

import firnfleet
from firnfleet.ensemble.execution.recalls import Recalls
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.parts import MEMBERS, Part
from firnfleet.jobs.cluster.overview import describe_overview
from tests.runner.helpers import run, run_command, start, wait_for, write_job

JOB = """
study = "model.py:f"
parameters.x.choice = [1, 2]
sweep = { design = "grid", restart = true, keep = ["*.txt"] }
"""

# Each step is logged outside the folder, so a step that is made twice shows.
STEPS = """
import time
from pathlib import Path
import firnfleet

HERE = Path(__file__).parent

def step(x, workdir):
    state = workdir / "state.txt"
    done = len(state.read_text()) if state.exists() else 0
    with (HERE / "steps.log").open("a") as log:
        print(x, done, file=log)
    state.write_text("." * (done + 1))
    return done + 1
"""
HELD = f"""{STEPS}
def f(x, workdir):
    done = step(x, workdir)
    while (HERE / "hold").exists():
        time.sleep(0.05)
    return {{"done": done}}
"""


def steps(folder):
    log = folder / "steps.log"
    return log.read_text().splitlines() if log.exists() else []


def members(folder):
    return firnfleet.open_result(folder / "run")["members"]


def test_an_unfinished_member_is_called_again_at_once_in_a_new_process(tmp_path):
    model = f"""{STEPS}
calls = []
def f(x, workdir, seconds_left):
    calls.append(x)
    if (done := step(x, workdir)) < 2:
        raise firnfleet.Unfinished
    return {{"done": done, "calls": len(calls), "left": seconds_left}}
"""
    run(write_job(tmp_path, JOB, model), tmp_path / "run")
    assert steps(tmp_path) == ["1 0", "1 1", "2 0", "2 1"]
    assert members(tmp_path)["calls"].values.tolist() == [1, 1]
    assert (members(tmp_path)["left"] == float("inf")).all()
    assert (tmp_path / "run/files/member-1/state.txt").read_text() == ".."
    assert not (tmp_path / "run/restart").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_folder_survives_and_status_shows_it(tmp_path, number):
    job = write_job(tmp_path, JOB, HELD)
    (tmp_path / "hold").touch()
    with start("run", job, "--out", tmp_path / "run", "--backend=serial") as driver:
        wait_for((tmp_path / "run/restart/member-0/state.txt").exists)
        os.killpg(driver.pid, number)
    found = firnfleet.status(tmp_path / "run")
    assert found["under_way"] == [0] and "1 under way: member-0" in describe_overview(found, "run")
    (tmp_path / "hold").unlink()
    run(job, tmp_path / "run", "resources.memory=100M")
    assert members(tmp_path)["done"].values.tolist() == [2, 1]


def test_two_runs_never_share_a_folder_nor_repeat_a_member(tmp_path):
    job = write_job(tmp_path, JOB, HELD)
    (tmp_path / "hold").touch()
    command = "run", job, "--out", tmp_path / "run", "--backend=serial", "--no-report"
    with start(*command) as first:
        wait_for(lambda: steps(tmp_path))
        with start(*command) as second:
            assert "Running" in second.stdout.readline()
            time.sleep(3)
            (tmp_path / "hold").unlink()
            assert (first.wait(), second.wait()) == (0, 0)
    assert steps(tmp_path) == ["1 0", "2 0"]


IDLE = """
import firnfleet
def f(x, workdir):
    (workdir / "settings").write_text("the same each time")
    if x == 1:
        raise firnfleet.Unfinished
    return {"y": x}
"""


def test_a_member_that_gets_no_further_fails_or_under_a_deadline_ends_the_run(tmp_path):
    job = write_job(tmp_path, JOB, IDLE)
    with pytest.raises(firnfleet.Stopped, match="need more time"):
        run(job, tmp_path / "run", max_time="1h")
    assert firnfleet.status(tmp_path / "run")["done"] == 1
    assert run(job, tmp_path / "run")["failed"] == 1
    assert "changed nothing" in members(tmp_path)["error"].values[0]
    assert (tmp_path / "run/work/member-0/settings").exists()


def test_a_launcher_that_loses_its_ranks_is_started_again_but_not_one_that_fails(tmp_path):
    model = f"""{STEPS}
import subprocess
def f(x, workdir):
    if step(x, workdir) < 4:
        said = "process manager error" if x == 1 else "it diverged"
        subprocess.run(["sh", "-c", f"echo {{said}}; exit 255"], check=True)
    return {{"y": x}}
"""
    run(write_job(tmp_path, JOB, model), tmp_path / "run")
    assert members(tmp_path)["status"].values.tolist() == ["ok", "failed"]
    assert steps(tmp_path) == ["1 0", "1 1", "1 2", "1 3", "2 0"]


def test_a_worker_starts_no_call_that_is_longer_than_the_time_left():
    def perform(task):
        calls.append(task)
        time.sleep(0.3)
        return TaskResult(task, 0, unfinished=True, progressed=True)

    calls, recalls = [], Recalls(perform, time.time() + 0.5)
    results = [recalls.perform(Task(Part(MEMBERS, n, n + 1))) for n in (0, 1)]
    assert len(calls) == 1
    assert [(each.postponed, each.progressed) for each in results] == [(True, True), (True, False)]


def test_seconds_left_is_the_lesser_of_the_limits(tmp_path):
    job = write_job(tmp_path, JOB, "def f(x, workdir, seconds_left): return {'left': seconds_left}")
    run(job, tmp_path / "run", "sweep.restart=false", max_time="1h")
    assert 3400 < members(tmp_path)["left"].min() < 3600
    run(job, tmp_path / "other", "sweep.restart=false", "sweep.time_limit=50", max_time="1h")
    assert (firnfleet.open_result(tmp_path / "other")["members/left"] == 50).all()


def test_unfinished_needs_restart_which_may_then_be_added(tmp_path):
    model = f"""{STEPS}
def f(x, workdir):
    if step(x, workdir) == x - 1:
        raise firnfleet.Unfinished
    return {{"y": x}}
"""
    job = write_job(tmp_path, JOB, model)
    done = run_command("run", job, "--out", tmp_path / "run", "--set=sweep.restart=false")
    assert done.returncode == 2 and "restart = true" in done.stderr
    assert run(job, tmp_path / "run")["failed"] == 0


@pytest.mark.parametrize(
    ("model", "override", "message"),
    [
        ("def f(x): pass", "seed=0", "sweep.restart: .* `workdir`"),
        ("def f(x, workdir): pass", "sweep.keep=['../*']", "Match files in workdir"),
        (
            "import random\nown = random.Random(1)\ndef f(x, workdir): return {'y': own.random()}",
            "seed=0",
            "generator of its own",
        ),
    ],
)
def test_what_is_refused(tmp_path, model, override, message):
    with pytest.raises(firnfleet.InputError, match=message):
        run(write_job(tmp_path, JOB, model), tmp_path / "run", override)
