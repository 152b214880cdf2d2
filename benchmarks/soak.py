"""Take runs through random faults, in every mode and on every back end, and compare their results.

`python -m benchmarks.soak [FAULTS]`. Processes are killed, reads fail for a moment, and calls to
SLURM time out or lose their reply. A run on SLURM must end by itself; a local one is resumed, and
after each kill `status` must agree with the parts on disk and never go backwards, and any result
on disk must be whole. The soak starts a test cluster, unless one is set up already.
"""

import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil

import firnfleet
from benchmarks.faults import count_faults, faulty_environment
from benchmarks.measure import show
from benchmarks.soak_slurm import slurm_cluster, soak_on_slurm
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.terminal.messages import log
from tests.runner.helpers import JOBS, assert_same_results, mpiexec, parts, run, start, write_job

BACKENDS = {"serial": [], "local": [], "dask": [], "mpi": mpiexec(2)}
_KILLS_IN_A_MERGE = 3
_LOCAL_KILLS_IN_A_ROUND = 8


def soak(kills: int, folder: Path, seed: int = 1) -> Counter[str]:
    """Take local runs to their ends through `kills` SIGKILLs in all. Count the faults by kind."""
    rng = random.Random(seed)
    landed, reads = Counter[str](), Counter[str]()
    for number in count():
        if landed.total() >= kills:
            break
        kind = list(JOBS)[number % len(JOBS)]
        job, reference = folder / kind / "job.toml", folder / kind / "reference"
        if not reference.exists():
            run(write_job(job.parent, JOBS[kind]), reference)
        out = folder / f"local{seed}-{number}" / "run"
        quota = min(kills, landed.total() + max(1, kills // len(JOBS)))
        done = in_merge = 0
        while landed.total() < quota and in_merge < _KILLS_IN_A_MERGE:
            backend = rng.choice(list(BACKENDS))
            status = _kill_once(job, out, backend, rng)
            reads += count_faults(out, f"local {backend}")
            if status == 0:
                break
            if status == -signal.SIGKILL:
                stage = "merging" if _complete(out) else "computing"
                landed[f"local {backend}: all processes killed while {stage}"] += 1
            in_merge += _complete(out)
            done = _check(out, reference, done)
        run(job, out)
        assert_same_results(out, reference)
        litter = list(out.rglob("*.partial"))
        assert not litter, litter
    return landed + reads


def _kill_once(job: Path, out: Path, backend: str, rng: random.Random) -> int:
    """Start the run and kill all its processes, unless it ends first. Return its status."""
    before = _signs_of_work(out)
    arguments = ["run", job, "--out", out, "--backend", backend, "--no-report"]
    environment = faulty_environment(out) | {"MODEL_PAUSE": "0.02"}
    process = start(*arguments, launcher=BACKENDS[backend], env=environment)
    if rng.random() < 0.15:  # while it starts
        time.sleep(rng.uniform(0, 2))
    else:  # once it has committed a part, or begun the result
        _wait(process, lambda: bool(_signs_of_work(out) - before))
        time.sleep(rng.uniform(0, 0.3))
    family = []
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(process.pid).children(recursive=True)
    rng.shuffle(family)
    process.kill()
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    said = process.communicate()[0]
    psutil.wait_procs(family, timeout=10)  # until they are reaped, their files count as in use
    assert process.returncode in (0, -signal.SIGKILL) or "Input/output error" in said, said
    return process.returncode


def _signs_of_work(out: Path) -> set[Path]:
    return {*parts(out), *out.glob(".*.partial/zarr.json")}


def _wait(process: subprocess.Popen[str], condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while process.poll() is None and not condition():
        assert time.monotonic() < deadline, "the run makes no progress"
        time.sleep(0.005)


def _complete(out: Path) -> bool:
    return (out / "run.json").exists() and firnfleet.status(out)["complete"]


def _check(out: Path, reference: Path, done_before: int) -> int:
    """Hold `status` against the arrays on disk, and return the members or iterations done."""
    if not (out / "run.json").exists():
        return 0
    status, store = firnfleet.status(out), RunDirectory.open(out).store
    assert not status["damaged"]
    arrays = {part: store.read(part) for part in store.parts()}
    if "members" in status:
        errors = {p.start + i: e for p in arrays for i, e in enumerate(arrays[p]["error"])}
        done = status["done"]
        assert (done, status["failed"]) == (len(errors), sum(map(bool, errors.values())))
        assert status["complete"] == (done == status["members"])
    else:
        final = firnfleet.status(reference)["draws"]
        stored = {
            (p.chain, p.start + i) for p in arrays for i in range(len(arrays[p]["posterior/a"]))
        }
        counted = [
            a + b for a, b in zip(status["warmup_by_chain"], status["draws_by_chain"], strict=True)
        ]
        assert {(chain, i) for chain, n in enumerate(counted) for i in range(n)} <= stored
        assert sum(counted) == len(stored) or status["draws"] == final
        assert not status["complete"] or status["draws"] == final
        done = sum(status["warmup_by_chain"]) + sum(min(n, final) for n in status["draws_by_chain"])
    assert done >= done_before, "committed work was lost"
    if status["merged"]:
        assert_same_results(out, reference)
    return done


def main() -> None:
    wanted, struck, runs = int(sys.argv[1]) if sys.argv[1:] else 1000, Counter[str](), 0
    log.setLevel("WARNING")
    folder = Path(tempfile.mkdtemp())
    print(f"The runs are in {folder}, which is kept if one fails.", file=sys.stderr)
    with slurm_cluster(folder / "cluster") as has_slurm:
        for seed in count(1):
            struck += soak(_LOCAL_KILLS_IN_A_ROUND, folder, seed)
            if has_slurm:
                struck += soak_on_slurm(folder, seed)
            runs = len(list(folder.glob("*/run")))
            print(f"{struck.total()} faults in {runs} runs", file=sys.stderr)
            if struck.total() >= wanted:
                break
    shutil.rmtree(folder)
    for kind, faults in sorted(struck.items()):
        show(kind, faults)
    show(f"Faults in all, with the undisturbed arrays in each of {runs} runs", struck.total())


if __name__ == "__main__":
    main()
