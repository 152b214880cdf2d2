"""Workers on this machine, with no scheduler and no sockets."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from queue import SimpleQueue

from firnfleet.ensemble.execution.backends.base import drain
from firnfleet.ensemble.execution.capacity import local_workers
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.worker import Worker


class LocalBackend:
    """Gives each task to an idle worker. Threads wait on them, so the driver stays free."""

    def __init__(self, spec: WorkerSpec, workers: int = 1) -> None:
        self.workers = workers
        self._all = [Worker(spec) for _ in range(workers)]
        self._idle, self._lock = list(self._all), threading.Lock()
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
        with self._lock:  # the latest to finish, so that no child starts unless it is needed
            worker = max(reversed(self._idle), key=lambda each: each.site == task.site)
            self._idle.remove(worker)
        try:
            return worker.perform(task)
        finally:
            with self._lock:
                self._idle.append(worker)


def launch_local(spec: WorkerSpec, workers: int | None) -> AbstractContextManager[LocalBackend]:
    """Start this number of `workers`, or by default as many as fit and the work can use."""
    return closing(LocalBackend(spec, local_workers(spec, workers)))
