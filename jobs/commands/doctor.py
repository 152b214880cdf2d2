"""`firnfleet doctor`."""

import json
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.usage import package_versions
from firnfleet.ensemble.storage.faults import disk_errors, read_file
from firnfleet.jobs.cluster.batch.probe import FINDINGS
from firnfleet.jobs.cluster.overview import UNDER_WAY, count_states, culprit, jobs_of, overview
from firnfleet.jobs.cluster.record import MODES
from firnfleet.jobs.cluster.site import Site, read_site
from firnfleet.jobs.cluster.submit.queueing import submit_once
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.commands.cancel import cancel
from firnfleet.jobs.commands.submit import checked_request, queue, require_slurm
from firnfleet.jobs.durations import parse_duration
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.starting import check_job, write_run
from firnfleet.jobs.terminal.messages import log

_JOB = 'study = "model.py:double"\nparameters.x.choice = [1, 2]\nsweep.design = "grid"\n'
_MODEL = 'def double(x):\n    return {"y": 2 * x}\n'
_LAUNCH_JOB = 'study = "launch.py:launch"\nresources.ranks = 2\n'
_LAUNCH = """
import subprocess, sys

RANK = '''
import tempfile
try:
    from mpi4py.MPI import COMM_WORLD as world
except (ImportError, RuntimeError):
    world = None
tempfile.mkstemp(suffix=f".{world.size if world else 0}", prefix="rank", dir=".")
'''

def launch(launcher, workdir):
    command = [*launcher, sys.executable, "-c", RANK]
    done = subprocess.run(command, capture_output=True, timeout=50)
    if done.returncode:
        raise RuntimeError(f"{' '.join(launcher[2:])} failed: {done.stderr.decode()[-500:]}")
    sizes = [int(file.suffix[1:]) for file in workdir.glob("rank*")]
    return {"started": len(sizes), "joined": min(sizes, default=0)}
"""
_TEST_SETTINGS = {"merge_time": "5m", "driver_time": "5m", "warning_time": None, "max_retries": 0}
_POLL = 2.0  # seconds
_ADVICE = {
    "array": "Check the memory and `options` in the site file.",
    "mpi": "Install mpi4py on the site's MPI, and set `modules` and `mpi_launcher`.",
    "dask": "Set `interface` to a network that the nodes share, or use another mode.",
}


@dataclass(frozen=True)
class Check:
    """The outcome of one check. A check that passes may still have `advice`."""

    name: str
    ok: bool
    found: str
    advice: str = ""


def doctor(
    *,
    site: str | Path | None = None,
    folder: str | Path = ".",
    modes: Iterable[str] = MODES,
    timeout: str | float = "15m",
) -> dict[str, Any]:
    """Try a site file on the cluster, with small jobs in a new directory inside `folder`.

    Returns `ok`, and `checks`, each with `name`, `ok`, `found` and `advice`. After a failure the
    directory is kept for its logs, and `folder` names it. Jobs are cancelled after `timeout`.
    """
    settings, deadline = read_site(site), time.monotonic() + parse_duration(timeout, "--timeout")
    require_slurm()
    with disk_errors(Path(folder)):
        place = Path(tempfile.mkdtemp(prefix="firnfleet-doctor-", dir=folder)).absolute()
        (place / "job.toml").write_text(_JOB)
        (place / "model.py").write_text(_MODEL)
        (place / "launch.toml").write_text(_LAUNCH_JOB)
        (place / "launch.py").write_text(_LAUNCH)
    checks: list[Check] = []
    try:
        checks += _run_checks(place, settings, list(dict.fromkeys(modes)), deadline)
    finally:
        for manifest in place.glob("*/run.json"):
            with suppress(RunError):
                cancel(manifest.parent)
        if ok := all(check.ok for check in checks):
            shutil.rmtree(place, ignore_errors=True)
    return {"ok": ok, "checks": list(map(asdict, checks)), "folder": None if ok else str(place)}


def describe_checks(found: dict[str, Any]) -> str:
    """Format the result of `doctor` for the screen."""
    lines = []
    for check in found["checks"]:
        mark = "FAILED" if not check["ok"] else "note" if check["advice"] else "ok"
        text = "\n".join(filter(None, [check["found"], check["advice"]]))
        lines.append(f"{mark:7}{check['name']}: " + text.replace("\n", "\n" + 9 * " "))
    if found["folder"]:
        lines.append(f"The logs are in {found['folder']}.")
    return "\n".join(lines)


def _run_checks(place: Path, site: Site, modes: list[str], deadline: float) -> Iterator[Check]:
    """Submit all the test jobs at once, so that their waits overlap, and then check each."""
    brief = site.model_copy(update=_TEST_SETTINGS)
    runs = {name: check_job(place / "job.toml", place / name).run for name in ("node", *modes)}
    requests = [Request.of(runs[mode], brief, 2, "2m", mode=mode, report=False) for mode in modes]
    runs["launcher"] = check_job(place / "launch.toml", place / "launcher").run
    requests.append(Request.of(runs["launcher"], brief, 1, "2m", report=False))
    try:
        checked_request(
            Request.of(runs["node"], site, None, None), time_given=False, workers_given=False
        )
        node = Request.of(write_run(runs["node"]), brief, 1, "1m")
        node.prepare()
        submit_once(node, node.probe())
    except (InputError, RunError) as error:
        yield Check("site file", False, str(error), "Mend the key that this names.")
        return
    yield Check("site file", True, "SLURM takes a job with these settings.")
    refused = {}
    for request in requests:
        try:
            queue(checked_request(request, time_given=False))
        except (InputError, RunError) as error:
            refused[request.run.path.name] = str(error)
    log.info("Waiting for the jobs, whose files are in %s.", place)

    yield from (of_node := list(_check_node(runs["node"], site, deadline)))
    if all(check.ok for check in of_node):  # otherwise the modes would only repeat that failure
        for mode in modes:
            if mode in refused:
                yield Check(f"mode {mode}", False, refused[mode])
            else:
                yield _check_mode(mode, runs[mode], deadline)
        yield _check_launcher(runs["launcher"], refused.get("launcher"), site, deadline)


def _check_node(run: RunDirectory, site: Site, deadline: float) -> Iterator[Check]:
    found = _wait(run, deadline)
    if not (content := read_file(run.path / FINDINGS)):
        job = jobs_of(found)[0]
        if found["state"] in UNDER_WAY:
            yield _too_slow("queue", found)
        elif job.log:
            advice = "Mend `modules`, `setup` or `python`, so that the nodes find this firnfleet."
            yield Check("environment", False, job.quote_log(), advice)
        else:
            advice = "Keep runs on a file system that the compute nodes can write to: try --folder."
            yield Check("shared folder", False, f"Job {job.id} could write no log.", advice)
        return
    node = json.loads(content)
    there, here = node["versions"], package_versions()
    other = [f"{p} {there.get(p)} ({here[p]} here)" for p in here if there.get(p) != here[p]]
    advice = f"Use one environment on all nodes: it has {', '.join(other)}." if other else ""
    yield Check("environment", True, f"{node['node']} runs firnfleet {there['firnfleet']}.", advice)
    yield Check("shared folder", True, "The node reads and writes it.")
    advice = (
        "Set `submit_from_nodes = false`, and use --mode mpi for chains with `until`. Work that "
        "must be tried again is then done in the merge job."
    )
    said = node["sbatch"] or "The node may submit jobs."
    yield Check("sbatch", True, said, advice if node["sbatch"] and site.submit_from_nodes else "")
    advice = "At its time limit a job is submitted anew, once the whole array has ended."
    said = node["requeue"] or "Jobs may be requeued."
    yield Check("requeue", True, said, advice if node["requeue"] else "")


def _check_mode(mode: str, run: RunDirectory, deadline: float) -> Check:
    found, name = _wait(run, deadline), f"mode {mode}"
    if found["state"] in UNDER_WAY:
        return _too_slow(name, found)
    if cause := culprit(jobs_of(found)):
        advice = _ADVICE.get(cause.kind, "Check merge_memory and merge_options.")
        return Check(name, False, f"Job {cause.id}: {cause.state}. {cause.quote_log()}", advice)
    finished = found["state"] == "finished" and not found["failed"]
    return Check(name, finished, "A sweep ran and was merged." if finished else found["state"])


def _check_launcher(run: RunDirectory, refusal: str | None, site: Site, deadline: float) -> Check:
    """A fault is a failure only if the site file names a launcher, since most models need none."""
    advice = "For a model with resources.ranks, set `launcher` to that of the model's own MPI."
    found = {} if refusal else _wait(run, deadline)
    if found.get("state") != "finished" or found["failed"]:
        fault = refusal or found["first_error"] or found["reason"] or "It did not end in time."
        return Check("launcher", not site.launcher, fault, advice)
    quantities = json.loads(read_file(run.path / "summary.json") or "")["quantities"]
    started, joined = (round(quantities[name]["mean"]) for name in ("started", "joined"))
    if started != 2:
        return Check("launcher", not site.launcher, f"It started {started} ranks, not 2.", advice)
    if joined != 2:
        said = "each of mpi4py's ran alone" if joined else "there is no mpi4py to try them"
        return Check("launcher", True, f"It started two ranks, but {said}.", advice)
    return Check("launcher", True, "It started two ranks of mpi4py's MPI.")


def _wait(run: RunDirectory, deadline: float) -> dict[str, Any]:
    while (found := overview(run))["state"] in UNDER_WAY and time.monotonic() < deadline:
        time.sleep(_POLL)
    return found


def _too_slow(name: str, found: dict[str, Any]) -> Check:
    jobs = found["reason"] or count_states(job for job in jobs_of(found) if job.live)
    return Check(name, False, f"Not done in time: {jobs}.", "Try another partition, or --timeout.")
