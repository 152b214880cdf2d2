"""Small jobs, the command line, and exact comparison of results."""

import os
import subprocess
import sys
import time
from pathlib import Path

import firnfleet

BIN = Path(sys.executable).parent
FIRNFLEET = [str(BIN / "firnfleet")]

MPI_SETTINGS = {
    **{"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_NET_DEVICES": "lo"},  # on loopback
    "MPIR_CVAR_NOLOCAL": "1",  # or MPICH 5.0.2 fails to start now and then: see docs/running.md
    "MPIR_CVAR_CH4_NETMOD": "ofi",  # it garbles UCX's long addresses under `srun --mpi=pmi2`
}
os.environ.update(MPI_SETTINGS)
LOCAL_LAUNCHER = f"{BIN / 'mpiexec.gforker'} -n {{ranks}}"
"""For a model's ranks. MPICH's default launcher listens on every interface."""

MODEL = """
import os, time
import numpy as np

def pause():
    time.sleep(float(os.environ.get("MODEL_PAUSE", 0)))

def outputs(a, kind, rng):
    pause()
    if a > 0.95:
        raise ValueError(f"a is too large: {a:.3f}")
    return {"y": a + rng.normal(), "series": np.arange(5) * a * len(kind)}

def log_likelihood(a, b):
    if "MODEL_PAUSE" in os.environ:
        time.sleep(float(os.environ["MODEL_PAUSE"]) / 50)
    return -0.5 * ((a - 0.3) / 0.1) ** 2 - 0.5 * ((b - a) / 0.2) ** 2
"""

SWEEP = """
study = "model.py:outputs"
seed = 1
[parameters]
a = { uniform = [0, 1] }
kind = { choice = ["dry", "humid"] }
[sweep]
design = "random"
members = 60
"""

CHAINS = """
study = "model.py:log_likelihood"
seed = 1
[parameters]
a = { uniform = [-1, 2] }
b = { normal = [0, 5] }
[chains]
sampler = "metropolis"
count = 3
warmup = 300
block = 200
thin = 2
until = { r_hat = 1.02, ess = 400 }
"""

JOBS = {"sweep": SWEEP, "chains": CHAINS}

# The same two, with every kind of prior and of output.
RICH_MODEL = (
    MODEL
    + """
def rich_outputs(a, kind, count, pair, rates, cap, rng):
    import xarray as xr
    return outputs(a, kind, rng) | {
        "shared": xr.DataArray(rates * min(a, cap), {"depth": [0, 50]}, attrs={"units": "m"}),
        "own": xr.DataArray(pair, {"age": rates}),
        "ragged": np.arange(count),
        "word": kind * count if a > 0.5 else None,
    }

def rich_log_likelihood(a, b, count, pair, rates, cap):
    return log_likelihood(a, b) - count * min(cap, (pair @ rates) ** 2) / 50
"""
)
RICH_PRIORS = """[parameters]
count = { integers = [1, 4] }
pair = { normal = [[0, 0], [[1, 0.5], [0.5, 1]]], bounds = [-1, inf] }
rates = { gamma = { a = 2 }, bounds = [0.5, 4], size = 2 }
cap = inf"""
RICH_JOBS = {
    f"rich-{kind}": text.replace("model.py:", "model.py:rich_")
    .replace("[parameters]", RICH_PRIORS)
    .replace("until = { r_hat = 1.02, ess = 400 }", "draws = 400")
    for kind, text in JOBS.items()
}


def write_job(folder, text=SWEEP, model=MODEL):
    """Write a job and its model, and return the job's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(model)
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def run(job, out, *overrides, **options):
    """Run a job from Python, serially and with no report unless told otherwise."""
    return firnfleet.run(
        job, out, overrides=overrides, **{"backend": "serial", "report": False, **options}
    )


def run_command(*arguments, launcher=(), **options):
    """Run the command line to its end."""
    command = [*launcher, *FIRNFLEET, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def start(*arguments, launcher=(), **options):
    """Start the command line in a process group of its own."""
    command = [*launcher, *FIRNFLEET, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)


def mpiexec(ranks):
    """Return MPICH's launcher for one machine. Its default one listens on every interface."""
    # It drops the end of the ranks' output, so they write to its streams directly.
    directly = 'exec "$@" >>/proc/$PPID/fd/1 2>>/proc/$PPID/fd/2'
    # It often spins for up to 2 s as they end, which should not cost the other tests a core.
    script = f"renice 10 -p $PPID >/dev/null 2>&1; {directly}"
    return [str(BIN / "mpiexec.gforker"), "-n", str(ranks), "sh", "-c", script, "sh"]


def wait_for(condition, seconds=120):
    """Wait until a condition holds."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def die_in_a_worker(driver):
    """Be a step of a merge that only the process `driver` can do."""
    return "done here" if os.getpid() == driver else os._exit(1)


def parts(run_directory):
    """List a run's committed parts."""
    return sorted((run_directory / "parts").glob("*.zip"))


def snapshot(folder):
    """Return the contents of every file under a folder."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_results(first, second):
    """Check that two results, or those of two run directories, hold exactly the same arrays."""
    import xarray as xr  # late, since some workers import this module

    one, other = firnfleet.open_result(first), firnfleet.open_result(second)
    assert set(one.children) == set(other.children) >= {"summary"}
    for group in one.children:
        xr.testing.assert_identical(one[group].to_dataset(), other[group].to_dataset())
    assert one.attrs["summary"]["quantities"] == other.attrs["summary"]["quantities"]
