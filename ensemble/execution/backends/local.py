"""Workers on this machine, with no scheduler and no sockets."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from queue import LifoQueue, SimpleQueue

from firnfleet.ensemble.execution.backends.base import drain
from firnfleet.ensemble.execution.machine import allowed_cores
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.worker import Worker

_MOST_STARTED_EARLY = 4  # the job, which is yet to be read, may have use for no more


class LocalBackend:
    """Gives each task to an idle worker. Threads wait on them, so the driver stays free.

    `started` are workers for the same `spec`, to be used first.
    """

    def __init__(self, spec: WorkerSpec, workers: int = 1, started: Sequence[Worker] = ()) -> None:
        self.workers = workers
        self._all = [*(Worker(spec) for _ in range(workers - len(started))), *started]
        self._idle: LifoQueue[Worker] = LifoQueue()  # so that none starts unless it is needed
        for worker in self._all:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(workers)
        self._done: SimpleQueue[Future[TaskResult]] = SimpleQueue()

    def submit(self, tasks: Sequence[Task]) -> None:
        for task in tasks:
            self._threads.submit(self._perform, task).add_done_callback(self._done.put)

    def collect(self, timeout: float) -> list[TaskResult]:
        return [future.result() for future in drain(self._done, timeout)]

    def interrupt(self) -> None:
        for worker in self._all:
            worker.interrupt()

    def close(self) -> None:
        for worker in self._all:
            worker.close()
        self._threads.shutdown(cancel_futures=True)

    def _perform(self, task: Task) -> TaskResult:
        worker = self._idle.get()
        try:
            return worker.perform(task)
        finally:
            self._idle.put(worker)


class LocalLauncher:
    """Starts back ends of so many `workers`, or of as many as the cores and the work can use."""

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._early: list[Worker] = []

    def start_early(self, spec: WorkerSpec) -> None:
        """Have some workers do their imports, ahead of the next `launch` for this work."""
        count = min(self._workers or allowed_cores(), _MOST_STARTED_EARLY)
        self._early = [Worker(spec) for _ in range(count)]
        for worker in self._early:
            worker.start()

    def launch(self, spec: WorkerSpec) -> AbstractContextManager[LocalBackend]:
        count = self._workers or useful_workers(spec)
        taken = [worker for worker in self._early if worker.serves(spec)][:count]
        self._early = [worker for worker in self._early if worker not in taken]
        self.close()
        return closing(LocalBackend(spec, count, taken))

    def close(self) -> None:
        """End the workers that were started early, and are not needed."""
        while self._early:
            self._early.pop().close()


def useful_workers(spec: WorkerSpec) -> int:
    """Return how many workers this machine and this work can keep busy."""
    return min(allowed_cores(), spec.width or allowed_cores())
