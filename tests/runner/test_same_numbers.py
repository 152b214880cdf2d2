"""One job gives the same arrays on every back end, with any number of workers."""

import os
import subprocess
import sys

import psutil
import pytest

import firnfleet
from firnfleet.jobs.runs.directory import RunDirectory
from tests.runner.helpers import (
    BIN,
    assert_same_results,
    mpiexec,
    parts,
    run,
    run_command,
    start,
    wait_for,
    write_job,
)


def workers_of(out):
    records, _ = RunDirectory.open(out).store.read_records(verify=False)
    return {record["worker"] for record in records.values()}


@pytest.mark.parametrize(("backend", "workers"), [("dask", 1), ("dask", 2), (None, 2)])
def test_dask_and_local_workers(reference, tmp_path, backend, workers):
    reference = reference.with_name(f"rich-{reference.name}") if workers > 1 else reference
    run(reference / "job.toml", tmp_path, backend=backend, workers=workers)
    assert_same_results(tmp_path, reference / "run")
    assert len(workers_of(tmp_path)) == workers


@pytest.mark.parametrize("ranks", [1, 3])
def test_mpi(reference, tmp_path, ranks):
    reference = reference.with_name(f"rich-{reference.name}") if ranks > 1 else reference
    backend = ["--backend", "mpi"] if ranks == 1 else []  # several ranks choose MPI by themselves
    arguments = ["run", reference / "job.toml", "--out", tmp_path, "--no-report", *backend]
    done = run_command(*arguments, launcher=mpiexec(ranks))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    assert_same_results(tmp_path, reference / "run")
    assert len(workers_of(tmp_path)) == ranks


def test_running_scheduler(references, tmp_path):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        for kind in ("sweep", "chains"):
            job = references / kind / "job.toml"
            run(job, tmp_path / kind, backend=None, scheduler=cluster.scheduler_address)
            assert_same_results(tmp_path / kind, references / kind / "run")
        assert not psutil.Process(cluster.workers[0].pid).children()


def test_shares_in_rounds(reference, tmp_path):
    for _ in range(10):
        for part in ("2/2", "1/2"):
            run(reference / "job.toml", tmp_path, part=part)
        if firnfleet.merge(tmp_path, report=False)["complete"]:
            break
    assert firnfleet.status(tmp_path)["complete"]
    assert_same_results(tmp_path, reference / "run")


def test_two_runs_at_once(reference, tmp_path):
    arguments = [
        "run",
        reference / "job.toml",
        "--out",
        tmp_path,
        "--no-report",
        "--backend=serial",
    ]
    slow = {**os.environ, "MODEL_PAUSE": "0.01"}
    both = [start(*arguments, env=slow) for _ in range(2)]
    said = [process.communicate(timeout=200)[0] for process in both]
    assert [process.returncode for process in both] == [0, 0], said
    assert_same_results(tmp_path, reference / "run")


def test_unguarded_script_beside_files_named_like_our_packages(tmp_path):
    """The script runs once, the model gets its own `physics`, and each worker has one thread."""
    model = """
import numba, physics, threadpoolctl

def outputs(a):
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return {"y": physics.GRAVITY * a, "threads": max(*threads, numba.get_num_threads())}
"""
    write_job(tmp_path, 'study = "model.py:outputs"\nparameters.a = 2', model)
    (tmp_path / "physics.py").write_text("GRAVITY = 9.5")
    (tmp_path / "ensemble.py").write_text("raise SystemExit('the wrong ensemble')")
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/__init__.py").write_text("raise SystemExit('the wrong jobs')")
    (tmp_path / "scripts").mkdir()
    script = (
        "import firnfleet as f\nprint('once')\nf.run('job.toml', 'api', workers=1, report=False)"
    )
    (tmp_path / "scripts/go.py").write_text(script)
    many = {
        "cwd": tmp_path,
        "env": {**os.environ, "OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"},
    }

    done = run_command("run", "job.toml", "--out", "cli", "--workers", 1, "--no-report", **many)
    assert done.returncode == 0, done.stderr
    assert subprocess.check_output([sys.executable, "scripts/go.py"], text=True, **many) == "once\n"
    for out in ("cli", "api"):
        members = firnfleet.open_result(tmp_path / out)["members"]
        assert (members["y"].item(), members["threads"].item()) == (19, 1)


@pytest.mark.parametrize(("flags", "hosts"), [([], set()), (["--backend=dask"], {"127.0.0.1"})])
def test_local_run_listens_on_loopback_alone(references, tmp_path, flags, hosts):
    slow = {**os.environ, "MODEL_PAUSE": "0.3"}
    job = references / "sweep/job.toml"
    process = start("run", job, "--out", tmp_path, "--workers=1", "--no-report", *flags, env=slow)
    wait_for(lambda: parts(tmp_path))
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = [each for member in family for each in member.net_connections()]
    process.terminate()
    process.communicate()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == hosts


def test_ranks_that_cannot_see_each_other_are_refused(references, tmp_path):
    environment = {**os.environ, "SLURM_STEP_NUM_TASKS": "4", "PATH": str(BIN)}
    done = run_command(
        "run", references / "sweep/job.toml", "--out", tmp_path / "r", env=environment
    )
    assert done.returncode == 2
    assert "started 4 tasks, but MPI sees 1" in done.stderr
