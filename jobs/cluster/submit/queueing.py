"""Submitting each of a run's jobs exactly once, even if a reply of sbatch is lost."""

import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from firnfleet.ensemble.errors import RunError
from firnfleet.jobs.cluster.record import BY_HAND, MERGE, WORKER, Entry
from firnfleet.jobs.cluster.slurm import SlurmError, Unanswered, whole_job
from firnfleet.jobs.cluster.submit.batches import Batch
from firnfleet.jobs.cluster.submit.sbatch import Request

_one_at_a_time = threading.Lock()  # so that a new job with our name is the one just submitted


class MergeRefused(SlurmError):
    """SLURM took the job that computes, but not the merge. Both are withdrawn."""


def submit_once(request: Request, batch: Batch, after: Entry | None = None) -> Entry:
    """Submit a job and record it. If sbatch's reply is lost, look for the job before a new try."""
    controller, record = request.controller, request.record
    listed = partial(_listed, request, batch.name)
    previous = None if batch.kind == WORKER else after  # unrecorded workers leave by themselves
    found_none = False

    def new_job() -> str | None:
        nonlocal found_none
        job = min(listed() - before, key=int, default=None)
        found_none = job is None
        return job

    with _one_at_a_time:
        before = listed()
        entry = Entry(
            id="",
            kind=batch.kind,
            name=batch.name,
            submission=after.submission if after else "",
            order=record.next_order(),
            run=str(request.run.path),
            after=after.id if after else None,
            tasks=batch.tasks,
            clusters=controller.clusters,
        )
        if previous:
            record.note_pending(entry, before)
        try:
            answer = controller.call(batch.command, batch.variables, already_done=new_job)
        except KeyboardInterrupt:  # Ctrl-C, or a cancellation of the job that submits
            with suppress(SlurmError):
                withdraw(request, list(listed() - before))
                if previous:
                    record.clear_pending(previous.id)
            raise
        # A site may print a banner before the id, or after it.
        ids = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?$", answer, re.MULTILINE)
        job, cluster = ids[-1] if ids else (new_job(), None)
        if not job:
            raise SlurmError(f"sbatch gave no job id: {answer}")
        entry = replace(
            entry,
            id=job,
            submission=entry.submission or job,
            clusters=entry.clusters and (cluster or entry.clusters),
        )
        record.add(entry)
        if previous:
            record.clear_pending(previous.id)
        if found_none:  # an unanswered try may have been served late, after the search for it
            with suppress(SlurmError):
                withdraw(request, [twin for twin in listed() - before if int(twin) < int(job)])
    return entry


def claim_orphans(request: Request, work: Entry) -> None:
    """Record any job that a merge job submitted just before it was killed.

    If that job has started, it has recorded itself as submitted by hand, and SLURM may have
    forgotten it since. So both the queue and the record are searched.
    """
    record = request.record
    for after in filter(None, [work, successor(record.entries(), work, work.kind)]):
        if not (note := record.pending(after.id)):
            continue
        entry, others = note
        new = _listed(request, entry.name)
        entries = record.entries()
        new |= {e.id for e in entries if e.name == entry.name and e.order >= entry.order}
        new -= others | {e.id for e in entries if e.submission != BY_HAND}
        if new and not successor(entries, after, entry.kind):
            record.add(replace(entry, id=min(new, key=int)))
        record.clear_pending(after.id)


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
    if not request.has_merge_job:
        return [(batch, work.id)]
    merge_batch = request.merge(work.id, work.clusters)
    try:
        merge = successor(entries, work, MERGE) or submit_once(request, merge_batch, work)
    except Unanswered:
        raise  # nor would it hear a cancellation
    except BaseException as error:
        with suppress(RunError):
            withdraw(request, [work.id])
        if isinstance(error, SlurmError):
            raise MergeRefused(str(error)) from None
        raise
    return [(batch, work.id), (merge_batch, merge.id)]


def successor(entries: Sequence[Entry], job: Entry, kind: str) -> Entry | None:
    """Return the job of a kind that was submitted to follow another."""
    return next((entry for entry in entries if (entry.after, entry.kind) == (job.id, kind)), None)


def withdraw(request: Request, jobs: Sequence[str]) -> None:
    """Cancel jobs that should not have been submitted, and remove them from the record."""
    request.controller.cancel(jobs)
    for job in jobs:
        request.record.forget(job)


def cancel_workers(request: Request, driver: str) -> None:
    """Remove the key file and cancel the workers that a killed Dask driver has left behind."""
    with suppress(OSError):
        request.key_file(driver).unlink()
    ours = {e.id for e in request.record.entries() if (e.after, e.kind) == (driver, WORKER)}
    if ours:
        with suppress(SlurmError):  # they would find no scheduler, and leave
            listed = request.controller.jobs([request.record.worker_name])
            request.controller.cancel([j.id for j in listed if j.id in ours and not j.ended])
