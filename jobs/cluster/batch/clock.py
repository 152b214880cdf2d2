"""The time left to the current SLURM job."""

import math
import time

from firnfleet.jobs.cluster.limits import margin, slurm_seconds
from firnfleet.jobs.cluster.retries import environment_int
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, this_job
from firnfleet.jobs.terminal.messages import log

_UNLIMITED = 10**9  # seconds
_EARLIEST = 65  # seconds by which SLURM's warning may come too soon
_TIMEOUT, _LAST_TIMEOUT = 20.0, 2.0  # seconds


class JobClock:
    """Tells when the work must stop, which is `margin` seconds before the time limit.

    `grace` is the seconds that tasks may take to commit if the site sets `warning_time`, or else 0.
    """

    def __init__(self) -> None:
        warning = environment_int("FIRNFLEET_WARNING_TIME", 0)
        try:
            left = _seconds_left(_TIMEOUT)
        except SlurmError as error:
            log.warning(
                "The job's time limit is not known, so SLURM's signal must serve: %s", error
            )
            left = _UNLIMITED
        self.margin = warning if 0 < warning < left else margin(left)
        self.grace = self.margin // 2 if warning else 0
        self._deadline, self._due = time.monotonic() + left - self.margin, False

    @property
    def deadline(self) -> float:
        """When the work must stop, in seconds since 1970."""
        left = self._deadline - time.monotonic()
        return time.time() + left - _LAST_TIMEOUT if left < _UNLIMITED / 2 else math.inf

    def is_near(self) -> bool:
        """Say whether a SIGUSR1 may now be SLURM's warning of the same limit."""
        return self._deadline - time.monotonic() < _EARLIEST

    def due(self) -> bool:
        """Say whether to stop now. SLURM is asked again first: a suspension moves the limit."""
        if not self._due and time.monotonic() > self._deadline:
            try:
                spare = _seconds_left(_LAST_TIMEOUT) - self.margin
            except SlurmError:
                spare = 0
            self._deadline, self._due = time.monotonic() + spare, spare < _LAST_TIMEOUT
        return self._due


def _seconds_left(timeout: float) -> int:
    command = ["squeue", "--noheader", "--format=%L", f"--jobs={this_job()}"]
    left = Controller(timeout=timeout).call(command)
    if left == "UNLIMITED":
        return _UNLIMITED
    if (seconds := slurm_seconds(left)) is None:
        raise SlurmError(f"squeue gives the time left as '{left}'.")
    return seconds
