"""The supervisor of a job's command: it restarts it on failure, and requeues at the limit."""

import ctypes
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from firnfleet.ensemble.errors import InputError, Stopped
from firnfleet.ensemble.execution.deadlines import DEADLINE
from firnfleet.ensemble.execution.driver import GRACE_VARIABLE
from firnfleet.ensemble.execution.stopping import STOP_FILE, Stop
from firnfleet.ensemble.model.resources import ONE_CORE
from firnfleet.jobs.cluster import retries
from firnfleet.jobs.cluster.batch.clock import JobClock
from firnfleet.jobs.cluster.batch.job_log import JobLog
from firnfleet.jobs.cluster.batch.ranks import for_ranks, mpi_launcher
from firnfleet.jobs.cluster.record import MERGE
from firnfleet.jobs.cluster.retries import Attempt, Caps
from firnfleet.jobs.cluster.slurm import Controller, SlurmError
from firnfleet.jobs.runs.computing import SUPERVISED
from firnfleet.jobs.terminal.exit_status import STOPPED
from firnfleet.jobs.terminal.messages import log

_SET_PARENT_DEATH_SIGNAL = 1
_POLL = 0.2  # seconds
_SHORT_TIMEOUT = 5.0  # seconds for a call to SLURM once it is ending the job


def supervise(command: Sequence[str], *, mpi: bool) -> int:
    """Run a command that checkpoints on SIGUSR1, and return its exit status.

    On a signal, or near the time limit, stop the command, requeue the job and raise `Stopped`.
    After a failure, start it once more. The node may be at fault, so further tries are left to the
    merge job. The merge job itself has no successor, and uses up all its tries here.
    """
    caps, job_log, stop = Caps.from_environment(), JobLog(command, mpi=mpi), Stop()
    command = job_log.command
    if mpi:
        command = [*mpi_launcher(), *command]
    elif command[0] == os.environ.get("FIRNFLEET_PYTHON"):  # we are inside any container already
        command = [sys.executable, *command[1:]]
    with stop.listening():
        clock, tries = JobClock(), 0
        stop.is_premature = lambda: clock.is_near() and _keeps_time(job_log)
        while not (reason := job_log.stop_reason()):
            attempt = job_log.begin()
            status = _run(command, stop, clock, job_log)
            tries += 1
            _set_ending(attempt, status, stop, clock.due() or _is_postponed(status, stop, job_log))
            job_log.end()
            if status == 0:
                return 0
            if reason := job_log.stop_reason():
                break
            if attempt.ending != retries.FAILED:
                raise Stopped(_requeue(job_log, attempt, caps, stop, clock))
            assert status is not None
            if reason := caps.reason_to_give_up(job_log.history()):
                log.info("Job %s is not tried again: %s", job_log.job, reason)
            if reason or (tries > 1 and job_log.kind != MERGE):
                return status if status > 0 else 128 - status
            log.info("Starting again, because %s.", attempt.remark)
    raise Stopped(reason)


def _run(command: Sequence[str], stop: Stop, clock: JobClock, job_log: JobLog) -> int | None:
    """Return the command's status, or None if it does not stop in time."""
    variables = {
        "SLURM_KILL_BAD_EXIT": "1",  # or the other ranks would wait for one that was killed
        **os.environ,
        "SLURM_EXPORT_ENV": "ALL",  # after --export=NONE, srun would give the ranks no variables
        SUPERVISED: "1",
        GRACE_VARIABLE: str(clock.grace),
        DEADLINE: str(clock.deadline),
    }
    stop_file = None
    if job_log.kind == "mpi":
        run = job_log.run()
        variables = for_ranks(variables, run.resources if run else ONE_CORE)
        if "--out" in command:  # a launcher that is a script would die of the signal
            out = Path(command[command.index("--out") + 1]).absolute()
            variables[STOP_FILE] = str(stop_file := out / f".stop-{secrets.token_hex(6)}")
    try:
        process = subprocess.Popen(command, env=variables, preexec_fn=_stop_with_parent)
    except OSError as error:
        raise InputError(f"Cannot start {command[0]}: {error.strerror}.") from None
    while process.poll() is None and not (stop.reason or clock.due()):
        time.sleep(_POLL)
        job_log.update(terminated=stop.terminated)
    if process.returncode is None:
        log.info("Checkpointing, because of %s.", stop.reason or "the time limit")
        if not (stop_file and _touched(stop_file)):
            process.send_signal(signal.SIGUSR1)
        # Should the command not stop in time, the last of the margin is still enough to requeue.
        deadline = time.monotonic() + 0.75 * clock.margin
        while process.poll() is None and time.monotonic() < deadline:
            time.sleep(_POLL)
            job_log.update(terminated=stop.terminated)
        if stop_file:
            with suppress(OSError):
                stop_file.unlink()
    return process.returncode


def _touched(file: Path) -> bool:
    with suppress(OSError):
        file.touch()
        return True
    return False


def _keeps_time(job_log: JobLog) -> bool:
    return bool((run := job_log.run()) and run.keeps_time())


def _is_postponed(status: int | None, stop: Stop, job_log: JobLog) -> bool:
    """Say whether the command stopped by itself, since its members had no use for the time left."""
    return status == STOPPED and not stop.reason and bool((run := job_log.run()) and run.restarts)


def _stop_with_parent() -> None:
    """Have Linux send SIGTERM if the supervisor is killed. SLURM may lose track of an orphan."""
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


def _set_ending(attempt: Attempt, status: int | None, stop: Stop, out_of_time: bool) -> None:
    attempt.terminated = stop.terminated
    if status == 0:
        attempt.ending = retries.DONE
    elif stop.reason == "SIGUSR1" or out_of_time:
        attempt.ending = retries.LIMIT
    elif stop.reason or status == STOPPED:
        attempt.ending = retries.ENDED
    else:
        assert status is not None
        attempt.ending = retries.FAILED
        attempt.remark = f"it exited with status {status}"
        if status < 0:
            hint = ", perhaps for lack of memory" if status == -signal.SIGKILL else ""
            attempt.remark = f"it was killed by signal {-status}{hint}"


def _requeue(job_log: JobLog, attempt: Attempt, caps: Caps, stop: Stop, clock: JobClock) -> str:
    """Requeue this job if it may be, and say what became of it."""
    job, controller = job_log.job, Controller(timeout=clock.margin)

    def is_running() -> bool:
        asked = Controller(timeout=_SHORT_TIMEOUT) if stop.terminated else controller
        return asked.field(job, "JobState") == "RUNNING"

    def note(remark: str, *, requeued: bool = False) -> str:
        attempt.remark, attempt.requeued, attempt.terminated = remark, requeued, stop.terminated
        job_log.save()
        return f"Job {job} {'is back in the queue' if requeued else 'stays stopped'}: {remark}"

    try:
        if not is_running():
            with suppress(SlurmError, ValueError):
                restarts = Controller(timeout=_SHORT_TIMEOUT).field(job, "Restarts")
                if int(restarts) > job_log.restarts:
                    return note("SLURM has requeued it.", requeued=True)
            return note("SLURM is ending it. What is finished is safe.")
        if reason := caps.reason_to_give_up(job_log.history()):
            return note(reason)
        log.info("Requeueing job %s (%d of at most %d).", job, job_log.restarts + 1, caps.requeues)
        message = note("it had stopped cleanly.", requeued=True)
        # Without Incomplete, this would revive the job if it were cancelled just now.
        command = ["scontrol", "requeue", "Incomplete", job]
        controller.call(command, already_done=lambda: None if is_running() else "")
    except SlurmError as error:
        return note(f"it could not be requeued ({error}).")
    return message
