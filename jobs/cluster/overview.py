"""The status of a run and its SLURM jobs, as a dict and as text for the screen."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import takewhile
from typing import Any

from firnfleet.jobs.cluster.record import MERGE, WORKER, JobRecord
from firnfleet.jobs.cluster.states import UNKNOWN, JobState, job_states
from firnfleet.jobs.runs.heartbeat import is_alive
from firnfleet.jobs.runs.progress import describe_progress
from firnfleet.jobs.runs.sites.directory import AnyRun
from firnfleet.jobs.runs.sites.progress import has_whole_result, progress_of

UNDER_WAY = ("running", "queued", "unknown")
ERRORS = ("FAILED", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL")

_TIMEOUT = 5.0  # seconds
_MOST_IDS, _MOST_GROUPS = 3, 8


def overview(run: AnyRun) -> dict[str, Any]:
    """Return the result of `firnfleet.status`. SLURM is asked only if the run has had jobs."""
    record, jobs, failure = JobRecord(run.path), list[JobState](), None
    if record.folder.is_dir():
        entries = record.entries()[::-1]
        latest = takewhile(lambda entry: entry.submission == entries[0].submission, entries)
        jobs, failure = job_states(record, list(latest)[::-1], _TIMEOUT)
    alive = is_alive(run)
    found = progress_of(run)  # last, so that it holds all the work of jobs that have ended
    states = {job.state for job in _current(jobs) if job.kind != WORKER}
    live = {job.state for job in jobs if job.live and job.kind != WORKER}
    cause = culprit(jobs)
    if alive or live:
        state = "running" if alive or live != {"PENDING"} else "queued"
    elif has_whole_result(run, found):
        state = "finished"
    elif UNKNOWN in states or (failure and not jobs):
        state = "unknown"
    elif found["complete"]:
        state = "not merged"
    else:
        state = "cancelled" if cause and cause.state == "CANCELLED" else "not running"
    reason = None
    if state == "unknown":
        reason = f"SLURM cannot be asked: {failure}"
    elif state not in (*UNDER_WAY, "finished") and cause:
        reason = f"Job {cause.id} ended as {cause.state}."
        if state != "cancelled":
            stops = filter(None, (record.stop_reason(job.id) for job in jobs[::-1]))
            reason = f"{next(stops, reason)} {cause.quote_log()}"
        if not found["complete"]:
            found["seconds_left"] = None
    return found | {"state": state, "reason": reason, "jobs": list(map(asdict, jobs))}


def _current(jobs: Sequence[JobState]) -> list[JobState]:
    """Leave out the jobs that have ended and been replaced by later ones."""
    latest = {(job.kind, job.id.partition("_")[2]): job for job in jobs if job.kind != WORKER}
    ids = {job.id for job in latest.values()}
    return [job for job in jobs if job.live or job.id in ids]


def culprit(jobs: Sequence[JobState]) -> JobState | None:
    """Return the job whose end best explains why a run has no result."""
    ended = [job for job in _current(jobs) if not job.live and job.state != "COMPLETED"]
    return min(
        ended,
        key=lambda job: (job.state != "CANCELLED", job.state not in ERRORS, job.kind == MERGE),
        default=None,
    )


def jobs_of(found: dict[str, Any]) -> list[JobState]:
    """Return the jobs in the result of `overview`."""
    return [JobState(**job) for job in found["jobs"]]


def describe_overview(found: dict[str, Any], run: str) -> str:
    """Format the result of `overview` for the screen."""
    state, path = found["state"], shlex.quote(run)
    work = "computed" if found["complete"] else "unfinished"
    heading = {
        "finished": "complete",
        "not merged": "computed, but not merged",
        "unknown": f"{work}, and its jobs are not known",
    }.get(state, f"{work}, {state}")
    progress = describe_progress(found if state == "running" else found | {"seconds_left": None})
    lines = [f"{found['study']}: {heading}", *progress, *_describe_jobs(_current(jobs_of(found)))]
    if found["reason"]:
        lines.append(found["reason"])
    if state == "not merged":
        lines.append(f"`firnfleet merge {path}` writes the result.")
    elif state in ("cancelled", "not running"):
        lines.append("The same `submit` or `run` resumes it.")
    return "\n".join(lines)


def count_states(jobs: Iterable[Any]) -> str:
    """Say how many jobs run, and how many wait and why."""
    states = Counter(
        job.state.lower() + ("" if job.reason in ("", "None") else f" ({job.reason})")
        for job in jobs
    )
    return ", ".join(f"{count} {state}" for state, count in sorted(states.items()))


def _describe_jobs(jobs: Sequence[JobState]) -> list[str]:
    """Return a line for each group of jobs in the same state, with the log of its first job."""
    groups: dict[tuple[str, str, str], list[JobState]] = {}
    for job in jobs:
        groups.setdefault((job.kind, job.state, job.reason), []).append(job)
    lines = ["Jobs:"] if jobs else []
    for (kind, state, reason), alike in list(groups.items())[:_MOST_GROUPS]:
        ids = ", ".join(job.id for job in alike[:_MOST_IDS])
        more = f" and {len(alike) - _MOST_IDS} more" if len(alike) > _MOST_IDS else ""
        words = state.lower().replace("_", " ") + (f" ({reason})" if reason else "")
        lines.append(f"  {kind} {ids}{more}: {words}")
        if alike[0].log:
            lines.append(f"    {alike[0].log}")
    if len(groups) > _MOST_GROUPS:
        lines.append("  and others, which --json lists")
    return lines
