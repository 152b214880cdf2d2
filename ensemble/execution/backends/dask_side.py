"""What runs inside a Dask worker. It imports little, since a thousand workers may load it."""

import signal
import threading
import time
from dataclasses import replace

from firnfleet.ensemble.execution.deadlines import own_deadline
from firnfleet.ensemble.execution.stopping import SIGNALS
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.execution.worker import Worker

_lock = threading.Lock()
_workers: dict[tuple[WorkerSpec, int], Worker] = {}
_over: set[WorkerSpec] = set()

out_of_time = threading.Event()
"""Set when a member needs more time than this process has left. It should then take no tasks."""
_TIME_TO_PAUSE = 1.0  # seconds


def perform(task: Task, spec: WorkerSpec) -> TaskResult:
    """Perform a task with this thread's own worker."""
    with _lock:
        if spec in _over:
            return TaskResult(task, task.part.start)
        worker = _workers.setdefault((spec, threading.get_ident()), Worker(spec))
    result = worker.perform(task)
    if result.postponed and own_deadline() < spec.deadline:  # a later job of workers can go on
        out_of_time.set()
        time.sleep(_TIME_TO_PAUSE)
        return replace(result, postponed=False, unfinished=True)
    return result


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
