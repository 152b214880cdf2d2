"""The runner's own cost: a million trivial members, two workers against one, and large merges.

These are wall times, so the machine should be otherwise idle.
"""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import firnfleet
from benchmarks.measure import WITH_BYTECODE, show, show_spread
from firnfleet.jobs.terminal.messages import log

MODEL = """
def trivial(x):
    return {"y": 2 * x}

def series(x, rng):
    return {"y": 2 * x, "z": x**2, "series": x + rng.standard_normal(100)}

def wide(x, rng):
    return {"y": x + rng.standard_normal(5000)}
"""
_DASK_SAMPLE = 20_000
_REPEATS = 3


def write_job(folder: Path, function: str, members: int) -> Path:
    (folder / "model.py").write_text(MODEL)
    (folder / "job.toml").write_text(
        f'study = "model.py:{function}"\nparameters.x.uniform = [0, 1]\n'
        f'sweep = {{ design = "random", members = {members} }}'
    )
    return folder / "job.toml"


def command(*arguments: object) -> tuple[float, float]:
    """Run firnfleet. Return its wall time, and the peak memory in MB of its largest process.

    A child's peak starts from the size of this process, so the memory is an upper bound.
    """
    words = [sys.executable, "-P", "-m", "firnfleet", *map(str, arguments)]
    quiet = [(os.POSIX_SPAWN_OPEN, fd, os.devnull, os.O_WRONLY, 0) for fd in (1, 2)]
    began = time.perf_counter()
    process = os.posix_spawn(words[0], words, os.environ | WITH_BYTECODE, file_actions=quiet)
    _, status, usage = os.wait4(process, 0)
    assert status == 0, words
    return time.perf_counter() - began, usage.ru_maxrss / 1000


def million(folder: Path) -> None:
    from distributed import Client, LocalCluster  # here, or its memory would count as the merges'

    job = write_job(folder, "trivial", 10**6)
    seconds, _ = command("run", job, "--out", folder / "run", "--workers=2", "--no-report")
    assert firnfleet.status(folder / "run")["done"] == 10**6
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        began = time.perf_counter()
        client.gather(client.map(lambda x: {"y": 2 * x}, np.linspace(0, 1, _DASK_SAMPLE).tolist()))
        per_task = (time.perf_counter() - began) / _DASK_SAMPLE
    show("A million members, from the command to the merged result", seconds, "s")
    show(f"One Dask task a member, timed on {_DASK_SAMPLE}", 1000 * per_task, "ms each")
    show("Speed-up over one Dask task a member", per_task * 10**6 / seconds, "×")
    show("Files left", sum(p.is_file() for p in (folder / "run").rglob("*")))


def _two_against_one(folder: Path, study: str, members: int) -> None:
    """Time one worker and two in turn, so that a drift of the machine reaches both.

    The model's share is the time that the workers spent inside it, over the CPU time of all
    processes. Each run is merged and reported.
    """
    job, out = firnfleet.new(study, folder / "sample"), folder / "run"
    command("run", job, "--out", out, "--set=sweep.members=4")  # fills the cache of kernels
    times: dict[int, list[float]] = {1: [], 2: []}
    outside = []
    for _ in range(_REPEATS):
        for workers, seconds in times.items():
            shutil.rmtree(out)
            used, flags = os.times(), [f"--workers={workers}", f"--set=sweep.members={members}"]
            seconds.append(command("run", job, "--out", out, *flags)[0])
        cpu = sum(os.times()[2:4]) - sum(used[2:4])
        usage = firnfleet.open_result(out).attrs["summary"]["usage"]
        outside.append(100 * (1 - 3600 * usage["cpu_hours"] * usage["model_share"] / cpu))
    for workers, seconds in times.items():
        show_spread(f"{members} members of {study} on {workers} worker(s)", seconds, "s")
    show_spread("Speed-up of two workers", np.divide(times[1], times[2]), "×")
    show_spread("CPU time outside the model, on two", outside, "%")


def two_workers(folder: Path) -> None:
    """A run of some minutes, in which the time goes on computing."""
    _two_against_one(folder, "mixing", 100_000)


def two_workers_much_output(folder: Path) -> None:
    """Members that take a millisecond and give long series, so that storing them weighs most."""
    _two_against_one(folder, "isotopes", 2**15)


def merging(folder: Path) -> None:
    for members in (10_000, 100_000):
        out = folder / f"run{members}"
        firnfleet.run(write_job(folder, "wide", members), out, part="1/1", workers=2)
        for workers in (1, 2):
            shutil.rmtree(out / "result.zarr", ignore_errors=True)
            seconds, memory = command("merge", out, "--no-report", f"--workers={workers}")
            show(f"Merging {members * 5000 * 8 / 1e9:g} GB on {workers} core(s)", seconds, "s")
            show("  peak memory", memory, "MB")


def main() -> None:
    log.setLevel("WARNING")
    for measure in (merging, million, two_workers, two_workers_much_output):
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder))


if __name__ == "__main__":
    main()
