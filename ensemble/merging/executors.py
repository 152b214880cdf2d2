"""Executors, which run the steps of a merge on threads or on the workers of a back end.

A step is a function with a small, picklable argument. It reads parts or blocks, may write blocks
that no other step writes, and returns something small. So it gives the same result wherever it
runs, and may run twice.
"""

import itertools
import logging
import pickle
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.backends.base import Backend
from firnfleet.ensemble.execution.backends.choice import Launch
from firnfleet.ensemble.execution.backends.local import LocalBackend
from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.machine import MOST_THREADS, allowed_cores, allowed_memory
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.storage.durable import write_scratch_file
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.ensemble.storage.parts import STEPS, Part
from firnfleet.ensemble.storage.scratch import scratch_directory
from firnfleet.ensemble.storage.store import Store

Item = TypeVar("Item")
Value = TypeVar("Value")

_THREAD_BYTES = 2**29
_MOST_BLOCKS_IN_A_STEP = 8
_MANY_PARTS, _MANY_BYTES = 2000, 2**28
_POLL = 0.1  # seconds


class Executor(Protocol):
    """Runs steps in parallel."""

    @property
    def size(self) -> int:
        """How many steps run at once."""

    def map(self, step: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Return `step` of each item, or raise the first error."""


def stretches(length: int, rows: int, workers: int) -> list[range]:
    """Divide `length` rows into ranges of whole blocks of `rows`, evenly among the workers.

    A part that spans two ranges is read twice, so the ranges are few. But each has at most eight
    blocks, because a signal waits for the step in progress. The longer ranges come first, so that
    no worker gets two of them while another gets none.
    """
    blocks = -(-length // rows)
    count = min(blocks, workers * -(-blocks // (workers * _MOST_BLOCKS_IN_A_STEP)))
    each, longer = divmod(blocks, count)
    edges = [min(length, rows * (each * step + min(step, longer))) for step in range(count + 1)]
    return list(itertools.starmap(range, itertools.pairwise(edges)))


class Threads:
    """Runs steps on threads. Codecs, checksums and quantiles release the GIL.

    There is one thread for each allowed core, or fewer if fewer are `wanted` or fit in memory.
    """

    def __init__(self, wanted: int | None = None) -> None:
        fitting = allowed_memory() // _THREAD_BYTES
        self.size = max(1, min(wanted or MOST_THREADS, MOST_THREADS, allowed_cores(), fitting))

    def map(self, step: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        # As in a worker, so that matrix products are summed in one order.
        with threadpool_limits(1), ThreadPoolExecutor(self.size) as threads:
            try:
                return list(threads.map(step, items))
            finally:
                threads.shutdown(cancel_futures=True)


class Workers:
    """Runs steps on a back end's workers, passing arguments and results as files in `folder`.

    A step that they fail to do is repeated in this process, which raises its error if it has one.
    """

    def __init__(self, backend: Backend, folder: Path) -> None:
        self._backend, self._folder, self._given = backend, folder, 0
        self._lost, self._reason = False, "they have gone."
        self.size = backend.workers

    def map(self, step: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        numbers = range(self._given, self._given + len(items))
        self._given = numbers.stop
        for number, item in zip(numbers, items, strict=True):
            (self._folder / f"{number}.step").write_bytes(pickle.dumps((step, item)))
        answers = dict(self._answers(numbers))
        if left := [number for number in numbers if number not in answers]:
            redone = Threads().map(step, [items[number - numbers.start] for number in left])
            answers.update(zip(left, redone, strict=True))
            logging.getLogger("firnfleet").warning(
                "%d step(s) of the merge were done here, and not by the workers: %s",
                len(left),
                self._reason.splitlines()[-1],
            )
        return [answers[number] for number in numbers]

    def _answers(self, numbers: range) -> Iterator[tuple[int, Any]]:
        if self._lost:
            return
        try:
            self._backend.submit([Task(Part(STEPS, number, number + 1)) for number in numbers])
            waiting = len(numbers)
            while waiting:
                for result in self._backend.collect(_POLL):
                    waiting -= 1
                    number, self._reason = result.task.part.start, result.error or self._reason
                    if result.committed and (found := read_file(self._folder / f"{number}.answer")):
                        yield number, pickle.loads(found)
        except RunError:  # as when their scheduler has gone
            self._lost = True


@dataclass(frozen=True)
class Parallelism:
    """The resources of a merge: `cores` of this machine (by default all), or remote workers.

    `launch` starts the remote workers. They are used if the run is large, or `always`.
    """

    cores: int | None = None
    launch: Launch | None = None
    always: bool = False

    @contextmanager
    def executor(self, stores: Sequence[Store], result: Path) -> Iterator[Executor]:
        """Start the executor for a result. Workers must see its folder under the same path."""
        threads = Threads(self.cores)
        if not (launch := self._launch_for(stores, threads.size)):
            yield threads
            return
        with scratch_directory(result) as folder:
            spec = WorkerSpec(f"{__name__}:StepWork", str(folder), secrets.token_hex(8))
            with launch(spec) as backend:
                yield Workers(backend, folder)

    def _launch_for(self, stores: Sequence[Store], cores: int) -> Launch | None:
        parts = [(store, part) for store in stores for part in store.parts()]
        many = len(parts) > _MANY_PARTS
        if self.launch and (
            self.always or many or sum(store.size(part) for store, part in parts) > _MANY_BYTES
        ):
            return self.launch
        if many and cores > 1:  # opening a part holds the GIL, so use processes
            return lambda spec: closing(LocalBackend(spec, cores))
        return None


class StepWork:
    """The `Work` that runs the steps of `Workers` in a worker's process."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)

    def perform(self, task: Task, control: Control) -> TaskResult:
        file = self._folder / f"{task.part.start}.step"
        step: Callable[[Any], Any]
        step, item = pickle.loads(read_file(file) or b"")
        write_scratch_file(file.with_suffix(".answer"), pickle.dumps(step(item)))
        return TaskResult(task, task.part.stop)
