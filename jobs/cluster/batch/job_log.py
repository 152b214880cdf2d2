"""The log of attempts that a SLURM job keeps in its run's record of jobs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.storage.lasting_folders import contents_of, folder_of, members_in
from firnfleet.jobs.cluster import retries
from firnfleet.jobs.cluster.record import BY_HAND, MERGE, Entry, JobRecord
from firnfleet.jobs.cluster.retries import Attempt, environment_int
from firnfleet.jobs.cluster.slurm import this_job, whole_job
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.sites.directory import AnyRun, open_run
from firnfleet.jobs.terminal.messages import log


class JobLog:
    """Records each attempt of the current job at `command`. A failure to write is only a warning.

    The run directory and the share are read from the command, because users' copies of the scripts
    pass on nothing else. A job submitted by hand creates its run, so that may not exist at first.
    """

    def __init__(self, command: Sequence[str], *, mpi: bool) -> None:
        self.job, self.restarts = this_job(), environment_int("SLURM_RESTART_COUNT", 0)
        self.command = list(command)
        self.kind = "mpi" if mpi else next((w for w in command if w in (MERGE, "dask")), "job")
        self._record: JobRecord | None = None
        self._share = Share()
        self._attempts: list[Attempt] = []
        self._parts_before: set[object] = set()
        words = command[command.index("--out") + 1 :][:1] if "--out" in command else command[1:]
        self._possible_runs = [Path(word).absolute() for word in words if not word.startswith("-")]
        if "--part" in command and "SLURM_ARRAY_TASK_ID" in os.environ:
            self.kind = "array"
        self._find_run()
        if self.kind == "array":
            task, shares = environment_int("SLURM_ARRAY_TASK_ID", 1), self._count_shares()
            self.command[self.command.index("--part") + 1] = f"{task}/{shares}"
            self._share = Share(task - 1, shares)
        # A restart counts even if it left no note, as when it ended before Python had started.
        while len(self._attempts) < self.restarts:
            self._attempts.append(Attempt(retries.ENDED))

    def begin(self) -> Attempt:
        """Note that the command starts."""
        attempt = Attempt()
        with suppress(OSError):
            if (output := Path("/proc/self/fd/2").readlink()).is_file():
                attempt.log, attempt.log_start = str(output), output.stat().st_size
        self._attempts.append(attempt)
        self._parts_before = self._parts()
        self.save()
        return attempt

    def update(self, *, terminated: bool) -> None:
        """Save a SIGTERM at once, since SIGKILL follows it. Also save when the run appears."""
        if terminated != self._attempts[-1].terminated or self._find_run():
            self._attempts[-1].terminated = terminated
            self.save()

    def end(self) -> None:
        """Save the finished attempt, and whether it has got any further."""
        self._find_run()
        # A Dask driver may have waited for its workers all along, and judges their progress itself.
        new_parts = self._parts() - self._parts_before
        self._attempts[-1].progressed = self.kind == "dask" or bool(new_parts)
        self.save()

    def save(self) -> None:
        if self._record:
            with _warning_on_error():
                self._record.note_attempts(self.job, self._attempts)

    def history(self) -> list[Attempt]:
        """Return the attempts at this work, those of the jobs before this one included."""
        with _warning_on_error():
            if self._record and (entry := self._record.entry(self.job)) and entry.after:
                before = self._record.entry(entry.after)
                if before and before.kind == entry.kind:
                    return self._record.history(before, self._share.index + 1) + self._attempts
        return self._attempts

    def stop_reason(self) -> str | None:
        with _warning_on_error():
            return self._record.stop_reason(self.job) if self._record else None
        return None

    def run(self) -> AnyRun | None:
        """Return the run, if it exists and can be read."""
        with _warning_on_error():
            return open_run(self._record.run) if self._record else None
        return None

    def _find_run(self) -> bool:
        """Look for the run, and say whether it has just been found."""
        if self._record:
            return False
        for path in self._possible_runs:
            if os.path.exists(path / MANIFEST):  # noqa: PTH110 (a word may be too long for a path)
                self._record = record = JobRecord(path)
                with _warning_on_error():
                    self._attempts[:0] = record.attempts(self.job)
                    if not record.entry(self.job):
                        job, name = whole_job(self.job), os.environ.get("SLURM_JOB_NAME", "")
                        entry = Entry(job, self.kind, name, BY_HAND, record.next_order(), str(path))
                        record.add(entry, overwrite=False)
                return True
        return False

    def _count_shares(self) -> int:
        """Return the number of shares: as given, as in a whole array from 1, or as stored."""
        if given := environment_int("FIRNFLEET_SHARES", 0):
            return given
        highest = environment_int("SLURM_ARRAY_TASK_MAX", 1)
        if environment_int("SLURM_ARRAY_TASK_COUNT", highest) >= highest:
            return highest
        stored = self._record and open_run(self._record.run).shares()
        if not stored or stored < highest:
            raise InputError(
                "This array holds only some shares, and the run does not say of how many. Set "
                "FIRNFLEET_SHARES to their number, or give the whole array, from 1."
            )
        return stored

    def _parts(self) -> set[object]:
        """Return the parts of this share, with their times, and the files of members under way."""
        with _warning_on_error():
            if self._record:
                run = open_run(self._record.run)
                if isinstance(run, RunDirectory):
                    return _stored(run, self._share)
                sites = run.sites_of(self._share).values()
                merged = {(s.path, s.result.stat().st_mtime_ns) for s in sites if s.result.exists()}
                return {*merged, *((s.path, each) for s in sites for each in _stored(s, Share()))}
        return {object()}  # equal to no other set, so that an error counts as progress


def _stored(run: RunDirectory, share: Share) -> set[object]:
    parts = run.parts_of(share, run.store.parts())
    begun = filter(run.share_of(share).__contains__, members_in(run.restart_folders))
    found: set[object] = {contents_of(folder_of(run.restart_folders, n)) for n in begun}
    found |= {(p, (run.store.directory / p.name).stat().st_mtime_ns) for p in parts}
    return found - {frozenset()}


@contextmanager
def _warning_on_error() -> Iterator[None]:
    try:
        yield
    except (RunError, InputError, OSError) as error:
        log.warning("%s", error)
