"""A store of 30,000 real parts, as 1,000 workers leave in an hour: its costs, and what follows.

    python -m benchmarks.many_parts [PARTS]

Each command is timed with none of the parts in the page cache, where the system allows that. The
costs then go into `fleet_simulation`. These are wall times, so the machine should be idle.
"""

import os
import secrets
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import firnfleet
from benchmarks.fleet_simulation import Costs, simulate
from benchmarks.measure import show, show_spread
from benchmarks.scale import command, write_job
from firnfleet.ensemble.execution.backends.choice import choose_backend
from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.storage.parts import MEMBERS, Part
from firnfleet.jobs.runs.starting import check_job, write_run
from firnfleet.jobs.runs.work import open_work
from tests.runner.helpers import mpiexec

MEMBERS_IN_A_PART = 12  # of ten seconds each, between two commits
SHARES = 1000
REPEATS = 3
_TASKS = 2000


def write_parts(run: Path, numbers: range) -> float:
    """Compute and commit parts as a worker does. Return the seconds that each took."""
    work, control, began = open_work(str(run)), Control(), time.perf_counter()
    for number in numbers:
        control.begin_task()
        first = number * MEMBERS_IN_A_PART
        work.perform(Task(Part(MEMBERS, first, first + MEMBERS_IN_A_PART)), control)
    return (time.perf_counter() - began) / len(numbers)


def timed(label: str, run: Path, *words: object, lost: slice = slice(0)) -> float:
    """Time a command on a run that has no result, and has `lost` some parts."""
    found = []
    for _ in range(REPEATS):
        shutil.rmtree(run / "result.zarr", ignore_errors=True)
        for path in sorted((run / "parts").iterdir())[lost]:
            path.unlink()
        for path in (run / "parts").iterdir() if hasattr(os, "posix_fadvise") else ():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        found.append(command(*words))
    show_spread(label, (seconds for seconds, _ in found), "s")
    show("  peak memory", max(memory for _, memory in found), "MB")
    return statistics.median(seconds for seconds, _ in found)


class Idle:
    """Work that is done at once."""

    def __init__(self, argument: str) -> None:
        pass

    def perform(self, task: Task, control: Control) -> TaskResult:
        return TaskResult(task, task.part.stop)


def hand_out(name: str) -> None:
    """Print the driver's CPU seconds for a task that comes alone, as the rest of a long one does.

    A local Dask scheduler is in the driver's process, as it is under SLURM.
    """
    spec = WorkerSpec("benchmarks.many_parts:Idle", "", secrets.token_hex(8))
    with choose_backend(name, 2, None) as fleet:
        if not fleet:
            return
        with fleet.launch(spec) as backend:
            for count in (10, _TASKS):
                began = time.process_time()
                for number in range(count):
                    backend.submit([Task(Part(MEMBERS, number, number + 1))])
                    while not backend.collect(0.1):
                        pass
            print((time.process_time() - began) / _TASKS)


def cost_of_a_task(name: str) -> float:
    code = f"from benchmarks.many_parts import hand_out; hand_out({name!r})"
    words = [*(mpiexec(2) if name == "mpi" else []), sys.executable, "-c", code]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}
    seconds = float(subprocess.check_output(words, env=environment))
    show(f"Handing out a task and taking its result, {name}", 1000 * seconds, "ms of CPU")
    return seconds


def main() -> None:
    parts = int(sys.argv[1]) if sys.argv[1:] else 30_000
    with tempfile.TemporaryDirectory() as name:
        job, run = write_job(Path(name), "series", parts * MEMBERS_IN_A_PART), Path(name, "run")
        write_run(check_job(job, run).run)
        with ProcessPoolExecutor(2) as pool:
            halves = [range(half, parts, 2) for half in (0, 1)]
            commit = max(pool.map(write_parts, [run] * 2, halves))
        size = sum(path.stat().st_size for path in (run / "parts").iterdir())
        show(f"{parts} parts of {MEMBERS_IN_A_PART} members", size / 1e6, "MB")
        show("Computing and committing one, syncs included", 1000 * commit, "ms")
        timed("status", run, "status", run)
        timed("merge, on one core", run, "merge", run, "--no-report", "--workers=1")
        merge = timed("merge, on all cores", run, "merge", run, "--no-report")
        resume = ["run", job, "--out", run, "--no-report"]
        share = [*resume, f"--part={SHARES}/{SHARES}"]
        start = timed("One share of 1,000, which lacks a part", run, *share, lost=slice(-1, None))
        hundredth = slice(None, None, 100)
        restart = timed("Resuming, 1 % lost, no merge", run, *resume, "--no-merge", lost=hundredth)
        timed("Resuming, 1 % lost, to the merged result", run, *resume, lost=hundredth)
        assert firnfleet.open_result(run).attrs["summary"]["members"] == parts * MEMBERS_IN_A_PART

    modes = {
        "array": Costs(start, commit, commit, merge / parts),  # stealing work costs less still
        "array by hand": Costs(start, commit, 0, merge / parts),
        "mpi": Costs(restart, commit, cost_of_a_task("mpi"), merge / parts),
        "dask": Costs(restart, commit, cost_of_a_task("dask"), merge / parts),
    }
    for workers in (1000, 10_000):
        for mode, costs in modes.items():
            for spread in (0, 0.05):
                array, helping = mode.startswith("array"), mode == "array"
                found = simulate(workers, costs, array=array, helping=helping, node_spread=spread)
                label = f"Simulated: {workers} workers, {mode}, speeds ± {spread:.0%}"
                show(label, 100 * found.efficiency, f"% efficient, {found.parts} parts")


if __name__ == "__main__":
    main()
