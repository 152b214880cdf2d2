"""The SLURM job that runs after the workers: it merges, or resubmits what is missing."""

import os
import shutil
import time
from collections.abc import Collection
from contextlib import suppress

from firnfleet.ensemble.errors import InputError, Stopped
from firnfleet.ensemble.execution.backends.choice import choose_backend
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.execution.usage import peak_memory
from firnfleet.ensemble.merging.executors import Threads
from firnfleet.ensemble.storage.parts import MEMBERS, Part, gaps, overlapping
from firnfleet.ensemble.storage.rounds import current_round
from firnfleet.ensemble.storage.store import DamagedPart
from firnfleet.jobs.cluster import retries
from firnfleet.jobs.cluster.record import CANCELLED, MODES, Entry
from firnfleet.jobs.cluster.retries import Caps
from firnfleet.jobs.cluster.slurm import SlurmError, Unanswered, this_job, whole_job
from firnfleet.jobs.cluster.states import JobState, job_states
from firnfleet.jobs.cluster.submit.fitting import Cluster, fit_request
from firnfleet.jobs.cluster.submit.queueing import (
    cancel_workers,
    claim_orphans,
    submit_round,
    successor,
)
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.selection import Known, read_records
from firnfleet.jobs.runs.sites.computing import carry_out
from firnfleet.jobs.runs.sites.directory import SiteRuns
from firnfleet.jobs.runs.sites.progress import is_over, site_progress
from firnfleet.jobs.runs.stored_result import whole_result
from firnfleet.jobs.terminal.messages import log

_POLL = 10.0  # seconds
_SUBMIT_AGAIN = "Submit it again to resume it."


class _GiveUp(Exception):
    """The run cannot be continued. The message says why."""


def merge_or_resubmit(request: Request, after: str | None, stop: Stop) -> None:
    """Merge the run, or have the rest computed. `after` is the job that computed, if known."""
    work = request.record.entry(after) if after else None
    with stop.at_once():
        try:
            if work:
                claim_orphans(request, work)
                cancel_workers(request, work.id)
                shutil.rmtree(request.run.offers(work.id), ignore_errors=True)
            try:
                unfinished = _merge_if_finished(request, work, verify=False)
            except DamagedPart:
                unfinished = _merge_if_finished(request, work, verify=True)
            if not unfinished:
                return None
            if after and not work:
                raise _GiveUp(f"Job {after} was withdrawn, or its record is lost.")
            if work:
                shares = _shares_to_submit(request, work, unfinished)
            else:
                shares = _shares_to_submit_by_hand(request, unfinished)
            if not shares or _submit(request, work, shares):
                return None
        except _GiveUp as reason:
            if not whole_result(request.run.result):
                with suppress(InputError):  # there is nothing to merge
                    _merge(request)
            if "SLURM_JOB_ID" in os.environ:
                request.record.stop(this_job(), str(reason))
            raise Stopped(f"The run is unfinished. {reason}") from None
    cpus = int(os.environ.get("SLURM_CPUS_PER_TASK", "1"))
    with choose_backend(None, cpus, None, alone=True) as fleet:
        assert fleet
        carry_out(request.run, fleet, stop, retry_failed=request.retry_failed, merge=False)
    with stop.at_once():
        return _merge(request)


def _merge_if_finished(request: Request, work: Entry | None, *, verify: bool) -> list[int]:
    """Merge a finished run, or return the shares that have work left.

    Without `verify`, only the records of the parts are read first. A part whose data are damaged
    then raises `DamagedPart` during the merge.
    """
    if isinstance(run := request.run, SiteRuns):
        if not (unfinished := _shares_with_sites_left(request, run, work)):
            _merge(request)
        return unfinished
    records, damage = read_records(run.store, run.store.parts(), Threads(), verify)
    for reason in damage.values():
        log.warning("%s", reason)
    known = Known(records, run.monitor() if run.lengths else None)
    if not (unfinished := _unfinished_shares(request, run, work, known)):
        _merge(request, known if not verify else None)
    return unfinished


def _shares_with_sites_left(request: Request, run: SiteRuns, work: Entry | None) -> list[int]:
    """Return the shares, from 1, with a site that has neither finished nor failed."""

    def has_work_left(share: int) -> bool:
        sites = run.sites_of(Share(share - 1, request.shares)).values()
        found = (site_progress(s, s.store.read_records(verify=True)[0]) for s in sites)
        return _has_yet_to_retry(request, work, share) or not all(map(is_over, found))

    return list(filter(has_work_left, range(1, request.shares + 1)))


def _has_yet_to_retry(request: Request, work: Entry | None, share: int) -> bool:
    """Say whether a share still owes `--retry-failed`, which the parts do not show."""
    if not (work and request.retry_failed):
        return False
    return all(each.ending != retries.DONE for each in request.record.history(work, share))


def _unfinished_shares(
    request: Request, run: RunDirectory, work: Entry | None, known: Known
) -> list[int]:
    """Return the shares, from 1, that have work left."""
    count, monitor = request.shares, known.monitor
    members, latest = range(run.size), current_round(run.store, known.records)
    if run.budget:
        if not (latest.is_last or latest.missing(known.records)):
            return list(range(1, count + 1))
        members = latest.to_share(known.records)
    if run.lengths and monitor:
        monitor.catch_up(known.records)
        drawn = run.lengths.drawn(known.records)
    else:
        meets_a_gap = overlapping(gaps(known.records, Part(MEMBERS, 0, members.stop)))

    def has_work_left(share: int) -> bool:
        if monitor:
            chains = run.share_of(Share(share - 1, count))
            return any(not monitor.final or drawn[chain] < monitor.final for chain in chains)
        ours = Share(share - 1, count).among(members)
        if _has_yet_to_retry(request, work, share):
            return True
        return bool(ours) and meets_a_gap(Part(MEMBERS, ours.start, ours.stop))

    return list(filter(has_work_left, range(1, count + 1)))


def _shares_to_submit(request: Request, work: Entry, unfinished: list[int]) -> list[int]:
    """Return the shares to submit, or none if a later `submit` has taken over the run."""
    record, rounds = request.record, request.run.rounds
    entries = record.entries()
    if submitted := successor(entries, work, work.kind):  # by an earlier attempt of this job
        return list(submitted.tasks) or unfinished
    if [entry for entry in entries if entry.kind in MODES][-1].submission != work.submission:
        log.info("The run has been submitted again since, and is left to those jobs.")
        return []
    if reason := record.stop_reason(work.id):
        raise _GiveUp(reason)
    if cancelled := [job.id for job in _final_states(request, work) if job.state == "CANCELLED"]:
        raise _GiveUp(f"Job {cancelled[0]} was cancelled.")

    caps, in_rounds = Caps.from_environment(), rounds > 1
    histories = {share: record.history(work, share) for share in unfinished}
    reasons = {share: caps.reason_to_give_up(histories[share], rounds) for share in unfinished}
    blocked = [share for share in unfinished if reasons[share]]
    if blocked and (in_rounds or blocked == unfinished):
        what = f"Share {blocked[0]}" if work.kind == "array" else f"Job {work.id}"
        raise _GiveUp(f"{what} is not tried again: {reasons[blocked[0]]}")
    shares = [share for share in unfinished if share not in blocked]
    behind = [s for s in shares if not histories[s] or histories[s][-1].ending != retries.DONE]
    return behind if in_rounds and behind else shares


def _final_states(request: Request, work: Entry) -> Collection[JobState]:
    """Wait until SLURM has finished ending the job, and return the state of each of its tasks."""
    while True:
        jobs, failure = job_states(request.record, [work], request.timeout, all_ended=True)
        if isinstance(failure, Unanswered):
            raise failure
        jobs = [job for job in jobs if whole_job(job.id) == work.id]
        if not any(job.live for job in jobs):
            return jobs
        time.sleep(_POLL)


def _shares_to_submit_by_hand(request: Request, unfinished: list[int]) -> list[int]:
    """Return the shares to submit after an array that was submitted by hand.

    Its tasks that never started are not on record, and may have been cancelled. So the run goes on
    only if it has completed a round.
    """
    if isinstance(request.run, SiteRuns):  # which has no rounds
        raise _GiveUp(_SUBMIT_AGAIN)
    run, record, parts = request.run, request.record, request.run.store.parts()
    arrays = [entry for entry in record.entries() if entry.kind == "array"][-1:]
    tasks = [job for job in record.started() if arrays and whole_job(job) == arrays[0].id]
    ended_well = all(record.attempts(job)[-1].ending == retries.DONE for job in tasks)
    if run.budget and ended_well and not current_round(run.store, parts).missing(parts):
        return unfinished
    if run.lengths and run.lengths.until and ended_well:
        drawn = run.lengths.drawn(parts)
        if min(drawn) > 0 and min(drawn) in run.lengths.boundaries():
            return unfinished
    raise _GiveUp(_SUBMIT_AGAIN)


def _submit(request: Request, work: Entry | None, shares: list[int]) -> bool:
    """Submit a further round, and say whether SLURM took it."""
    record = request.record
    try:
        if not request.site.submit_from_nodes:
            raise SlurmError("The site file has submit_from_nodes = false.")
        if not work:
            request = fit_request(request, Cluster.read(request.controller))
            request.prepare()
        jobs = [job for _, job in submit_round(request, shares, work)]
    except Unanswered:
        raise
    except SlurmError as error:
        if (needs := request.run.resources).cores > 1 or needs.gpus or needs.memory:
            raise _GiveUp(f"Submit it again, since this job cannot: {error}") from None
        log.warning("This job computes the rest itself, because it cannot submit others: %s", error)
        return False
    log.info("Submitted a further round: the %s job %s and the merge %s.", request.mode, *jobs)
    if "SLURM_JOB_ID" in os.environ and record.stop_reason(this_job()):  # `cancel` came meanwhile
        for job in jobs:
            record.stop(job, CANCELLED)
        request.controller.cancel(jobs)
    return True


def _merge(request: Request, known: Known | None = None) -> None:
    """Merge the parts. With `known`, the records of a finished run, a damaged part raises."""
    from firnfleet.jobs.runs.assembly import Merge
    from firnfleet.jobs.runs.merging import merge_in_place
    from firnfleet.jobs.runs.sites.merging import merge_sites
    from firnfleet.jobs.terminal.screen import print_summary

    began = time.monotonic()
    how = Merge(known=known, mends=True) if known else Merge()
    if isinstance(request.run, SiteRuns):
        print_summary(merge_sites(request.run, how, report=request.report, anew=False))
    else:
        print_summary(merge_in_place(request.run, how, report=request.report))
    request.run.tidy()
    seconds, memory = time.monotonic() - began, peak_memory() / 2**20
    log.info("The merge took %.0f s and %.0f MiB, on %d CPU(s).", seconds, memory, Threads().size)
