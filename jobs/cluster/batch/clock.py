"""The time that is left to the job that this process is in."""

import time

from firnfleet.jobs.cluster.limits import margin, slurm_seconds
from firnfleet.jobs.cluster.retries import setting
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, this_job
from firnfleet.jobs.terminal.messages import log

_UNLIMITED = 10**9  # seconds
_PATIENCE, _LAST_PATIENCE = 20.0, 2.0  # seconds


class JobClock:
    """Says when the work must stop: `margin` seconds before the limit.

    `grace` is how many of those the tasks may take to commit, where the site asks for a long one.
    """

    def __init__(self) -> None:
        warning = setting("FIRNFLEET_WARNING_TIME", 0)
        try:
            left = _seconds_left(_PATIENCE)
        except SlurmError as error:
            log.warning(
                "The job's time limit is not known, so SLURM's signal must serve: %s", error
            )
            left = _UNLIMITED
        self.margin = warning if 0 < warning < left else margin(left)
        self.grace = self.margin // 2 if warning else 0
        self._deadline, self._due = time.monotonic() + left - self.margin, False

    def due(self) -> bool:
        """Say whether the time has come. SLURM is asked then: a suspension moves the limit."""
        if not self._due and time.monotonic() > self._deadline:
            try:
                spare = _seconds_left(_LAST_PATIENCE) - self.margin
            except SlurmError:
                spare = 0
            self._deadline, self._due = time.monotonic() + spare, spare < _LAST_PATIENCE
        return self._due


def _seconds_left(patience: float) -> int:
    command = ["squeue", "--noheader", "--format=%L", f"--jobs={this_job()}"]
    left = Controller(patience=patience).call(command)
    if left == "UNLIMITED":
        return _UNLIMITED
    if (seconds := slurm_seconds(left)) is None:
        raise SlurmError(f"squeue gives the time left as '{left}'.")
    return seconds
