"""The Dask back end, on a local cluster or through any running scheduler."""

import logging
import os
import sys
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import SimpleQueue

import dask
from distributed import Client, Future, KilledWorker, LocalCluster

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.backends import dask_http, dask_side
from firnfleet.ensemble.execution.backends.base import drain
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec

_CONNECT_TIMEOUT = 15  # seconds


class DaskBackend:
    """Runs tasks through a client. `workers` is how many to plan for; by default, those present."""

    def __init__(self, spec: WorkerSpec, client: Client, workers: int | None = None) -> None:
        self.workers = workers or max(1, sum(client.nthreads().values()))
        self._spec, self._client = spec, client
        self._tasks: dict[Future, Task] = {}
        self._done: SimpleQueue[Future] = SimpleQueue()

    def submit(self, tasks: Sequence[Task]) -> None:
        if tasks:
            futures = self._client.map(dask_side.perform, tasks, spec=self._spec, pure=False)
            self._tasks.update(zip(futures, tasks, strict=True))
            for future in futures:
                future.add_done_callback(self._done.put)

    def collect(self, timeout: float) -> list[TaskResult]:
        results = [self._result(future) for future in drain(self._done, timeout)]
        if self._client.status == "closed":
            raise RunError("The Dask scheduler has gone. The same command resumes the run.")
        return results

    def interrupt(self) -> None:
        self._tell_workers(at_once=False)

    def close(self) -> None:
        self._tell_workers(at_once=True)
        self._tasks.clear()

    def _result(self, future: Future) -> TaskResult:
        task = self._tasks.pop(future)
        try:
            return future.result(timeout=_CONNECT_TIMEOUT)
        except (KilledWorker, TimeoutError):  # its worker has gone; the plan hands it out again
            return TaskResult(task, task.part.start)
        except Exception as error:
            advice = "Dask workers need this installation of firnfleet, and the run directory."
            message = f"A task failed: {error!r}. {advice}"
            return TaskResult(task, task.part.start, error=message, of_machine=True)

    def _tell_workers(self, *, at_once: bool) -> None:
        with suppress(Exception):  # those that cannot be reached end with their cluster
            self._client.run(
                dask_side.end,
                self._spec,
                at_once,
                on_error="ignore",
                callback_timeout=_CONNECT_TIMEOUT,
            )


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Start a cluster that listens on loopback alone, over TLS, and serves no page.

    One Dask process will do, since each of its threads only waits for a process that computes.
    """
    with (
        _main_module_hidden(),
        _environment_restored(),
        dask.config.set(dask_http.NO_HTTP),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=True,
            host="127.0.0.1",
            protocol="tls",
            security=True,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            preload=[dask_http.__name__, dask_side.__name__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """Connect to a running scheduler, with the TLS settings of the user's Dask configuration."""
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). Check its address."
        ) from None
    with client:
        yield client


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again; they need nothing from it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo the variables that Dask's nanny sets here, lest the user's programs inherit them."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)
