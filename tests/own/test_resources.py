"""Calls that need ranks, threads and GPUs, on one machine."""

import math
import os
import resource
import signal
import sys
from contextlib import suppress

import psutil
import pytest

import firnfleet
from firnfleet.ensemble.execution.environment import for_worker
from firnfleet.ensemble.execution.launchers import prepare_launcher
from firnfleet.ensemble.model.resources import Resources
from tests.runner.helpers import BIN, LOCAL_LAUNCHER, run, run_command, start, wait_for, write_job

JOB = 'study = "model.py:f"\nparameters.x.choice = [1, 2, 3, 4]\nsweep.design = "grid"\n'
DEVICES = """
import os, time
def f(x):
    time.sleep(0.5)
    gpus, threads = os.environ["CUDA_VISIBLE_DEVICES"], int(os.environ["OMP_NUM_THREADS"])
    return {"gpus": gpus, "threads": threads, "process": os.getpid()}
"""


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("backend", ["local", "dask"])
def test_workers_get_their_threads_and_different_gpus(tmp_path, monkeypatch, backend):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3,6,7")
    job = write_job(tmp_path, JOB + "resources = { threads = 3, gpus = 2 }", DEVICES)
    run(job, tmp_path / "run", backend=backend, workers=2)
    table = firnfleet.open_result(tmp_path / "run")["members"].to_dataset().to_dataframe()
    held = [
        gpu for _, gpus in {*zip(table.process, table.gpus, strict=True)} for gpu in gpus.split(",")
    ]
    assert len(held) == len({*held}) == 2 * table.process.nunique() and {*held} <= {*"2367"}
    assert (table.threads == 3).all()


@pytest.mark.parametrize(
    ("override", "workers", "message"),
    [
        ("resources.gpus=2", None, "needs 2, and 1 can be seen"),
        ("resources.gpus=1", 2, "serve 1 call"),
        ("resources.memory=900T", None, "resources.memory: a call needs"),
        ("resources.memory=2", None, "resources.memory: should be a valid string"),
        ("resources.memory=2X", None, "a number above 0 and a unit"),
        ("resources.rank=2", None, "Did you mean 'ranks'"),
    ],
)
def test_a_call_that_cannot_fit_is_refused(tmp_path, monkeypatch, override, workers, message):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    job = write_job(tmp_path, JOB, DEVICES)
    with pytest.raises(firnfleet.InputError, match=message):
        run(job, tmp_path / "run", override, backend="local", workers=workers)


def test_a_check_that_finds_the_gpu_full_does_not_stop_the_run(tmp_path, monkeypatch):
    model = """
import os
def f(x):
    if os.path.exists(f"{__file__}.{os.getppid()}"):
        raise RuntimeError("CUDA out of memory")
    open(f"{__file__}.{os.getpid()}", "a").close()
    return {"y": x}
"""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    assert run(write_job(tmp_path, JOB + "resources.gpus = 1", model), tmp_path / "run")["complete"]


def test_too_few_cores_give_one_worker_and_a_warning(tmp_path):
    job = write_job(tmp_path, JOB + "resources.threads = 999", "def f(x): return {'y': x}")
    said = run_command("run", job, "--out", tmp_path / "run", "--no-merge").stderr
    assert "needs 999 cores" in said and "on 1 worker" in said


def test_the_sample_grows_to_vialovs_profile(tmp_path, monkeypatch):
    monkeypatch.setenv("FIRNFLEET_LAUNCHER", LOCAL_LAUNCHER)
    run(firnfleet.new("mpi", tmp_path / "mpi"), tmp_path / "run", "sweep.members=1")
    member = firnfleet.open_result(tmp_path / "run")["members"].isel(member=0)
    flow, length = 0.4 * member["softness"].item() * 9e3**3, 412.5e3
    steady = 2 ** (3 / 8) * (0.3 / flow) ** (1 / 8) * math.sqrt(length)
    assert member["divide_thickness"].item() == pytest.approx(steady, rel=0.03)
    assert member["thickness"].dtype == "float32" and member["time_bounds"].dims == ("time", "edge")
    assert (tmp_path / "run/files/member-0/series.nc").exists()


# The launcher's rank has a session of its own, and outlives it.
STRAY = """
import subprocess, time
from pathlib import Path
def f(x, launcher):
    file = Path(__file__).with_name(f"rank{x}.log")
    subprocess.run([*launcher, "sh", "-c", f"echo $$ >{file}; exec sleep 1000"])
    while not (file.exists() and file.read_text()):
        time.sleep(0.01)
    time.sleep(1000 * (x == 2))
    return {"y": x}
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_rank_outlives_its_call(tmp_path, monkeypatch, number):
    monkeypatch.setenv("FIRNFLEET_LAUNCHER", "env RANKS={ranks} setsid --fork")
    job = write_job(tmp_path, JOB + "resources.ranks = 2", STRAY)
    with start("run", job, "--out", tmp_path / "run", "--backend=serial") as driver:
        wait_for(lambda: (tmp_path / "rank2.log").exists() and (tmp_path / "rank2.log").read_text())
        first, second = (int((tmp_path / f"rank{x}.log").read_text()) for x in (1, 2))
        assert not is_alive(first) and is_alive(second)
        os.killpg(driver.pid, number)
    wait_for(lambda: not is_alive(second), 30)


def test_a_killed_run_takes_its_worker_along_even_if_that_ignores_sigio(tmp_path):
    model = """
import os, pathlib, signal, time
def f(x):
    signal.signal(signal.SIGIO, signal.SIG_IGN)
    pathlib.Path(__file__).with_name("worker.log").write_text(str(os.getpid()))
    time.sleep(1000)
"""
    job, file = write_job(tmp_path, JOB, model), tmp_path / "worker.log"
    with start("run", job, "--out", tmp_path / "run", "--backend=serial") as driver:
        wait_for(lambda: file.exists() and file.read_text())
        driver.kill()
    wait_for(lambda: not is_alive(int(file.read_text())), 30)


@pytest.mark.parametrize(("hard", "workers"), [(1024, 8), (36, 3)])
def test_few_open_files_are_raised_or_give_fewer_workers(tmp_path, hard, workers):
    job = write_job(tmp_path, JOB, "import time\ndef f(x): return {'y': time.sleep(0.3) or x}")
    done = run_command(
        *("run", job, "--out", tmp_path / "run", "--workers=8", "--no-merge"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (32, hard)),
    )
    assert done.returncode == 0 and f"on {workers} worker" in done.stderr
    assert ("ulimit -n" in done.stderr) == (workers < 8)


def test_a_worker_loses_only_what_a_launcher_added():
    site = {"OMPI_MCA_btl": "self", "HYDRA_IFACE": "lo", "PMIX_MCA_gds": "hash", "OMPI_CC": "cc"}
    added = {"PMIX_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2", "OMPI_MCA_ess_base_vpid": "1"}
    kept = for_worker(site | added, 1)
    assert site.items() <= kept.items() and not kept.keys() & added.keys()
    assert "PMI_DEBUG" in for_worker({"PMI_DEBUG": "1"}, 1)


def test_the_default_launcher_keeps_to_this_machine_unless_steps_are_free(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PATH": str(BIN)})
    local = [str(BIN / "mpiexec"), "-launcher", "fork", "-hosts", "localhost", "-n", "3"]
    assert prepare_launcher(Resources(ranks=3)) == local and not prepare_launcher(Resources())
    os.environ.update(SLURM_JOB_ID="1", SLURM_STEP_ID="0", SLURM_MEM_PER_NODE="9")
    assert prepare_launcher(Resources(ranks=3)) == local
    del os.environ["SLURM_STEP_ID"]
    words = prepare_launcher(Resources(ranks=3, threads=2, gpus=1, memory=600))
    assert {"--mpi=pmi2", "--exact", "--ntasks=3", "--mem-per-cpu=100M", "--gpus=1"} <= {*words}
    assert os.environ.keys() == {"PATH", "SLURM_JOB_ID"}
    os.environ["FIRNFLEET_LAUNCHER"] = f"{sys.executable} -N {{ranks}} -d {{threads}}"
    assert prepare_launcher(Resources(ranks=3, threads=2))[1:] == ["-N", "3", "-d", "2"]
