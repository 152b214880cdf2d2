"""Calls to SLURM's commands, with retries. No shell is used, so a user's text is never run."""

import os
import random
import re
import signal
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from firnfleet.ensemble.errors import RunError
from firnfleet.jobs.terminal.messages import log

ENDED = {
    *("COMPLETED", "CANCELLED", "FAILED", "OUT_OF_MEMORY", "TIMEOUT", "PREEMPTED"),
    *("BOOT_FAIL", "DEADLINE", "NODE_FAIL"),
}

_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")
_NO_ANSWER = re.compile(
    r"timed out|unable to contact|temporarily (unavailable|unable)|try again|zero bytes|standby"
    r"|connection (refused|reset|failure)|connect failure|(send|receive) failure|broken pipe"
    r"|transport endpoint|unexpected (message|missing socket)|rate limit|protocol authentication",
    re.IGNORECASE,
)
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_CALL = 0.5, 30.0, 180.0  # seconds


class SlurmError(RunError):
    """One of SLURM's commands failed. The message is its own."""


class Unanswered(SlurmError):
    """The controller did not answer. It may have done what was asked all the same."""


@dataclass(frozen=True)
class QueuedJob:
    """A job, or one task of an array, as SLURM lists it."""

    id: str
    state: str
    reason: str
    name: str

    @property
    def ended(self) -> bool:
        return self.state in ENDED


@dataclass(frozen=True)
class Controller:
    """The SLURM controller of `clusters`, or the local one. `timeout` is seconds for all tries."""

    clusters: str | None = None
    timeout: float = 60.0

    def call(
        self,
        command: Sequence[str],
        variables: Mapping[str, str] | None = None,
        *,
        already_done: Callable[[], str | None] = lambda: None,
    ) -> str:
        """Run a command and return its output. While SLURM does not answer, wait and try again.

        A command that must not take effect twice needs `already_done`. It is called after each
        unanswered try, and returns the output to use if that try took effect, or else None.
        """
        if self.clusters and command[0] != "sbatch":  # which has it among its options
            command = [command[0], f"--clusters={self.clusters}", *command[1:]]
        deadline, pause = time.monotonic() + self.timeout, _FIRST_PAUSE
        while True:
            try:
                seconds = min(max(deadline - time.monotonic(), 1), _LONGEST_CALL)
                return _run(command, variables or {}, seconds)
            except Unanswered as error:
                if may_retry := time.monotonic() + pause < deadline:
                    log.info("%s is tried again: %s", command[0], str(error).splitlines()[-1])
                    time.sleep(pause * random.uniform(0.5, 1))  # a thousand tasks spread out
                    pause = min(2 * pause, _LONGEST_PAUSE)
                if (answer := already_done()) is not None:
                    return answer
                if not may_retry:
                    raise

    def jobs(self, names: Collection[str], user: int | None = None) -> list[QueuedJob]:
        """Return a user's jobs of these names. Those that ended are listed for a few minutes."""
        owner = os.getuid() if user is None else user
        wanted = ["--all", "--states=all", f"--user={owner}", f"--name={','.join(sorted(names))}"]
        return list(_parse(self.call(["squeue", "--noheader", "--format=%i|%T|%r|%j", *wanted])))

    def accounted(self, jobs: Collection[str]) -> list[QueuedJob]:
        """Return these jobs as `sacct` lists them, or nothing if the cluster keeps no accounts."""
        form = ["--allocations", "--noheader", "--parsable2", "--format=JobID,State,Reason,JobName"]
        try:
            return list(_parse(self.call(["sacct", *form, f"--jobs={','.join(sorted(jobs))}"])))
        except SlurmError:
            return []

    def field(self, job: str, name: str) -> str:
        """Return a field of `scontrol show job`, such as JobState, or "" if there is none."""
        found = re.search(rf"\s{name}=(\S*)", self.call(["scontrol", "show", "job", job]))
        return found[1] if found else ""

    def cancel(self, jobs: Collection[str]) -> None:
        """Cancel jobs. Some may have ended already, of which scancel may complain."""
        try:
            if jobs:
                self.call(["scancel", *sorted(jobs)])
        except SlurmError as error:
            if not re.search(r"Invalid job id|already compl", str(error)):
                raise


def this_job() -> str:
    """Return the id of the job that this process is in. In an array, it names one task alone."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ)
    if "SLURM_JOB_ID" not in os.environ:
        raise RunError("This is not a SLURM job. Start the script with sbatch.")
    return os.environ["SLURM_JOB_ID"]


def whole_job(job: str) -> str:
    """Return the id of the array that a task belongs to, or else the job's own."""
    return job.partition("_")[0]


def _parse(listing: str) -> Iterator[QueuedJob]:
    """Read lines of id, state, reason and name. An id such as `7_[1,3-9:2%4]` is several tasks."""
    line = r"^(\d+)(?:_\[?([\d,:-]+)[^|]*)?\|(\w+)[^|]*\|([^|]*)\|(.*)$"
    for job, tasks, *rest in re.findall(line, listing, re.MULTILINE):
        if not tasks:
            yield QueuedJob(job, *rest)
        for first, last, step in re.findall(r"(\d+)(?:-(\d+)(?::(\d+))?)?", tasks):
            for task in range(int(first), int(last or first) + 1, int(step or 1)):
                yield QueuedJob(f"{job}_{task}", *rest)


def _run(command: Sequence[str], variables: Mapping[str, str], seconds: float) -> str:
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env={**_environment(), **variables},
            process_group=0,
        )
    except OSError as error:
        raise SlurmError(f"Cannot run {command[0]}: {error.strerror}.") from None
    with process:
        try:
            output, messages = (text.strip() for text in process.communicate(timeout=seconds))
        except subprocess.TimeoutExpired:
            raise Unanswered(f"{command[0]} gave no answer in {seconds:.0f} s.") from None
        finally:
            if process.returncode is None:  # a site's wrapper must not leave the real one running
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        unanswered = process.returncode < 0 or _NO_ANSWER.search(messages)
        kind = Unanswered if unanswered else SlurmError
        raise kind(messages or f"{command[0]} ended with {process.returncode}.")
    if "--test-only" in command:
        return messages
    if messages and command[0] == "sbatch":
        log.warning("%s", messages)
    return output


def _environment() -> dict[str, str]:
    """Return the environment for SLURM's commands, without the user's filters for listings.

    The variables of the current job go too, or a new job would inherit its CPUs and memory.
    """
    filters = ("SQUEUE_", "SINFO_", "SACCT_", "SCANCEL_")
    unwanted = (*filters, *(["SLURM_"] if "SLURM_JOB_ID" in os.environ else []))
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(unwanted) or name.startswith(_SITE_VARIABLES)
    }
    return kept | {"SLURM_BITSTR_LEN": "0"}  # or a long list of tasks is cut short
