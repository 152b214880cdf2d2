"""What runs inside a Dask worker. It imports little, since a thousand workers may load it."""

import signal
import threading

from ensemble.stopping import SIGNALS
from ensemble.tasks import Receipt, Recipe, Task
from ensemble.worker import Worker

_lock = threading.Lock()
_workers: dict[tuple[Recipe, int], Worker] = {}
_over: set[Recipe] = set()


def perform(task: Task, recipe: Recipe) -> Receipt:
    """Perform a task with this thread's own worker."""
    with _lock:
        if recipe in _over:
            return Receipt(task, task.part.start)
        worker = _workers.setdefault((recipe, threading.get_ident()), Worker(recipe))
    return worker.perform(task)


def end(recipe: Recipe, at_once: bool) -> None:
    """Interrupt, or close, this process's workers for a run."""
    with _lock:
        _over.add(recipe)
        for key in [key for key in _workers if key[0] == recipe]:
            _workers.pop(key).close() if at_once else _workers[key].interrupt()


def dask_setup(worker: object) -> None:
    """As a preload of local workers: leave a signal sent to the process group to the driver."""
    for number in SIGNALS:
        signal.signal(number, lambda number, frame: None)
