"""What runs inside a Dask worker. It imports little, since a thousand workers may load it."""

import signal
import threading

from firnfleet.ensemble.execution.stopping import SIGNALS
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.worker import Worker

_lock = threading.Lock()
_workers: dict[tuple[WorkerSpec, int], Worker] = {}
_over: set[WorkerSpec] = set()


def perform(task: Task, spec: WorkerSpec) -> TaskResult:
    """Perform a task with this thread's own worker."""
    with _lock:
        if spec in _over:
            return TaskResult(task, task.part.start)
        worker = _workers.setdefault((spec, threading.get_ident()), Worker(spec))
    return worker.perform(task)


def end(spec: WorkerSpec, at_once: bool) -> None:
    """Interrupt, or close, this process's workers for a run."""
    with _lock:
        _over.add(spec)
        for key in [key for key in _workers if key[0] == spec]:
            _workers.pop(key).close() if at_once else _workers[key].interrupt()


def dask_setup(worker: object) -> None:
    """Make a local Dask worker ignore stop signals, which the driver handles. This is a preload."""
    for number in SIGNALS:
        signal.signal(number, lambda number, frame: None)
