"""The messages between the driver and the workers. Computed values go to disk instead."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from firnfleet.ensemble.model.resources import ONE_CORE, Resources
from firnfleet.ensemble.storage.parts import Part


@dataclass(frozen=True)
class Task:
    """An order to compute and commit `part`, or as much of it as is done when a commit is due.

    `source` is a stored part to build on: the one that ends with a chain's state, or the one whose
    failed members are to be tried again. `lost` gives the error of each member, or each call of a
    chain, that is known to hang or to kill its process. `inputs` are the moved particles from which
    a population's next stage is made. `concurrent` says that other tasks may run at the same time.
    `site` names the run that the task is of, where several share the workers.
    """

    part: Part
    source: Part | None = None
    lost: dict[int, str] = field(default_factory=dict)
    inputs: tuple[Part, ...] = ()
    concurrent: bool = False
    site: str = ""

    def until(self, stop: int) -> "Task":
        """Return the task with an earlier end."""
        return replace(self, part=replace(self.part, stop=stop))

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Task":
        """Undo `dataclasses.asdict` and a trip through JSON."""
        source = Part(**fields["source"]) if fields["source"] else None
        lost = {int(member): error for member, error in fields["lost"].items()}
        inputs = tuple(Part(**each) for each in fields["inputs"])
        return cls(
            Part(**fields["part"]), source, lost, inputs, fields["concurrent"], fields["site"]
        )


@dataclass(frozen=True)
class TaskResult:
    """The outcome of a task: it is committed up to `reached`, and `failed` members failed.

    An `error` ends the run or, unless it is `of_machine`, only the task's site. `bad_input` says
    that the job caused it. `unsettled` says that the last calls ran programs, which a signal may
    have cut short (see `settling.py`).

    The rest is of a member that restarts: it is `unfinished`, it has `progressed` in its folder, or
    it is `postponed` until there is more time.
    """

    task: Task
    reached: int
    failed: int = 0
    error: str | None = None
    bad_input: bool = False
    unsettled: bool = False
    unfinished: bool = False
    progressed: bool = False
    postponed: bool = False
    of_machine: bool = False

    @property
    def committed(self) -> Part | None:
        part = self.task.part
        return replace(part, stop=self.reached) if self.reached > part.start else None


@dataclass(frozen=True)
class WorkerSpec:
    """How a worker builds its work: by calling `factory` (`module:function`) with `argument`.

    The factory also gets the `site` of a task that has one.
    `session` is unique to one driver, so that a worker that outlives a run keeps nothing of it.
    `width` is the most workers that the run can keep busy, if that is known. `restart` says that
    members keep their folders, and `deadline` when the driver will stop (see `deadlines.py`).
    """

    factory: str
    argument: str
    session: str
    width: int | None = None
    resources: Resources = ONE_CORE
    restart: bool = False
    deadline: float = math.inf

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "WorkerSpec":
        """Undo `dataclasses.asdict` and a trip through JSON."""
        return replace(cls(**fields), resources=Resources(**fields["resources"]))
