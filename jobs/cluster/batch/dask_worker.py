"""A SLURM job of Dask workers, and the key file with which it connects to the scheduler."""

import asyncio
import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import dask
from distributed import Security, Status, Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.backends import dask_side
from firnfleet.ensemble.execution.backends.dask_http import NO_HTTP
from firnfleet.ensemble.execution.capacity import within_open_files
from firnfleet.ensemble.execution.deadlines import DEADLINE
from firnfleet.ensemble.execution.driver import GRACE_VARIABLE, grace
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.execution.tasks import WorkerSpec
from firnfleet.ensemble.storage.faults import disk_errors, with_retries
from firnfleet.jobs.cluster import slurm
from firnfleet.jobs.cluster.batch.clock import JobClock
from firnfleet.jobs.cluster.retries import WORKERS, environment_int
from firnfleet.jobs.runs.sites.directory import open_run
from firnfleet.jobs.terminal.messages import log

_CONNECT_TIMEOUT = 60  # seconds
_AFTER_KILL = 3.0  # seconds for the results of tasks that had to be killed
_POLL = 0.2  # seconds
_TLS = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")


@contextmanager
def key_file_written(
    key_file: Path, address: str, security: Security, spec: WorkerSpec
) -> Iterator[None]:
    """Write the scheduler's address and TLS key to a private file, and remove it afterwards."""
    tls = {name: getattr(security, name) for name in _TLS}
    try:
        with disk_errors(key_file):
            descriptor = os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                json.dump({"address": address, "tls": tls, "spec": asdict(spec)}, file)
        yield
    finally:
        key_file.unlink(missing_ok=True)


def work(key_file: Path) -> None:
    """Work for a driver until it ends, or until this job nears its time limit."""
    try:
        key = json.loads(with_retries(key_file.read_bytes))
    except OSError as error:
        raise RunError(f"Cannot read {key_file}: {error.strerror}. Has its driver ended?") from None
    address, stop, clock = key["address"], Stop(), JobClock()
    security = Security(require_encryption=True, **key["tls"])
    os.environ.update({GRACE_VARIABLE: str(clock.grace), DEADLINE: str(clock.deadline)})
    spec = WorkerSpec.from_json(key["spec"])
    stop.is_premature = lambda: clock.is_near() and open_run(spec.argument).keeps_time()
    logging.getLogger("distributed").setLevel(logging.WARNING)  # an orderly end logs tracebacks
    with stop.listening(), dask.config.set(NO_HTTP | {"distributed.worker.profile.enabled": False}):
        try:
            asyncio.run(_serve(address, security, spec, stop, clock))
        except TimeoutError:
            raise RunError(f"No Dask scheduler answers at {address}.") from None


async def _serve(
    address: str, security: Security, spec: WorkerSpec, stop: Stop, clock: JobClock
) -> None:
    workers = environment_int(WORKERS, environment_int("SLURM_CPUS_PER_TASK", 1))
    async with Worker(
        address,
        host=get_ip(get_address_host(address)),  # only the interface that leads to the scheduler
        name=slurm.this_job(),
        nthreads=within_open_files(workers),  # each has a process to compute
        security=security,
        memory_limit=0,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        death_timeout=_CONNECT_TIMEOUT,
    ) as worker:
        log.info("Working for the scheduler at %s.", address)
        while worker.status == Status.running and not (stop.reason or clock.due()):
            await asyncio.sleep(_POLL)
            if dask_side.out_of_time.is_set() and worker.status == Status.running:
                worker.status = Status.paused
        while worker.status == Status.paused and worker.state.executing:
            if stop.reason or clock.due():
                break
            await asyncio.sleep(_POLL)
        is_late = clock.due() or dask_side.out_of_time.is_set()
        reason = stop.reason or ("the time limit" if is_late else "the driver's end")
        log.info("Leaving, because of %s.", reason)
        await _finish_tasks(worker, spec)


async def _finish_tasks(worker: Worker, spec: WorkerSpec) -> None:
    """Take no more tasks, have those in progress commit, and let the driver fetch the results.

    Dask's own `lifetime` would drop the tasks, and with them all work since their last commit.
    Empty results are fetched too, since they tell the driver that workers make no progress.
    """
    if worker.status == Status.running:
        worker.status = Status.paused
    for at_once, seconds in ((False, grace()), (True, _AFTER_KILL)):
        await asyncio.to_thread(dask_side.end, spec, at_once)
        deadline = time.monotonic() + seconds
        while _has_unsent_results(worker) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL)


def _has_unsent_results(worker: Worker) -> bool:
    if worker.status != Status.paused:  # the driver has gone, and only the commits count
        return bool(worker.active_threads)
    return bool(worker.state.executing or worker.data)
