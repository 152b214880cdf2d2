"""Models that run other programs and processes, and the time that they may take."""

import os
import resource
import signal
import time
from pathlib import Path

import psutil
import pytest

import firnfleet
from firnfleet.ensemble.execution import time_limit, workdirs
from tests.runner.helpers import run, start, wait_for, write_job


def grid(values, more=""):
    return (
        f'study = "model.py:f"\nparameters.n.choice = {list(values)}\nsweep.design = "grid"\n{more}'
    )


def write_program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def is_gone(process):
    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


WRAPPER = """
import os, subprocess, time
from pathlib import Path
import numpy as np

def f(n, workdir):
    assert workdir == Path.cwd() and not os.listdir()
    Path("in.txt").write_text(str(n))
    print("member", n)
    subprocess.run(["double.sh" if n % 2 else Path(__file__).parent / "double.sh"], check=True)
    if "MENDED" not in os.environ:
        if n == 2: raise ValueError(f"no good in {workdir}")
        if n == 3: os.abort()
        if n == 4:
            sleeper = subprocess.Popen(["sleep", "1000"], start_new_session=True)
            Path("sleeper").write_text(str(sleeper.pid))
            time.sleep(1000)
        if n == 5: subprocess.run(["./double.sh"])
    np.save("y.npy", np.loadtxt("out.txt", ndmin=1))
    return {"y": np.load("y.npy", mmap_mode="r")}
"""


def test_a_workdir_is_private_and_outlives_only_a_failure(tmp_path, monkeypatch):
    job = write_job(tmp_path / "model", grid(range(7), 'sweep.time_limit = "2s"'), WRAPPER)
    write_program(job.parent / "double.sh", "echo $((2 * $(cat in.txt))) >out.txt; echo done >&2")
    monkeypatch.chdir(tmp_path)
    summary = run(job, "run")
    members, work = firnfleet.open_result("run")["members"], tmp_path / "run/work"
    assert members["y"].values[[0, 1, 6], 0].tolist() == [0, 2, 12]
    assert len(summary["warnings"]) == 1
    causes = {2: "no good in work/member-2", 3: "Aborted", 4: "TimeoutError", 5: "beside the model"}
    assert names_in(work) == [f"member-{n}" for n in causes]
    for n, cause in causes.items():
        assert cause in members["error"].values[n]
        assert f"work/member-{n} in the run directory" in members["error"].values[n]
        assert (work / f"member-{n}/out.txt").read_text() == f"{2 * n}\n"
        assert (work / f"member-{n}/printed.txt").read_text().startswith(f"member {n}\ndone\n")
    assert is_gone(int((work / "member-4/sleeper").read_text()))

    monkeypatch.setenv("MENDED", "1")
    assert run(job, "run", retry_failed=True)["failed"] == 0
    assert not work.exists()


def test_only_the_first_failures_keep_their_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(workdirs, "MOST_KEPT", 3)
    folders = workdirs.Workdirs(tmp_path, "worker")
    monkeypatch.setenv("PWD", str(Path.cwd()))
    monkeypatch.setattr(workdirs.faulthandler, "enable", lambda stream: None)
    for member in (100, 9, 20, 3, 11):
        with folders.inside(f"member-{member}"):
            pass
        folders.keep(f"member-{member}", "failed")
    workdirs.clear_running(tmp_path)
    assert names_in(tmp_path) == ["member-11", "member-3", "member-9"]
    assert not folders.intact


def test_a_job_may_set_workdir_itself(tmp_path):
    model = "def f(n, workdir):\n    return {'y': len(workdir)}"
    job = write_job(tmp_path, grid([1], 'parameters.workdir = "here"'), model)
    assert run(job, tmp_path / "run")["quantities"]["y"]["mean"] == 4


def test_process_pools_work_and_get_the_frozen_code(tmp_path):
    model = """
import multiprocessing, pathlib
from concurrent.futures import ProcessPoolExecutor

def site(x):
    import law
    return law.FACTOR * x

def f(n):
    pathlib.Path(__file__).with_name("law.py").write_text("FACTOR = 100")
    context = multiprocessing.get_context(["spawn", "forkserver", "fork"][min(n // 2, 2)])
    with ProcessPoolExecutor(1, context) if n % 2 else context.Pool(1) as pool:
        return {"y": sum(pool.map(site, [n, 1]))}
"""
    cases = [0, 1, 2, *range(4, 30)]
    job = write_job(tmp_path, grid(cases, 'sweep.time_limit = "60s"'), model)
    (tmp_path / "law.py").write_text("FACTOR = 3")
    run(job, tmp_path / "run")
    members = firnfleet.open_result(tmp_path / "run")["members"]
    assert members["y"].values.tolist() == [3 * (n + 1) for n in cases]


def test_what_a_model_started_dies_with_a_killed_run(tmp_path):
    model = """
import multiprocessing, os, pathlib, subprocess, time
def f(n):
    pool = multiprocessing.get_context("fork").Pool(1)
    started = pool.apply(os.getpid), subprocess.Popen(["sleep", "1000"]).pid
    pathlib.Path("new").write_text("%d %d" % started)
    os.rename("new", "started")
    pool.apply(time.sleep, [1000])
"""
    job = write_job(tmp_path, grid([1]), model)
    process = start("run", job, "--out", "run", "--backend=serial", cwd=tmp_path)
    wait_for((tmp_path / "started").exists)
    process.kill()
    process.communicate()
    wait_for(lambda: all(is_gone(int(n)) for n in (tmp_path / "started").read_text().split()), 20)


SLOW_START = """
import functools, pathlib, time

@functools.cache
def spin_up():
    time.sleep(1.5)

def f(n):
    with pathlib.Path(__file__).with_name("calls").open("a") as calls:
        print(n, file=calls)
    spin_up()
    time.sleep(1.5 * (n == 9))
    return {"y": n}
"""


@pytest.mark.parametrize(("hook", "calls"), [("", "0 0 1"), ('setup = "spin_up"', "0 1 1")])
def test_setting_up_does_not_count_against_the_limit(tmp_path, hook, calls):
    job = write_job(tmp_path, grid([0, 1], f'sweep.time_limit = "1s"\n{hook}'), SLOW_START)
    assert run(job, tmp_path / "run")["failed"] == 0
    assert (tmp_path / "calls").read_text().split()[:3] == calls.split()  # then checks


def test_a_slow_member_fails_even_if_it_is_the_first(tmp_path):
    job = write_job(tmp_path, grid([9], 'sweep.time_limit = "0.5s"'), SLOW_START)
    assert "TimeoutError" in run(job, tmp_path / "run")["warnings"][0]


def test_the_allowance_for_setting_up_ends_and_is_learnt(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time_limit.time, "monotonic", lambda: now[0])

    def time_until_overdue(watch, call, cold, most=100):
        began = now[0]
        while not watch.overdue(call, 1.0, cold, suspended=False) and now[0] < began + most:
            now[0] += 0.1
        return pytest.approx(now[0] - began, abs=0.5)

    assert time_until_overdue(time_limit.Stopwatch(), 0, cold=True) == 31
    watch = time_limit.Stopwatch()
    assert time_until_overdue(watch, 0, cold=True, most=2) == 2
    assert time_until_overdue(watch, 1, cold=False) == 1
    assert time_until_overdue(watch, 2, cold=True) == 1 + 3 * 2 + 2


def test_time_spent_suspended_does_not_count(tmp_path):
    """Member 1 is suspended alone, and member 2 with its driver, as by `scontrol suspend`."""
    model = """
import os, pathlib, time
def f(n):
    pathlib.Path(f"{n}-{os.getpid()}.pid").touch()
    while n and not os.path.exists(f"go{n}"):
        time.sleep(0.01)
    return {"y": n}
"""
    job = write_job(tmp_path, grid(range(3), 'sweep.time_limit = "2s"'), model)
    driver = start("run", job, "--out", "run", "--backend=serial", "--no-report", cwd=tmp_path)
    for n, others in ((1, []), (2, [driver.pid])):
        wait_for(lambda n=n: list(tmp_path.glob(f"{n}-*.pid")))
        family = [*others, int(next(tmp_path.glob(f"{n}-*.pid")).stem[2:])]
        time.sleep(0.3)  # its clock has started
        for process in family:
            os.kill(process, signal.SIGSTOP)
        time.sleep(2.5)
        for process in reversed(family):  # so the driver never sees member 2 stopped
            os.kill(process, signal.SIGCONT)
        time.sleep(0.3)
        (tmp_path / f"go{n}").touch()
    assert "of which 0 failed" in driver.communicate(timeout=100)[0]


def test_a_worker_may_have_descriptors_above_1023(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 1200:
        pytest.skip("too few descriptors are allowed")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 1200), limits[1]))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1030)]
    try:
        job = write_job(tmp_path, grid([1]), "def f(n):\n    return {'y': n}")
        assert run(job, tmp_path / "run")["failed"] == 0
    finally:
        for descriptor in held:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
