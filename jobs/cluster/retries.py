"""The rules for requeueing and retrying work, shared by the supervisor and the merge job."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from firnfleet.ensemble.errors import InputError

DONE, FAILED = "done", "failed"
LIMIT = "limit"  # it stopped cleanly before the time limit
ENDED = "ended"  # by SLURM, which pre-empted or cancelled it

WORKERS = "FIRNFLEET_WORKERS"
"""The environment variable that tells a job its number of workers."""

_MAX_REQUEUES, _MAX_RETRIES = 20, 3


@dataclass
class Attempt:
    """One start of a job's command. It has no `ending` while it runs, or if the job was killed.

    `terminated` says that SLURM's SIGTERM came, and `requeued` that the job went back into the
    queue. What the attempt wrote is in `log`, from the byte `log_start` on.
    """

    ending: str | None = None
    progressed: bool = False
    terminated: bool = False
    requeued: bool = False
    remark: str = ""
    log: str | None = None
    log_start: int = 0


def environment_int(variable: str, default: int) -> int:
    """Read a whole number from an environment variable."""
    text = os.environ.get(variable) or str(default)
    if not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, not '{text}'.")
    return int(text)


@dataclass(frozen=True)
class Caps:
    """How often the same work may go back into the queue at its time limit, and after a failure."""

    requeues: int
    retries: int

    @classmethod
    def from_environment(cls) -> "Caps":
        return cls(
            environment_int("FIRNFLEET_MAX_REQUEUES", _MAX_REQUEUES),
            environment_int("FIRNFLEET_MAX_RETRIES", _MAX_RETRIES),
        )

    def reason_to_give_up(self, history: Sequence[Attempt], rounds: int = 1) -> str | None:
        """Return the reason not to try work with this history again, or None if it may be.

        Chains with `until` may need several `rounds`. The limits apply to each round separately.
        """
        done = [place for place, attempt in enumerate(history) if attempt.ending == DONE]
        if len(done) >= rounds + self.retries:
            return "it ends well, yet its parts stay missing or damaged. Check the file system."
        attempts = history[done[-1] + 1 :] if done else history
        stops = sum(attempt.ending in (LIMIT, ENDED) for attempt in attempts)
        if (failures := len(attempts) - stops) > self.retries:
            return f"it failed or was killed {failures} time(s), and max_retries is {self.retries}."
        if stops > self.requeues:
            return f"it has had its {self.requeues} requeue(s)."
        if stops > 1 and attempts[-1].ending == LIMIT and not attempts[-1].progressed:
            return (
                "it made no progress after a requeue. One member, one draw or the merge needs "
                "longer than the time limit: raise --time, or merge_time."
            )
        return None
