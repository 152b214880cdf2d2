"""Submit to the test cluster under the limits of a QOS, and check what becomes of each run.

    python -m benchmarks.site_limits

It needs Debian's slurmdbd and mariadb-server.
"""

import getpass
import logging
import secrets
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

import firnfleet
from benchmarks.large_models import cluster

MODEL = """
def member(a):
    return {"twice": 2 * a}

def likelihood(a):
    return -0.5 * ((a - 0.3) / 0.1) ** 2
"""
PRIOR = {"parameters": {"a": {"uniform": [-1, 2]}}}
SWEEP = PRIOR | {"study": "model.py:member", "sweep": {"design": "sobol", "members": 8}}
CHAINS = PRIOR | {
    "study": "model.py:likelihood",
    "chains": {"sampler": "metropolis", "count": 3, "warmup": 200, "thin": 1, "block": 100}
    | {"until": {"r_hat": 1.05, "ess": 150}},
}


class Site:
    """A new QOS with these `limits`, in which each job gets a run of its own."""

    def __init__(self, folder: Path, *limits: str) -> None:
        self.qos, self._folder = f"q{secrets.token_hex(3)}", folder
        for change in (
            ["add", "qos", self.qos, *limits],
            ["modify", "user", getpass.getuser(), "set", f"qos+={self.qos}"],
        ):
            subprocess.run(["sacctmgr", "-i", *change], check=True, capture_output=True)
        time.sleep(1)  # for the controller to hear of it

    def submit(self, job: dict[str, Any], keys: dict[str, Any], **options: Any) -> dict[str, Any]:
        out = self._folder / secrets.token_hex(3)
        out.with_suffix(".toml").write_text(tomli_w.dumps(job))
        out.with_suffix(".site").write_text(tomli_w.dumps({"qos": self.qos} | keys))
        site = out.with_suffix(".site")
        return firnfleet.submit(out.with_suffix(".toml"), out, site=site, report=False, **options)

    def refusal(self, keys: dict[str, Any], **options: Any) -> str:
        try:
            self.submit(SWEEP, keys, dry_run=True, **options)
        except firnfleet.InputError as error:
            return str(error)
        return ""


def default_times_fit(folder: Path) -> None:
    site = Site(folder, "MaxWall=10:00")
    assert "0:10:00, not 0:11:00. Lower --time" in site.refusal({}, time="11")
    done = site.submit(SWEEP, {"interface": "lo"}, mode="dask", workers=1, wait=True)
    assert done["time"] == "0:10:00" and done["summary"]["complete"]


def a_job_that_is_too_large_is_refused(folder: Path) -> None:
    site = Site(folder, "MaxTRESPerJob=cpu=2")
    assert "2 CPU(s) (MaxTRES), not 4" in site.refusal({"workers_per_job": 4})
    assert site.submit(SWEEP, {}, mode="mpi", dry_run=True)["workers"] == 2


def status_tells_of_a_job_that_can_never_start(folder: Path) -> None:
    site = Site(folder)
    queued = site.submit(SWEEP, {"options": ["--hold"]}, mode="mpi", workers=4)
    limit = ["sacctmgr", "-i", "modify", "qos", site.qos, "set", "MaxTRESPerJob=cpu=2"]
    subprocess.run(limit, check=True, capture_output=True)
    time.sleep(1)
    subprocess.run(["scontrol", "release", queued["jobs"][0]["id"]], check=True)
    time.sleep(4)
    reason = firnfleet.status(queued["run"])["jobs"][0]["reason"]
    firnfleet.cancel(queued["run"])
    assert "can never start" in reason, reason


def workers_are_packed_into_few_tasks(folder: Path) -> None:
    site = Site(folder, "MaxSubmitJobs=4")
    assert "workers_per_job" in site.refusal({"workers_per_job": 1}, workers=4)
    done = site.submit(SWEEP, {}, workers=4, wait=True)
    assert done["workers"] == 4 and "--array=1-2 " in done["jobs"][0]["command"]


def a_further_round_has_room(folder: Path) -> None:
    done = Site(folder, "MaxSubmitJobs=4").submit(CHAINS, {}, wait=True)
    logs = "".join(log.read_text() for log in Path(done["run"]).glob("slurm/merge*.log"))
    assert done["summary"]["converged"]
    assert "a further round" in logs and "computes the rest itself" not in logs


def dask_is_refused_where_one_job_runs_at_a_time(folder: Path) -> None:
    assert "MaxJobs" in Site(folder, "MaxJobs=1").refusal({}, mode="dask")


def the_merge_gets_a_gpu_where_it_must(folder: Path) -> None:
    keys = {"partition": "small", "options": ["--gres=gpu:2"]}
    for limits in (["MinTRESPerJob=gres/gpu=1"], ["MinTRESPerJob=gres/gpu=1", "flags=DenyOnLimit"]):
        done = Site(folder, *limits).submit(SWEEP, keys, workers=1, wait=True)
        assert "--gpus=1" in done["jobs"][1]["command"] and done["summary"]["complete"]


CHECKS: tuple[Callable[[Path], None], ...] = (
    default_times_fit,
    a_job_that_is_too_large_is_refused,
    status_tells_of_a_job_that_can_never_start,
    workers_are_packed_into_few_tasks,
    a_further_round_has_room,
    dask_is_refused_where_one_job_runs_at_a_time,
    the_merge_gets_a_gpu_where_it_must,
)


def main() -> None:
    if not shutil.which("sacctmgr") or not Path("/usr/sbin/slurmdbd").exists():
        print("Skipped: there is no slurmdbd.")
        return
    logging.getLogger("firnfleet").setLevel(logging.WARNING)
    with cluster("--limits"), tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(MODEL)
        for check in CHECKS:
            check(Path(folder))
            print(f"ok: {check.__name__.replace('_', ' ')}", flush=True)


if __name__ == "__main__":
    main()
