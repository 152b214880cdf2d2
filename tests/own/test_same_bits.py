"""All that a user's model may do, at once: killed, on Dask and on MPI it gives the same bits."""

import os
import signal
import sys

import pytest

import firnfleet
from tests.runner.helpers import assert_same_results, mpiexec, parts, run, start, wait_for

SCRIPT = """
import os, random, subprocess, sys, time
from pathlib import Path
import numpy as np
import firnfleet
sys.path.append("lib")

def through_files(a):
    import law
    time.sleep(float(os.environ.get("MODEL_PAUSE", 0)))
    Path("in").write_text(repr(a))
    if 0.6 < a < 0.7:
        subprocess.run(["cat", Path.cwd() / "nothing"], check=True)
    return law.FACTOR * float(Path("in").read_text())

def member(a, workdir):
    if 0.2 < a < 0.23:
        os.abort()
    return {"y": through_files(a), "noise": np.random.normal() + random.random()}

def likelihood(a, b, rng, workdir):
    y = through_files(a)
    noise = 0.3 * (rng.normal() + np.random.normal() + random.random())
    return np.nan if b > 1 else noise - 0.5 * ((y - 1) / 0.2) ** 2, {"y": [y, noise]}

a = {"uniform": [0, 1]}
chains = {"count": 2, "warmup": 20, "draws": 60, "block": 20, "thin": 2}
jobs = {
    "sweep": {"study": member, "parameters": {"a": a}, "sweep": {"design": "sobol", "members": 32}},
    "chains": {
        "study": likelihood,
        "parameters": {"a": a, "b": {"normal": [0, 1]}},
        "chains": chains | {"start": {"a": 0.5}, "on_error": "reject", "time_limit": 60},
    },
}
backend, out, *kinds = sys.argv[1:]
for kind in kinds:
    workers = 2 if backend == "dask" else None
    firnfleet.run(jobs[kind], f"{out}/{kind}", backend=backend, workers=workers, report=False)
"""
KINDS = ("sweep", "chains")


def launch(home, *arguments, launcher=(), **variables):
    # `start` appends the firnfleet command to its launcher; this launcher drops it again.
    script = [*launcher, "sh", "-c", 'shift; exec "$0" go.py "$@"', sys.executable]
    return start(*arguments, launcher=script, cwd=home, env={**os.environ, **variables})


def finish(process):
    said = process.communicate(timeout=280)[0]
    assert process.returncode == 0, said


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "lib").mkdir()
    (folder / "lib/law.py").write_text("FACTOR = 2")
    (folder / "go.py").write_text(SCRIPT)
    finish(launch(folder, "serial", "serial", *KINDS))
    return folder


def assert_as_serial(home, out):
    for kind in KINDS:
        one, other = home / out / kind, home / "serial" / kind
        assert_same_results(one, other)
        summary, expected = (firnfleet.open_result(each).attrs["summary"] for each in (one, other))
        assert summary | {"usage": None} == expected | {"usage": None}
        assert "failed" in summary["warnings"][0]
        kept = [{path.name for path in (each / "work").iterdir()} for each in (one, other)]
        assert kept[0] == kept[1]


@pytest.mark.parametrize("backend", ["dask", "mpi"])
def test_back_end(home, backend):
    finish(launch(home, backend, backend, *KINDS, launcher=mpiexec(2) if backend == "mpi" else ()))
    assert_as_serial(home, backend)


def test_stopped_killed_and_resumed(home):
    for kind, pause in zip(KINDS, ("0.2", "0.02"), strict=True):
        out = home / "killed" / kind
        for number in (signal.SIGTERM, signal.SIGKILL):
            before = len(parts(out))
            process = launch(home, "serial", "killed", kind, MODEL_PAUSE=pause)
            wait_for(lambda out=out, before=before: len(parts(out)) > before)
            os.killpg(process.pid, number)
            process.communicate()
        assert not firnfleet.status(out)["complete"]
        run(out / "job.toml", out)
    assert_as_serial(home, "killed")
