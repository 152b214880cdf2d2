"""What is asked of SLURM for calls with ranks, GPUs and memory, and how they then run."""

import pytest

import firnfleet
from firnfleet.jobs.cluster.submit.accounts import Accounts
from firnfleet.jobs.cluster.submit.batches import Batch
from tests.runner.helpers import write_job
from tests.slurm.helpers import Case, slurm, wait_until
from tests.slurm.test_dry_run import commands

SRUN = {"mpi_launcher": "srun --mpi=pmi2", "interface": "lo"}
LARGE = ["resources={ranks=3,threads=2,gpus=1,memory='6G'}"]


def sized(words):
    return {
        word for word in words if word.startswith(("--nt", "--cpus", "--gpus", "--mem", "--gr"))
    }


@pytest.mark.parametrize(
    ("mode", "site", "asked"),
    [
        ("array", {}, "--ntasks=3 --cpus-per-task=2 --gpus=1"),
        ("array", {"workers_per_job": 2}, "--ntasks=6 --cpus-per-task=2 --gpus=2"),
        ("mpi", {"gpu_type": "a100"}, "--ntasks=6 --cpus-per-task=2 --gpus=a100:2"),
        ("mpi", {"launcher": "mpirun"}, "--ntasks=2 --cpus-per-task=6 --gpus-per-task=1"),
        ("dask", {"launcher": "mpirun"}, "--cpus-per-task=6 --gpus=1"),
    ],
)
def test_the_request_follows_from_the_resources(tmp_path, monkeypatch, mode, site, asked):
    monkeypatch.setenv("PATH", "")  # so that no cluster's limits apply
    site |= {"memory_per_node": "1G"}
    jobs = commands(Case(tmp_path, "sweep"), site, mode=mode, workers=2, overrides=LARGE)
    assert sized(jobs.pop(-2)) == {*asked.split(), "--mem-per-cpu=1024M"}
    assert all(sized(words) == {"--mem=1G"} for words in jobs)


def test_only_the_jobs_that_compute_get_the_sites_gpus(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    site = {"options": ["--gres=gpu:a100:2,tmp:9", "--mem-per-gpu=1G"], "merge_memory": "2G"}
    driver, workers, merge = map(sized, commands(Case(tmp_path, "sweep"), site, mode="dask"))
    assert "--gres=gpu:a100:2,tmp:9" in workers
    assert (driver, merge) == ({"--gres=tmp:9"}, {"--gres=tmp:9", "--mem=2G"})
    merge = commands(Case(tmp_path, "sweep"), site | {"gpus_for_every_job": True})[-1]
    assert "--gpus=a100:1" in merge


def test_a_limit_comes_from_the_partition_then_the_qos_then_the_account():
    user = {"DefaultAccount": "a", "Account": "a", "Partition": "", "DefaultQOS": "", "QOS": "q"}
    qos = {"q": {"MaxWall": "01:00:00", "MaxTRES": "mem=1.50G"}, "p": {"MaxWall": "00:10:00"}}
    accounts = Accounts([user | {"MaxWall": "2-00:00:00", "MaxJobs": "3"}], qos)
    batch = Batch("array", "", ["--cpus-per-task=2", "--mem-per-cpu=1G"], [], {})
    assert (accounts.allowance(batch).minutes, accounts.allowance(batch).running) == (60, 3)
    assert accounts.allowance(batch, "short", "p").minutes == 10
    assert "1536 MiB (MaxTRES), not 2048" in accounts.allowance(batch).exceeded_limit(batch)


def test_requests_are_fitted_to_the_partitions(case):
    sweep = case("sweep")
    ranks = {"overrides": ["resources.ranks=6"], "mode": "mpi"}
    assert "--ntasks=6" in commands(sweep, {"partition": "small"}, **ranks)[0]
    assert {"--array=1-2", "--cpus-per-task=4"} <= {*commands(sweep, {"partition": "whole"})[0]}
    for site, override, message in [
        ({"partition": "capped", "memory_per_node": "8G"}, "seed=0", "MaxMemPerNode"),
        ({"partition": "small"}, "resources.ranks=9", r"at most 8 CPUs.*\[resources\]"),
        ({"partition": "small"}, "resources.gpus=5", "at most 4 GPU"),
    ]:
        with pytest.raises(firnfleet.InputError, match=message):
            commands(sweep, site, overrides=[override])


def own_case(case, job, model):
    made = case("sweep")
    write_job(made.folder, f'study = "model.py:f"\nsweep.design = "grid"\n{job}', model)
    return made


def members(made):
    made.finish()
    return firnfleet.open_result(made.run)["members"]


def test_a_call_spans_nodes(case):
    model = """
import subprocess
def f(x, launcher):
    words = "echo $SLURMD_NODENAME:$CUDA_VISIBLE_DEVICES:$OMP_NUM_THREADS"
    said = subprocess.check_output([*launcher, "sh", "-c", words], text=True)
    return {"ranks": sorted(said.split())}
"""
    job = "parameters.x.choice = [1, 2]\nresources = { ranks = 3, threads = 2, gpus = 2 }"
    cases = {mode: own_case(case, job, model) for mode in ("array", "mpi", "dask")}
    for mode, made in cases.items():
        made.submit(mode=mode, workers=1, time="5", site=SRUN | {"partition": "small"})
    for made in cases.values():
        for ranks in members(made)["ranks"].values:
            nodes, gpus, threads = zip(*(rank.split(":") for rank in ranks), strict=True)
            assert {*nodes} == {"small1", "small2"} and all(gpus) and threads == ("2",) * 3


@pytest.mark.parametrize("mode", ["array", "mpi"])
def test_two_calls_in_one_job_run_at_once_on_different_gpus(case, mode):
    model = """
import subprocess
from pathlib import Path
def f(x, launcher):
    ours, theirs = (Path(__file__).with_name(f"{n}.log") for n in (x, 3 - x))
    meet = f"touch {ours}; until [ -e {theirs} ]; do sleep 0.1; done"
    words = f"{meet}; echo $SLURMD_NODENAME:$CUDA_VISIBLE_DEVICES"
    return {"gpus": subprocess.check_output([*launcher, "sh", "-c", words], text=True).split()}
"""
    job = "parameters.x.choice = [1, 2]\nresources = { ranks = 2, gpus = 1, memory = '1G' }"
    made = own_case(case, f"sweep.time_limit = 60\n{job}", model)
    made.submit(mode=mode, workers=2, site=SRUN | {"partition": "small", "workers_per_job": 2})
    first, second = map(set, members(made)["gpus"].values.tolist())
    assert len(first) == len(second) == 1 and first != second


def test_more_memory_starts_no_more_workers_and_a_late_step_ends_with_its_call(case):
    model = """
import subprocess
def f(x):
    subprocess.run(["srun", "--ntasks=1", "sleep", str(1000 * (x == 2))], check=True)
    return {"y": x}
"""
    made = own_case(case, "sweep.time_limit = 10\nparameters.x.choice = [1, 2, 3]", model)
    made.submit(workers=1, site={"partition": "lean", "memory_per_cpu": "8000M"})
    assert members(made)["status"].values.tolist() == ["ok", "failed", "ok"]
    assert "on 1 worker" in made.logs()


def test_ranks_behind_a_script_are_stopped_and_a_member_goes_on_after_the_requeue(case, tmp_path):
    model = """
import time
def f(x, workdir, seconds_left):
    if not (workdir / "begun").exists():
        (workdir / "begun").write_text(str(seconds_left))
        time.sleep(1000)
    return {"left": float((workdir / "begun").read_text())}
"""
    made, script = (
        own_case(case, "sweep.restart = true\nparameters.x.choice = [1]", model),
        tmp_path / "mpirun",
    )
    script.write_text('#!/bin/sh\nsrun --mpi=pmi2 "$@"\nexit $?\n')
    script.chmod(0o755)
    made.submit(mode="mpi", time="20", site={"mpi_launcher": str(script)})
    wait_until((made.run / "restart/member-0/begun").exists)
    slurm("scancel", "--batch", "--signal=USR1", made.first_job)
    assert 900 < members(made)["left"].item() < 19 * 60
    assert made.logs().index("Stopped by SIGUSR1") < made.logs().index("Requeueing job")
