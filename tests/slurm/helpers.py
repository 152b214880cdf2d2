"""Jobs that a test can slow down, and a view of a run in SLURM's queue."""

import os
import re
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import tomli_w

import firnfleet
from firnfleet.jobs.cluster.overview import describe_overview
from tests.runner.helpers import write_job

ODD = 'it\'s "odd" $(touch PWNED) `touch PWNED` 100%j *;é'

MODEL = """
import os, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent

def dawdle(seconds, value):
    if (HERE / "endless").exists():
        (HERE / "stuck").touch()
        time.sleep(1000)
    if (HERE / "slow").exists() or (HERE / f"slow{os.getenv('SLURM_ARRAY_TASK_ID')}").exists():
        time.sleep(seconds)
    with (HERE / "calls").open("a") as calls:
        print(value, file=calls)

def outputs(a, rng):
    dawdle(2, a)
    if a > 0.9:
        raise ValueError("a is too large")
    return {"y": a + rng.normal(), "series": np.arange(5) * a}

def log_likelihood(a):
    dawdle(0.5, a)
    if (HERE / "broken").exists():
        raise OSError("the licence server is down")
    return -0.5 * ((a - 0.3) / 0.1) ** 2
"""

_SWEEP = """
study = "model.py:outputs"
parameters.a = { uniform = [0, 1] }
sweep = { design = "random", members = 120 }
"""
_CHAINS = """
study = "model.py:log_likelihood"
parameters.a = { uniform = [-1, 2] }
[chains]
sampler = "metropolis"
count = 2
warmup = 300
thin = 1
block = 300
"""
JOBS = {
    "sweep": _SWEEP,
    "fixed": _CHAINS + "draws = 400",
    "emulator": _SWEEP.partition("sweep =")[0]
    + "observations.series = { values = [0, 0.3, 0.6, 0.9, 1.2], sd = 0.1 }\n"
    + 'chains = { sampler = "emulator", budget = 500 }',
    "until": _CHAINS + "until = { r_hat = 1.05, ess = 380 }",  # past the first round's 600 draws
    "population": _CHAINS.partition("[chains]")[0]
    + 'chains = { sampler = "population", count = 1, particles = 32, draws = 64 }',
}

# Stands before each real command, and first runs the lines that a case has for it.
WRAPPER = """#!/bin/bash
once() {{ mkdir "$FAULTS/used-${{0##*/}}-$1" 2>/dev/null; }}
time_out() {{ echo "${{0##*/}}: error: Socket timed out on send/recv operation" >&2; exit 1; }}
lose_reply() {{ {real} "$@" >/dev/null; time_out; }}
[[ ! -f $FAULTS/${{0##*/}} ]] || source "$FAULTS/${{0##*/}}"
exec {real} "$@"
"""
# As when SLURM has forgotten the jobs that have ended.
FORGETFUL = 'set -- "${@/#--states=all/--all}"'


def slurm(*command, **options):
    """Run one of SLURM's commands, and return what it prints."""
    command = list(map(str, command))
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def wait_until(condition, seconds=300):
    """Wait until a condition holds, without pestering SLURM."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain, with this queue:\n{slurm('squeue')}"
        time.sleep(0.5)


def write_site(path, **keys):
    path.write_text(tomli_w.dumps(keys))
    return path


@dataclass
class Case:
    """A job in a folder of its own, and its run."""

    folder: Path
    kind: str
    name: str = ""
    first_job: str = ""

    def __post_init__(self):
        self.job = write_job(self.folder, JOBS[self.kind], MODEL)
        self.run = self.folder / "run"

    def submit(self, *, slow=False, site=None, **options):
        if slow:
            (self.folder / "slow").touch()
        site = write_site(self.folder / "site.toml", **site or {})
        with self.troubled():
            options = {"report": False, **options}
            submission = firnfleet.submit(self.job, self.run, site=site, **options)
        self.name, self.first_job = submission["name"], submission["jobs"][0]["id"]
        return self

    def with_faults(self, **lines):
        """Give SLURM's commands lines of bash to run first, in `submit` and in all its jobs."""
        (self.folder / "faults").mkdir(exist_ok=True)
        for command, text in lines.items():
            (self.folder / "faults" / command).write_text(text)
        return self

    def troubled(self):
        return mock.patch.dict(os.environ, FAULTS=str(self.folder / "faults"))

    def struck(self):
        """Name the faults that were to come once, and have."""
        return {path.name.removeprefix("used-") for path in self.folder.glob("faults/used-*")}

    def status(self, **options):
        with self.troubled():
            return firnfleet.status(self.run, **options)

    def screen(self):
        return describe_overview(self.status(), "run")

    def submitted(self):
        """List the scripts of all the jobs that SLURM has had under the run's name."""
        listing = slurm("squeue", "--noheader", "--states=all", "-o%F %o", f"--name={self.name}")
        scripts = dict(re.findall(r"^(\d+) .*?/([\w-]+)\.sbatch", listing, re.MULTILINE))
        return [scripts[job] for job in sorted(scripts, key=int)]

    def hurry(self):
        (self.folder / "slow").unlink()

    def calls(self):
        """List the arguments of the model's finished calls."""
        file = self.folder / "calls"
        return file.read_text().split() if file.exists() else []

    def logs(self, pattern="*"):
        return "".join(path.read_text() for path in (self.run / "slurm").glob(f"{pattern}.log"))

    def queued(self):
        return slurm("squeue", "--noheader", f"--name={self.name},{self.name}-worker")

    def finish(self):
        wait_until(lambda: not self.queued())
        assert firnfleet.status(self.run)["state"] == "finished", self.logs()
