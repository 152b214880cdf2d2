"""The record of a run's SLURM jobs in `slurm/jobs/`, which remains after SLURM forgets them.

Each file has one writer:

- `ID.json` describes a job, and is written by whoever submitted it.
- `ID.attempts` (`ID_TASK.attempts` in an array) is written by the job itself.
- `ID.stop` says why the job must not be tried again.
- `ID.next` describes the job that is being submitted to follow it, until that has an id.
"""

import hashlib
import json
import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.faults import list_names, read_file
from firnfleet.jobs.cluster.retries import Attempt
from firnfleet.jobs.cluster.slurm import whole_job

MODES = ("array", "mpi", "dask")
"""Each is also the kind of the job that computes in that mode."""
MERGE, WORKER = "merge", "dask-worker"
BY_HAND = "by hand"
CANCELLED = "It was cancelled."


@dataclass(frozen=True)
class Entry:
    """A submitted job. `kind` names its script, and `tasks` are the indices of an array.

    `submission` is the id of the first job of the same `firnfleet submit`, and `after` is the id of
    the job that this one follows. Entries are sorted by `order`, since nodes' clocks may differ.
    """

    id: str
    kind: str
    name: str
    submission: str
    order: int
    run: str
    after: str | None = None
    tasks: Sequence[int] = ()
    clusters: str | None = None
    user: int = field(default_factory=os.getuid)

    def job(self, share: int) -> str:
        """Return the id of the job, or the task, that computes a share."""
        return f"{self.id}_{share}" if self.kind == "array" else self.id

    @property
    def jobs(self) -> list[str]:
        return [self.job(task) for task in self.tasks] if self.kind == "array" else [self.id]


class JobRecord:
    """The jobs of the run directory at `run`."""

    def __init__(self, run: Path) -> None:
        self.run, self.folder = run, run / "slurm"
        self._files = self.folder / "jobs"

    @property
    def name(self) -> str:
        """The name of the run's jobs, by which they are found in the queue."""
        path = self.run.resolve()
        plain = re.sub(r"[^A-Za-z0-9_.]+", "-", path.name)[:24].strip("-")
        return f"firnfleet-{plain}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:6]}"

    @property
    def worker_name(self) -> str:
        """The name of the jobs that a Dask driver submits."""
        return f"{self.name}-worker"

    def next_order(self) -> int:
        return len(self._named(".json"))

    def add(self, entry: Entry, *, overwrite: bool = True) -> None:
        self._write(f"{entry.id}.json", asdict(entry), overwrite)

    def forget(self, job: str) -> None:
        (self._files / f"{job}.json").unlink(missing_ok=True)
        self.clear_pending(job)

    def note_pending(self, entry: Entry, others: Collection[str]) -> None:
        """Note a job that is about to be submitted. `others` are the ids that share its name."""
        self._write(f"{entry.after}.next", {"entry": asdict(entry), "others": sorted(others)})

    def pending(self, after: str) -> tuple[Entry, set[str]] | None:
        """Return what `note_pending` wrote about the job that is to follow this one."""
        note = self._read(f"{after}.next")
        return (Entry(**note["entry"]), set(note["others"])) if note else None

    def clear_pending(self, after: str) -> None:
        with suppress(OSError):
            (self._files / f"{after}.next").unlink()

    def entry(self, job: str) -> Entry | None:
        """Return a job's entry. A copy of a run ignores the entries of the original."""
        if not (fields := self._read(f"{whole_job(job)}.json")):
            return None
        with suppress(OSError):
            if not self.run.samefile(fields["run"]):
                return None
        return Entry(**fields)

    def entries(self) -> list[Entry]:
        """Return all entries, the latest last.

        Workers have their driver's submission, which may have been recorded after theirs.
        """
        found = list(filter(None, map(self.entry, self._named(".json"))))
        drivers = {entry.id: entry.submission for entry in found}
        for place, entry in enumerate(found):
            if entry.kind == WORKER and entry.after in drivers:
                found[place] = replace(entry, submission=drivers[entry.after])
        return sorted(found, key=lambda entry: (entry.order, int(entry.id)))

    def started(self) -> list[str]:
        """Return the ids of the jobs and tasks that have noted an attempt."""
        return self._named(".attempts")

    def attempts(self, job: str) -> list[Attempt]:
        return [Attempt(**fields) for fields in self._read(f"{job}.attempts") or ()]

    def note_attempts(self, job: str, attempts: Sequence[Attempt]) -> None:
        self._write(f"{job}.attempts", list(map(asdict, attempts)))

    def history(self, entry: Entry, share: int) -> list[Attempt]:
        """Return all attempts at a share, in this job and in those that it takes over from.

        A job that noted none died before Python started, which counts as one.
        """
        earlier: list[Attempt] = []
        each: Entry | None = entry
        while each and each.kind == entry.kind:
            if each.job(share) in each.jobs:
                earlier = (self.attempts(each.job(share)) or [Attempt()]) + earlier
            each = self.entry(each.after) if each.after else None
        return earlier

    def stop(self, job: str, reason: str) -> None:
        """Mark a job and all its tasks, so that they start no more work and are not resubmitted."""
        self._write(f"{whole_job(job)}.stop", reason, overwrite=False)

    def stop_reason(self, job: str) -> str | None:
        return self._read(f"{whole_job(job)}.stop")

    def _named(self, suffix: str) -> list[str]:
        names = list_names(self._files)
        return [
            name.removesuffix(suffix) for name in names if re.fullmatch(rf"[\d_]+{suffix}", name)
        ]

    def _read(self, name: str) -> Any:
        try:
            return json.loads(read_file(self._files / name) or "null")
        except ValueError:
            return None

    def _write(self, name: str, content: object, overwrite: bool = True) -> None:
        make_directory(self._files)
        write_file(self._files / name, json.dumps(content).encode() + b"\n", overwrite=overwrite)
