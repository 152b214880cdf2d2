"""The state of each of a run's jobs: from `squeue`, else `sacct`, else its notes and log."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from firnfleet.jobs.cluster import retries
from firnfleet.jobs.cluster.record import CANCELLED, MERGE, WORKER, Entry, JobRecord
from firnfleet.jobs.cluster.retries import Attempt
from firnfleet.jobs.cluster.slurm import ENDED, Controller, QueuedJob, SlurmError, whole_job

STOPPED = "STOPPED"  # it checkpointed and exited, which SLURM calls a failure
GONE = "ENDED"  # it has ended, and nothing says how
UNKNOWN = "UNKNOWN"

_TAIL_BYTES, _LOG_LINES = 8000, 6
_CANCELLATION_LINE = re.compile(r"\*\*\* JOB \d+ ON \S+ CANCELLED AT \S+ (?:DUE TO )?(.*?) ?\*\*\*")
_OVER_MEMORY = "Exceeded job memory limit"  # a SLURM with no cgroups then cancels the job
_CAUSES = {"TIME LIMIT": "TIMEOUT", "PREEMPTION": "PREEMPTED", "NODE FAILURE": "NODE_FAIL"}
_REASONS = {
    "JobHeldUser": "held; `scontrol release` lets it go",
    "JobHeldAdmin": "held by an administrator",
    "Dependency": "waits for the job before it",
    "DependencyNeverSatisfied": "can never start, because the job before it failed",
    "JobArrayTaskLimit": "waits its turn under max_running_tasks",
    "PartitionTimeLimit": "can never start: it asks for more time than the partition allows",
    "PartitionNodeLimit": "can never start: the partition does not allow that number of nodes",
    "PartitionConfig": "can never start: it asks for more than the partition has",
    "MaxMemPerLimit": "can never start: it asks for more memory than the partition allows",
}
_LIMIT_OF_ONE_JOB = re.compile(r"(QOS|Assoc)(Max\w+Per(Job|Node)(Limit)?|Min\w+)")
_NEVER = "can never start: it is outside the limits of its QOS or account"


@dataclass(frozen=True)
class JobState:
    """A job, or one task of an array. `state` is one of SLURM's, or of the three above."""

    id: str
    kind: str
    state: str
    reason: str
    log: str | None

    @property
    def live(self) -> bool:
        return self.state not in (*ENDED, STOPPED, GONE, UNKNOWN)

    def quote_log(self) -> str:
        """Quote the end of the log."""
        if not (self.log and (lines := _tail(self.log))):
            return f"Job {self.id} left no log."
        return "\n  ".join([f"{self.log} ends:", *lines.splitlines()[-_LOG_LINES:]])


def job_states(
    record: JobRecord, entries: Sequence[Entry], timeout: float, *, all_ended: bool = False
) -> tuple[list[JobState], SlurmError | None]:
    """Return the states of `entries` and of the run's other live jobs, and any error of SLURM.

    After an error, a job that may be live is UNKNOWN, unless the caller knows that `all_ended`.
    """
    known = {entry.id: entry for entry in entries}
    own_names = {record.name, record.worker_name}
    names = own_names | {entry.name for entry in entries}
    clusters, user = (entries[-1].clusters, entries[-1].user) if entries else (None, None)
    deadline, listed, failure = time.monotonic() + timeout, {}, None
    try:
        listed = {
            job.id: job
            for job in Controller(clusters, timeout).jobs(names, user)
            if whole_job(job.id) in known or (job.name in own_names and not job.ended)
        }
    except SlurmError as error:
        failure = error
    started = [job for job in record.started() if whole_job(job) in known]
    ids = {*listed, *started, *(job for entry in entries for job in entry.jobs)}
    if not failure and (forgotten := {whole_job(job) for job in ids - listed.keys()}):
        accounts = Controller(clusters, deadline - time.monotonic()).accounted(forgotten)
        listed = {job.id: job for job in accounts if job.ended and job.name in names} | listed

    followed = {entry.after for entry in entries if entry.kind == MERGE and entry.id in started}
    places = {job: place for place, job in enumerate(known)}

    def order(job: str) -> list[int]:
        return [places.get(whole_job(job), len(places)), *map(int, job.split("_"))]

    states = []
    for job in sorted(ids, key=order):
        entry = known.get(whole_job(job)) or record.entry(job)
        unrecorded = WORKER if job in listed and listed[job].name == record.worker_name else "job"
        kind = entry.kind if entry else unrecorded
        unsure = failure is not None and not all_ended and whole_job(job) not in followed
        states.append(state_of(record, job, kind, listed.get(job), unsure=unsure))
    return states, failure


def state_of(
    record: JobRecord, job: str, kind: str, listed: QueuedJob | None, *, unsure: bool = False
) -> JobState:
    """Return a job's state, from SLURM's listing if there is one, and from the run's record."""
    attempts = record.attempts(job)
    last = attempts[-1] if attempts else None
    own_log = record.folder / f"{kind}-{job}.log"
    log = str(own_log) if own_log.exists() else last.log if last else None
    if listed and not listed.ended:
        reason = "" if listed.reason == "None" else listed.reason
        words = _NEVER if _LIMIT_OF_ONE_JOB.fullmatch(reason) else _REASONS.get(reason)
        meaning = f"{reason}: {words}" if words else reason
        return JobState(job, kind, listed.state, meaning, log)

    stop = record.stop_reason(job)
    if listed:
        state = listed.state
    elif unsure and (not last or not last.ending or last.requeued):
        return JobState(job, kind, UNKNOWN, "", log)
    else:
        state = GONE if kind == WORKER else _state_of_forgotten(last, log)
    if state == "CANCELLED" and log and _OVER_MEMORY in _tail(log, last.log_start if last else 0):
        state = "OUT_OF_MEMORY"
    elif state == "FAILED" and stop == CANCELLED:
        state = "CANCELLED"
    elif state == "FAILED" and last and last.ending in (retries.LIMIT, retries.ENDED):
        state = STOPPED
    return JobState(job, kind, state, _explain(state, kind, last, log), log)


def _state_of_forgotten(last: Attempt | None, log: str | None) -> str:
    """Return how a job ended that SLURM has forgotten. In doubt, it was cancelled."""
    if last and last.ending == retries.DONE:
        return "COMPLETED"
    text = _tail(log, last.log_start if last else 0) if log else ""
    cause = [None, *_CANCELLATION_LINE.findall(text)][-1]
    if not log and not last:  # only a cancellation takes a job that waits out of the queue
        return "CANCELLED"
    if cause == "JOB REQUEUE" or (last and last.requeued):  # and this one was waiting again
        return "CANCELLED"
    for words, state in _CAUSES.items():
        if cause and cause.startswith(words):
            return state
    if last.terminated if last else cause is not None:
        return "CANCELLED"
    return "OUT_OF_MEMORY" if re.search("oom.kill", text) else "FAILED"


def _explain(state: str, kind: str, last: Attempt | None, log: str | None) -> str:
    if state == "OUT_OF_MEMORY":
        key = "merge_memory" if kind == MERGE else "resources.memory, or the memory"
        return f"raise {key} in the site file"
    if state in ("COMPLETED", GONE) or (kind == WORKER and log):
        return ""
    if not last:
        return "before firnfleet had started" if log else "it wrote no log"
    if state == "CANCELLED":
        return ""
    return last.remark or ("it was killed" if state == "FAILED" else "")


def _tail(log: str, start: int = 0) -> str:
    try:
        with Path(log).open("rb") as file:
            file.seek(max(start, file.seek(0, 2) - _TAIL_BYTES))
            return file.read().decode(errors="replace")
    except OSError:
        return ""
