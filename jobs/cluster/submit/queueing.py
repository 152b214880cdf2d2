"""Putting a run's jobs in the queue, each exactly once."""

import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from firnfleet.ensemble.errors import RunError
from firnfleet.jobs.cluster.record import BY_HAND, MERGE, WORKER, Entry
from firnfleet.jobs.cluster.slurm import SlurmError, Unanswered, whole_job
from firnfleet.jobs.cluster.submit.sbatch import Batch, Request

_one_at_a_time = threading.Lock()  # so that a job that has newly come under our name is this one


class MergeRefused(SlurmError):
    """SLURM took the job that computes, but not the merge. Both are withdrawn."""


def submit_once(request: Request, batch: Batch, after: Entry | None = None) -> Entry:
    """Submit a job and record it. If sbatch's reply is lost, look for the job before a new try."""
    controller, record = request.controller, request.record
    listed = partial(_listed, request, batch.name)
    looks: list[list[str]] = []
    awaited = None if batch.kind == WORKER else after  # workers that nobody knows of just leave

    def settle() -> None:
        if awaited:
            record.expect_nothing(awaited.id)

    def arrived() -> str | None:
        looks.append(sorted(listed() - before, key=int))
        return next(iter(looks[-1]), None)

    with _one_at_a_time:
        before = listed()
        entry = Entry(
            "",
            batch.kind,
            batch.name,
            after.submission if after else "",
            record.next_order(),
            str(request.run.path),
            after.id if after else None,
            batch.tasks,
            controller.clusters,
        )
        if awaited:
            record.expect(entry, before)
        try:
            answer = controller.call(batch.command, batch.variables, settled=arrived)
        except KeyboardInterrupt:  # Ctrl-C, or a cancellation of the job that submits
            with suppress(SlurmError):
                withdraw(request, list(listed() - before))
                settle()
            raise
        # A site may print a banner before the id, or after it.
        ids = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?$", answer, re.MULTILINE)
        job, cluster = ids[-1] if ids else (arrived(), None)
        if not job:
            raise SlurmError(f"sbatch gave no job id: {answer}")
        entry = replace(
            entry,
            id=job,
            submission=entry.submission or job,
            clusters=entry.clusters and (cluster or entry.clusters),
        )
        record.add(entry)
        settle()
        if looks and not looks[-1]:  # the first try may have been served late, after that look
            with suppress(SlurmError):
                withdraw(request, [twin for twin in listed() - before if int(twin) < int(job)])
    return entry


def claim_orphans(request: Request, work: Entry) -> None:
    """Record the jobs after `work` that its merge queued in the instant before it was killed.

    One that has started has noted itself as submitted by hand, and SLURM may have forgotten it.
    """
    record = request.record
    for after in filter(None, [work, successor(record.entries(), work, work.kind)]):
        if not (note := record.expected(after.id)):
            continue
        entry, others = note
        new = _listed(request, entry.name)
        entries = record.entries()
        new |= {e.id for e in entries if e.name == entry.name and e.order >= entry.order}
        new -= others | {e.id for e in entries if e.submission != BY_HAND}
        if new and not successor(entries, after, entry.kind):
            record.add(replace(entry, id=min(new, key=int)))
        record.expect_nothing(after.id)


def _listed(request: Request, name: str) -> set[str]:
    return {whole_job(job.id) for job in request.controller.jobs([name])}


def submit_round(
    request: Request, shares: Sequence[int], after: Entry | None = None
) -> list[tuple[Batch, str]]:
    """Submit the job that computes some shares, and the merge that follows it: both or neither.

    A merge that is started again finds in the record what it has submitted already.
    """
    entries = request.record.entries() if after else []
    batch = request.work(shares)
    work = (after and successor(entries, after, request.mode)) or submit_once(request, batch, after)
    if not request.followed:
        return [(batch, work.id)]
    follower = request.merge(work.id, work.clusters)
    try:
        merge = successor(entries, work, MERGE) or submit_once(request, follower, work)
    except Unanswered:
        raise  # nor would it hear a cancellation
    except BaseException as error:
        with suppress(RunError):
            withdraw(request, [work.id])
        if isinstance(error, SlurmError):
            raise MergeRefused(str(error)) from None
        raise
    return [(batch, work.id), (follower, merge.id)]


def successor(entries: Sequence[Entry], job: Entry, kind: str) -> Entry | None:
    """Return the job of a kind that was submitted to follow another."""
    return next((entry for entry in entries if (entry.after, entry.kind) == (job.id, kind)), None)


def withdraw(request: Request, jobs: Sequence[str]) -> None:
    """Cancel jobs that should not have been submitted, and leave no word of them."""
    request.controller.cancel(jobs)
    for job in jobs:
        request.record.forget(job)


def dismiss_workers(request: Request, driver: str) -> None:
    """Clear away the key and the jobs of workers that a Dask driver leaves if it is killed."""
    with suppress(OSError):
        request.key_file(driver).unlink()
    ours = {e.id for e in request.record.entries() if (e.after, e.kind) == (driver, WORKER)}
    if ours:
        with suppress(SlurmError):  # they would find no scheduler, and leave
            listed = request.controller.jobs([request.record.worker_name])
            request.controller.cancel([j.id for j in listed if j.id in ours and not j.ended])
