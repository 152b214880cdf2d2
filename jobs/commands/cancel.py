"""`firnfleet cancel`."""

import time
from pathlib import Path

from firnfleet.ensemble.errors import RunError
from firnfleet.jobs.cluster.record import CANCELLED, JobRecord
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, whole_job
from firnfleet.jobs.cluster.states import UNKNOWN, job_states
from firnfleet.jobs.runs.heartbeat import is_alive
from firnfleet.jobs.runs.sites.directory import open_run
from firnfleet.jobs.terminal.messages import log

_TIMEOUT, _LONGEST_WAIT, _POLL = 30.0, 90.0, 1.0  # seconds


def cancel(run: str | Path) -> list[str]:
    """Cancel a run's SLURM jobs, wait while they commit what they have, and return their ids.

    Nothing that is cancelled is submitted again, until the next `submit`.
    """
    directory = open_run(run)
    record, cancelled = JobRecord(directory.path), set[str]()
    deadline = time.monotonic() + _LONGEST_WAIT
    while record.folder.is_dir():  # repeat, since a merge job may be submitting others just now
        entries = record.entries()
        jobs, failure = job_states(record, entries, _TIMEOUT)
        left = {whole_job(job.id) for job in jobs if job.live or job.state == UNKNOWN}
        try:
            for job in left - cancelled:
                record.stop(job, CANCELLED)
        except RunError as error:  # a full disk is a good reason to cancel
            log.warning("%s", error)
        try:
            if failure and (left or not entries):
                raise failure
            clusters = entries[-1].clusters if entries else None
            Controller(clusters, _TIMEOUT).cancel(left - cancelled)
        except SlurmError as error:
            raise RunError(
                f"SLURM did not take the cancellation: {error}\nThe run's jobs will start no "
                "further work, but those that are running go on. Try again."
            ) from None
        cancelled |= left
        if not left or time.monotonic() > deadline:
            break
        time.sleep(_POLL)
    if is_alive(directory):
        log.warning("A `firnfleet run` is at work here too. Stop it with Ctrl-C, or SIGTERM.")
    return sorted(cancelled, key=int)
