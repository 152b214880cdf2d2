"""The part of the soak that runs on SLURM, where nobody resumes a run."""

import os
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import psutil

import firnfleet
from benchmarks.faults import count_faults, faulty_environment
from firnfleet.jobs.cluster.overview import describe_overview
from firnfleet.jobs.cluster.record import MODES, WORKER, JobRecord
from firnfleet.jobs.cluster.slurm import Controller, whole_job
from firnfleet.jobs.cluster.submit.batches import SCRIPTS
from tests.runner.helpers import JOBS, assert_same_results

_SITE = 'max_retries = 20\ninterface = "lo"\nmpi_launcher = "srun --mpi=pmi2"\n'
_PAUSES = {"sweep": "0.4", "chains": "0.08"}  # seconds: the models sleep, so that kills find them
_KILLS_IN_A_RUN = 3
_LONGEST_RUN = 1200  # seconds


@contextmanager
def slurm_cluster(folder: Path) -> Iterator[bool]:
    """Use the test cluster that is set up, or else start one. Say whether there is one."""
    if (ready := "FIRNFLEET_TEST_SLURM" in os.environ) or not shutil.which("sbatch"):
        yield ready
        return
    subprocess.run([SCRIPTS / "test-cluster", "start", folder], check=True, capture_output=True)
    try:
        with mock.patch.dict(os.environ, SLURM_CONF=str(folder / "slurm.conf")):
            yield True
    finally:
        subprocess.run([SCRIPTS / "test-cluster", "stop", folder], check=True)


@dataclass
class _Run:
    path: Path
    mode: str
    reference: Path
    next_kill: float = 0.0
    kills: list[str] = field(default_factory=list)


def soak_on_slurm(folder: Path, seed: int) -> Counter[str]:
    """Take each of `folder`'s jobs through each mode, all at once. Count the faults by kind."""
    rng, struck, runs = random.Random(seed), Counter[str](), []
    (site := folder / "site.toml").write_text(_SITE)
    try:
        for mode in MODES:
            for kind in JOBS:
                path = folder / f"{mode}{seed}-{kind}" / "run"
                runs.append(_Run(path, mode, folder / kind / "reference"))
                variables = faulty_environment(path) | {"MODEL_PAUSE": _PAUSES[kind]}
                options = {"mode": mode, "workers": 2, "time": "3m", "site": site, "report": False}
                with mock.patch.dict(os.environ, variables):
                    firnfleet.submit(folder / kind / "job.toml", path, **options)
                _harry(runs, rng)
        deadline = time.monotonic() + _LONGEST_RUN
        while any(not job.ended for job in Controller().jobs(_names(runs))):
            assert time.monotonic() < deadline, "a run does not end"
            _harry(runs, rng)
            time.sleep(1)
        for run in runs:
            _check(run)
            struck.update(f"mode {run.mode}: {kill}" for kill in run.kills)
            struck += count_faults(run.path, f"mode {run.mode}")
    except BaseException:
        for run in runs:
            with suppress(firnfleet.InputError):
                print(describe_overview(firnfleet.status(run.path), "RUN"), file=sys.stderr)
                firnfleet.cancel(run.path)
        raise
    return struck


def _names(runs: list[_Run]) -> list[str]:
    records = [JobRecord(run.path) for run in runs]
    return [name for record in records for name in (record.name, record.worker_name)]


def _harry(runs: list[_Run], rng: random.Random) -> None:
    """Now and then, kill one of a run's processes, or a whole job."""
    for run in runs:
        if len(run.kills) == _KILLS_IN_A_RUN or time.monotonic() < run.next_kill:
            continue
        victims = list(_victims(run))
        if victims and run.next_kill:
            kill, process = rng.choice(victims)
            with suppress(psutil.NoSuchProcess):
                family = process.children(recursive=True) if kill == "job killed" else []
                process.kill()
                run.kills.append(kill)
                for member in family:
                    member.kill()
        if victims:
            run.next_kill = time.monotonic() + rng.uniform(1, 10)


def _victims(run: _Run) -> Iterator[tuple[str, psutil.Process]]:
    """Yield what may be killed. Nothing follows a merge's job, and two deaths blame a member."""
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or []
        if words[:1] != [sys.executable] or not any(w.startswith(str(run.path)) for w in words):
            continue
        if "supervise" in words or WORKER in words:
            if "merge" not in words:
                yield "job killed", process
        elif not any(word.endswith(".child") for word in words):
            yield "merge killed" if "merge" in words else "command or rank killed", process
        elif "worker process killed" not in run.kills:
            yield "worker process killed", process


def _check(run: _Run) -> None:
    assert firnfleet.status(run.path)["state"] == "finished", run.path
    assert_same_results(run.path, run.reference)
    assert not [*run.path.rglob("*.damaged"), *run.path.rglob("*.key")]
    record = JobRecord(run.path)
    entries = record.entries()
    assert len({entry.submission for entry in entries}) == 1, "a job was submitted twice"
    listed = {whole_job(job.id) for job in Controller().jobs([record.name])}
    assert listed <= {entry.id for entry in entries}, "a job was submitted twice"
    rounds = [(entry.after, entry.kind) for entry in entries if entry.kind != WORKER]
    assert len(rounds) == len(set(rounds)), "a job was submitted twice"
