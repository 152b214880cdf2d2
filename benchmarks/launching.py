"""The share of core time that a sweep of two-rank calls spends in the model, beside libEnsemble.

    python -m benchmarks.launching [CALLS [REPEATS]]

Each call is a C program whose ranks compute for three seconds. Its time is that of its launcher, as
the Python function sees it, and calls that are repeated as checks do not count. The whole is the
command's wall time, with its start and the writing of its result, so the machine should be idle.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import firnfleet
from benchmarks.measure import WITH_BYTECODE, show_spread
from firnfleet.ensemble.execution.machine import allowed_cores

BIN = Path(sys.executable).parent
PROGRAM = """
#include <mpi.h>
int main(int count, char **words) {
    MPI_Init(&count, &words);
    for (double end = MPI_Wtime() + 3; MPI_Wtime() < end;);
    return MPI_Finalize();
}
"""
MODEL = """
import subprocess, time

def call(x, program, launcher, workdir):
    began = time.monotonic()
    subprocess.run([*launcher, program], check=True)
    return {"seconds": time.monotonic() - began}
"""
JOB = """
study = "model.py:call"
resources.ranks = 2
data.program.file = "program"
parameters.x.uniform = [0, 1]
sweep = {{ design = "random", members = {} }}
"""
PEER = """
import os, sys, time
import numpy as np
from libensemble.alloc_funcs.give_pregenerated_work import give_pregenerated_sim_work
from libensemble.executors import MPIExecutor
from libensemble.libE import libE

def call(H, persis_info, sim_specs, info):
    began = time.monotonic()
    task = info["executor"].submit(app_name="program", num_procs=2)
    task.wait()
    assert task.success
    return np.array([(time.monotonic() - began,)], sim_specs["out"]), persis_info

if __name__ == "__main__":
    calls, workers = map(int, sys.argv[1:])
    MPIExecutor().register_app(full_path=os.path.abspath("program"), app_name="program")
    given = np.zeros(calls, [("x", float), ("sim_id", int), ("sim_started", bool)])
    given["sim_id"] = range(calls)
    history = libE(
        {"sim_f": call, "in": ["x"], "out": [("seconds", float)]},
        {},
        {"sim_max": calls},
        alloc_specs={"alloc_f": give_pregenerated_sim_work},
        libE_specs={
            "comms": "local",
            "nworkers": workers,
            "sim_dirs_make": True,
            "ensemble_dir_path": f"calls-{time.time()}",
            "resource_info": {"cores_on_node": (2 * workers, 2 * workers)},
        },
        H0=given,
    )[0]
    np.save("seconds.npy", history["seconds"])
"""


def wall_seconds(folder: Path, *words: object) -> float:
    variables = os.environ | WITH_BYTECODE | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    began = time.monotonic()
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.monotonic() - began


def main() -> None:
    workers = max(1, allowed_cores() // 2)
    calls = int(sys.argv[1]) if sys.argv[1:] else 48 * workers
    repeats = int(sys.argv[2]) if sys.argv[2:] else 2
    shares: dict[str, list[float]] = {"firnfleet": [], "libEnsemble": []}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = {"program.c": PROGRAM, "model.py": MODEL, "job.toml": JOB.format(calls)}
        for file, text in (files | {"peer.py": PEER}).items():
            (folder / file).write_text(text)
        subprocess.run([BIN / "mpicc", "-o", "program", "program.c"], cwd=folder, check=True)
        for repeat in range(repeats):
            run = "-m", "firnfleet", "run", "job.toml", f"--out=run{repeat}", "--no-report"
            wall = wall_seconds(folder, *run)
            inside = firnfleet.open_result(folder / f"run{repeat}")["members/seconds"].values
            shares["firnfleet"].append(100 * inside.sum() / workers / wall)
            wall = wall_seconds(folder, "peer.py", calls, workers)
            inside = np.load(folder / "seconds.npy")
            shares["libEnsemble"].append(100 * inside.sum() / workers / wall)
    for runner, found in shares.items():
        show_spread(f"{runner}: in the model, in {calls} calls", found, "%")


if __name__ == "__main__":
    main()
