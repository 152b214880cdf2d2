"""Members that raise, hang or crash; models that cannot be sampled; a full disk."""

import os
import subprocess

import numpy as np
import pytest

import firnfleet
from tests.runner.helpers import (
    CHAINS,
    assert_same_results,
    mpiexec,
    run,
    run_command,
    write_job,
)

HAZARDS = """
import ctypes, os, sys

def f(case):
    if "MENDED" not in os.environ:
        if case == 1: raise ValueError("no such ice")
        if case == 3: ctypes.PyDLL(None).sleep(1000)  # holds the interpreter's lock
        if case == 4: ctypes.string_at(0)
        if case == 6: sys.exit("gave up")
        if case == 7: return [case]
        if case == 8: return {"y": 1j}
    return {"y": case**2}
"""
HAZARDOUS = f"""
study = "model.py:f"
parameters.case.choice = {list(range(10))}
sweep = {{ design = "grid", time_limit = "1s" }}
"""
ERRORS = {
    1: "ValueError: no such ice (model.py, line 6)",
    3: "ran past sweep.time_limit",
    4: "Segmentation fault",
    6: "SystemExit: gave up",
    7: "must return a dict",
    8: "y is not a real number",
}


@pytest.mark.parametrize("backend", ["serial", "dask", "mpi"])
def test_members_fail_alone_and_can_be_retried(tmp_path, monkeypatch, backend):
    job, out = write_job(tmp_path, HAZARDOUS, HAZARDS), tmp_path / "run"
    arguments = ["run", job, "--out", out, "--backend", backend, "--no-report"]
    done = run_command(*arguments, launcher=mpiexec(2) if backend == "mpi" else ())
    assert done.returncode == 0, done.stderr
    assert "6 of 10 members failed" in done.stdout
    members = firnfleet.open_result(out)["members"]
    for case, (y, status, error) in enumerate(
        zip(*(members[k].values for k in ("y", "status", "error")), strict=True)
    ):
        assert status == ("failed" if case in ERRORS else "ok")
        assert np.isnan(y) if case in ERRORS else y == case**2
        assert ERRORS.get(case, "") in error
    assert firnfleet.status(out)["failed"] == 6

    monkeypatch.setenv("MENDED", "1")
    assert run(job, out)["failed"] == 6
    assert run(job, out, "sweep.time_limit=1m", retry_failed=True)["failed"] == 0
    assert firnfleet.open_result(out)["members/y"].values.tolist() == [
        case**2 for case in range(10)
    ]


def test_process_killed_once_from_outside_does_not_fail_its_member(tmp_path):
    model = """
import os, pathlib
def f(mark):
    if not os.path.exists(mark):
        pathlib.Path(mark).touch()
        os.kill(os.getpid(), 9)
    return {"y": 1}
"""
    job = write_job(tmp_path, f'study = "model.py:f"\nparameters.mark = "{tmp_path}/mark"', model)
    assert run(job, tmp_path / "run")["failed"] == 0


def test_a_series_of_another_length_fails_no_member(tmp_path):
    model = "def f(n):\n    return {'y': [n] * (2 + n % 3 // 2), 'n_again': n}"
    text = f'study = "model.py:f"\nparameters.n.choice = {list(range(12))}\nsweep.design = "grid"'
    summary = run(write_job(tmp_path, text, model), tmp_path / "run")
    assert summary["failed"] == firnfleet.status(tmp_path / "run")["failed"] == 0
    assert summary["quantities"]["n_again"]["mean"] == 5.5
    last = firnfleet.open_result(tmp_path / "run")["members/y"].values[:, 2]
    np.testing.assert_equal(last, [n if n % 3 == 2 else np.nan for n in range(12)])


def test_run_in_which_all_fail_exits_1(tmp_path):
    job = write_job(tmp_path, 'study = "model.py:f"', "def f():\n    return 1 / 0")
    done = run_command("run", job, "--out", tmp_path / "run", "--backend=serial")
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stdout
    assert "ZeroDivisionError" in (tmp_path / "run/report.html").read_text()


def test_error_on_one_rank_ends_the_job(tmp_path):
    model = """
import os
def log_likelihood(a, b):
    if a > 0.9: raise KeyError("lost")
    return 0.0
"""
    job = write_job(tmp_path, CHAINS, model)
    done = run_command("run", job, "--out", tmp_path / "run", launcher=mpiexec(3))
    assert done.returncode == 1
    assert "failed at {'a': " in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return {'a': 1}", "must return the log-likelihood"),
        ("os._exit(3)", "exited with status 3"),
        ("return random.SystemRandom().random()", "random numbers that do not come from `rng`"),
    ],
)
def test_likelihood_that_cannot_be_sampled(tmp_path, body, message):
    job = write_job(tmp_path, CHAINS, f"import os, random\ndef log_likelihood(a, b):\n    {body}")
    with pytest.raises((firnfleet.RunError, firnfleet.InputError), match=message):
        run(job, tmp_path / "run")


def test_file_size_limit_gives_a_clear_error_and_a_resumable_run(references, tmp_path):
    """The limit stands in for a quota where no small file system can be mounted."""
    job = references / "chains/job.toml"
    # Under such a limit, Python may leave its bytecode cut short for all later processes.
    limited = ["sh", "-c", 'ulimit -f 8; PYTHONDONTWRITEBYTECODE=1 exec "$@"', "sh"]
    done = run_command("run", job, "--out", tmp_path, "--backend=serial", launcher=limited)
    assert done.returncode == 1
    assert "Cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    run(job, tmp_path)
    assert_same_results(tmp_path, references / "chains/run")


@pytest.mark.parametrize("size", ["32k", "128k"], ids=["while computing", "while merging"])
def test_full_disk(references, tmp_path, size):
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", tmp_path]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        with pytest.raises(
            firnfleet.RunError, match=r"the disk is full.*run the same command again"
        ):
            run(references / "sweep/job.toml", tmp_path)
        assert firnfleet.status(tmp_path)["complete"] == (size == "128k")
        subprocess.run(["mount", "-o", "remount,size=8m", tmp_path], check=True)
        run(references / "sweep/job.toml", tmp_path)
        assert_same_results(tmp_path, references / "sweep/run")
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
