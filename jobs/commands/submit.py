"""`firnfleet submit`."""

import shlex
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rich.filesize import decimal

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.jobs.cluster.limits import format_limit
from firnfleet.jobs.cluster.record import MERGE
from firnfleet.jobs.cluster.site import read_site
from firnfleet.jobs.cluster.slurm import SlurmError, Unanswered, whole_job
from firnfleet.jobs.cluster.submit.batches import Batch
from firnfleet.jobs.cluster.submit.disk_estimate import estimate_all
from firnfleet.jobs.cluster.submit.fitting import Cluster, check_limits, check_rounds, fit_request
from firnfleet.jobs.cluster.submit.queueing import MergeRefused, submit_round
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.cluster.submit.waiting import wait_for
from firnfleet.jobs.runs.sites.computing import reopen
from firnfleet.jobs.runs.sites.starting import check_run, write_any
from firnfleet.jobs.terminal.messages import log

_NO_ANSWER = "SLURM does not answer, so nothing was submitted:"
_DRY_TIMEOUT = 5.0  # seconds


def submit(
    job: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    mode: str = "array",
    workers: int | None = None,
    time: str | None = None,
    site: str | Path | None = None,
    dry_run: bool = False,
    wait: bool = False,
    overrides: Iterable[str] = (),
    retry_failed: bool = False,
    accept_edits: bool = False,
    report: bool = True,
) -> dict[str, Any]:
    """Run or resume a job through SLURM. The arguments are the command's flags.

    Returns `run`, `mode`, `workers`, `time`, `name` (of the jobs in the queue), `expected` (the
    fields of an `Estimate`) and `jobs`, each with its `script`, `command` and `id`, which is None
    in a dry run. After `wait` there is also the run's `summary`.

    Raises `InputError` before anything is queued. With `wait`, raises `Stopped` if the run was
    stopped or cancelled, and `RunError` if a job failed.
    """
    settings = read_site(site)
    run, checked = check_run(job, Path(out), tuple(overrides), retry_failed, accept_edits)
    request = Request.of(
        run, settings, workers, time, mode=mode, retry_failed=retry_failed, report=report
    )
    request = checked_request(
        request, time_given=time is not None, workers_given=workers is not None, dry_run=dry_run
    )
    layout = (request.job_workers, request.jobs) if mode == "array" else (request.workers, 1)
    submission: dict[str, Any] = {
        "run": str(request.run.path),
        "mode": mode,
        "workers": request.workers if mode == "mpi" else request.jobs * request.job_workers,
        "time": format_limit(request.minutes),
        "name": request.record.name,
        "expected": asdict(estimate_all(checked, *layout)),
    }
    if dry_run:
        return submission | {"jobs": [_entry(batch, None) for batch in _batches(request)]}

    submission["jobs"] = [_entry(*queued) for queued in queue(request)]
    if wait:
        log.info("Waiting for the jobs named %s.", request.record.name)
        submission["summary"] = wait_for(request.run)
    return submission


def checked_request(
    request: Request, *, time_given: bool, workers_given: bool = True, dry_run: bool = False
) -> Request:
    """Fit a request to the cluster, and refuse it if its jobs could not work at this site."""
    site = request.site
    if not site.submit_from_nodes and request.mode == "dask":
        raise InputError(
            "--mode dask submits its workers from a compute node, and the site file has "
            "submit_from_nodes = false. Use --mode mpi, or array."
        )
    if dry_run:
        request = replace(request, timeout=_DRY_TIMEOUT)
    try:
        cluster = Cluster.read(request.controller)
    except Unanswered as error:
        if not dry_run:
            raise RunError(f"{_NO_ANSWER}\n{error}") from None
        cluster = Cluster()
    request = fit_request(request, cluster, time_given=time_given, workers_given=workers_given)
    check_rounds(request, cluster)
    if 2 * site.warning_seconds > 60 * request.minutes:
        raise InputError(
            f"warning_time is {site.warning_time}, over half of the time limit, "
            f"{format_limit(request.minutes)}. Lower it, or raise --time."
        )
    for batch in _batches(request):
        try:
            check_limits(batch, cluster, request.controller)
        except InputError as error:
            if batch.kind != MERGE or request.mode == "array":
                raise
            request = _without_merge_job(request, error)
    return request


def queue(request: Request) -> list[tuple[Batch, str]]:
    """Freeze the run on disk, and submit its jobs. Return each with its id."""
    _check_queue(request)
    write_any(request.run)  # so that later edits cannot reach the queued jobs
    request.prepare()
    reopen(request.run, request.retry_failed)
    try:
        try:
            return submit_round(request, list(range(1, request.shares + 1)))
        except MergeRefused as error:
            if request.mode == "array":
                raise
            return submit_round(_without_merge_job(request, error), [1])
    except Unanswered as error:
        raise RunError(
            f"SLURM has stopped answering:\n{error}\nA job may have been queued all the same, with "
            "no merge to follow it. When `firnfleet status` shows the jobs again, submit anew."
        ) from None
    except SlurmError as error:
        if "MaxSubmitJob" in str(error):
            raise InputError(
                f"SLURM refused the job:\n{error}\nMaxSubmitJobs counts each array task, the merge "
                "and your other jobs. Raise workers_per_job, lower --workers, or wait for those."
            ) from None
        raise InputError(
            f"SLURM refused the job:\n{error}\nCheck --workers, --time and the site file "
            "(driver_time too) against the cluster's limits. --dry-run shows what is asked for."
        ) from None


def require_slurm() -> None:
    if not shutil.which("sbatch"):
        raise InputError(
            "There is no sbatch here. Submit from a cluster's login node, or add --dry-run to see "
            "what would be submitted, or use `firnfleet run`."
        )


def describe_submission(submission: dict[str, Any]) -> str:
    """Format the result of `submit` for the screen. A dry run shows each command and script."""
    jobs = submission["jobs"]
    what = "mode {mode}, {workers} worker(s), time limit {time}".format_map(submission)
    expected = _describe_expected(submission["expected"])
    if jobs[0]["id"] is None:
        return "\n\n".join([f"Dry run: {what}.", *map(_describe_batch, jobs), expected])
    ids = " and ".join(f"{job['id']} ({Path(job['script']).stem})" for job in jobs)
    lines = [f"Submitted job {ids}: {what}."]
    if "summary" not in submission:
        lines += [
            expected,
            f"Logs:     {Path(submission['run'], 'slurm')}",
            f"Progress: firnfleet status {shlex.quote(submission['run'])}",
            f"Cancel:   firnfleet cancel {shlex.quote(submission['run'])}",
            f"      or: scancel --name={submission['name']}",
        ]
    return "\n".join(lines)


def _batches(request: Request) -> list[Batch]:
    """Return every job of a request, with placeholders for the ids that SLURM will give."""
    batches = [request.work(list(range(1, request.shares + 1)))]
    if request.mode == "dask":
        batches.append(request.dask_worker("DRIVER_JOB_ID"))
    if request.has_merge_job:
        work = "DRIVER" if request.mode == "dask" else request.mode.upper()
        batches.append(request.merge(f"{work}_JOB_ID"))
    return batches


def _without_merge_job(request: Request, error: Exception) -> Request:
    log.warning(
        "%s\nSo the %s job merges by itself, and is not submitted again if it is killed. "
        "merge_options can send the merge to another partition.",
        error,
        request.mode,
    )
    return replace(request, has_merge_job=False)


def _check_queue(request: Request) -> None:
    """Check that SLURM answers, and warn if the run is in the queue already."""
    require_slurm()
    try:
        jobs = request.controller.jobs([request.record.name])
    except SlurmError as error:
        raise RunError(f"{_NO_ANSWER}\n{error}") from None
    if active := sorted({whole_job(job.id) for job in jobs if not job.ended}):
        log.warning(
            "This run is in the queue already, as job %s. That does no harm, but repeats work.",
            ", ".join(active),
        )


def _entry(batch: Batch, job: str | None) -> dict[str, Any]:
    return {"script": str(batch.script), "command": str(batch), "id": job}


def _describe_batch(job: dict[str, Any]) -> str:
    script = Path(job["script"])
    who = "The driver submits, for each job of workers" if "worker" in script.stem else "Command"
    text = "".join(f"    {line}".rstrip() + "\n" for line in script.read_text().splitlines())
    return f"{who}:\n{job['command']}\n\n{script.name}:\n{text.rstrip()}"


def _describe_expected(expected: dict[str, Any]) -> str:
    def amount(found: dict[str, Any]) -> str:
        return f"about {decimal(found['bytes'])} in about {found['files']} files"

    text = f"Expected output, before compression: {amount(expected)}"
    if most := expected["at_max_draws"]:
        text += f" if the chains converge at the first check, and {amount(most)} at max_draws"
    lines = [f"{text}.", "Tasks that take over a minute add up to a file a minute each."]
    if more := expected["bytes_per_value"]:
        lines.append(f"Each further number that your function returns adds {decimal(more)}.")
    return "\n".join(lines)
