"""Making one call of a model in a new process, which imports and sets up the model for itself."""

import json
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.worker import Worker
from firnfleet.ensemble.model.outputs import Outcome
from firnfleet.ensemble.model.resources import Resources
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Record


class Call(NamedTuple):
    """Call `number` of a `stream`, with any `arguments` that are needed to repeat it."""

    stream: str
    number: int
    arguments: Any = None


class FreshProcesses:
    """Makes each call in a new process, in which `factory` builds a `SingleCall`.

    Create this before the model is loaded: the processes get the directory and the environment of
    that moment. They die with this process.
    """

    def __init__(self, factory: str, argument: str, resources: Resources) -> None:
        self._factory, self._argument, self.resources = factory, argument, resources
        self._surroundings = Path.cwd(), dict(os.environ)

    def call(self, call: Call, task: Task, control: Control) -> tuple[Outcome, Record]:
        """Return the outputs or the error of a call, and its keys for a part's record."""
        with disk_errors(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as folder:
            Path(folder, "call").write_bytes(pickle.dumps(call))
            argument = json.dumps([self._argument, folder])
            spec = WorkerSpec(self._factory, argument, "", resources=self.resources)
            part = Part(call.stream, call.number, call.number + 1)
            with closing(Worker(spec, *self._surroundings)) as worker, control.interruptible():
                result = worker.perform(Task(part, concurrent=task.concurrent))
            if result.error:
                raise (InputError if result.bad_input else RunError)(result.error)
            if not result.committed:
                raise Interrupted
            return pickle.loads(Path(folder, "answer").read_bytes())


class SingleCall:
    """The `Work` of a fresh process: read a call from `folder`, `make` it, and write the answer."""

    def __init__(
        self,
        folder: Path,
        make: Callable[[Call, Task, Control], Outcome],
        record: Callable[[], Record],
    ) -> None:
        self._folder, self._make, self._record = folder, make, record

    def perform(self, task: Task, control: Control) -> TaskResult:
        try:
            outcome = self._make(pickle.loads((self._folder / "call").read_bytes()), task, control)
        except Interrupted:
            return TaskResult(task, task.part.start)
        if control.poll_signals():
            return TaskResult(task, task.part.start)
        with disk_errors(self._folder):
            answer = outcome, self._record() | control.cost()
            (self._folder / "answer").write_bytes(pickle.dumps(answer))
        return TaskResult(task, task.part.stop)
