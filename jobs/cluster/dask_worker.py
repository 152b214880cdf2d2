"""A job of Dask workers, and the key file that admits it to its driver's scheduler."""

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

from ensemble.backends import dask_side
from ensemble.driver import GRACE
from ensemble.durable import disk_errors
from ensemble.errors import RunError
from ensemble.stopping import Stop
from ensemble.tasks import Recipe
from jobs.cluster import slurm
from jobs.cluster.limits import margin
from jobs.cluster.supervisor import seconds_left
from jobs.messages import log

_CONNECT_TIMEOUT = 60  # seconds
_LAST_CALL = 3.0  # seconds for the receipts of tasks that had to be killed
_POLL = 0.2  # seconds
_TLS = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")


@contextmanager
def inviting(key_file: Path, address: str, security: Security, recipe: Recipe) -> Iterator[None]:
    """Keep all that a worker needs in a file that only this user has ever been able to read."""
    tls = {name: getattr(security, name) for name in _TLS}
    try:
        with disk_errors(key_file):
            key_file.unlink(missing_ok=True)  # left by a kill, before this job was requeued
            descriptor = os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                json.dump({"address": address, "tls": tls, "recipe": asdict(recipe)}, file)
        yield
    finally:
        key_file.unlink(missing_ok=True)


def work(key_file: Path) -> None:
    """Work for a driver until it ends, or until this job nears its time limit."""
    try:
        invitation = json.loads(key_file.read_bytes())
    except OSError as error:
        raise RunError(f"Cannot read {key_file}: {error.strerror}. Has its driver ended?") from None
    address, left = invitation["address"], seconds_left()
    security = Security(require_encryption=True, **invitation["tls"])
    stop = Stop(left - margin(left))
    logging.getLogger("distributed").setLevel(logging.WARNING)  # an orderly end logs tracebacks
    with stop.listening(), dask.config.set({"distributed.worker.profile.enabled": False}):
        try:
            asyncio.run(_serve(address, security, Recipe(**invitation["recipe"]), stop))
        except TimeoutError:
            raise RunError(f"No Dask scheduler answers at {address}.") from None


async def _serve(address: str, security: Security, recipe: Recipe, stop: Stop) -> None:
    async with Worker(
        address,
        host=get_ip(get_address_host(address)),  # only the interface that leads to the scheduler
        name=slurm.this_job(),
        nthreads=int(os.environ.get("SLURM_CPUS_PER_TASK", "1")),  # each has a process to compute
        security=security,
        memory_limit=0,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        death_timeout=_CONNECT_TIMEOUT,
    ) as worker:
        log.info("Working for the scheduler at %s.", address)
        while worker.status == Status.running and not stop.reason:
            await asyncio.sleep(_POLL)
        log.info("Leaving, because of %s.", stop.reason or "the driver's end")
        await _hand_over(worker, recipe)


async def _hand_over(worker: Worker, recipe: Recipe) -> None:
    """Take no more tasks, have those in progress commit, and let the driver fetch the receipts.

    Dask's own `lifetime` would drop the tasks, and with them all work since their last commit.
    Even an empty receipt matters: by those the driver knows when workers get nowhere.
    """
    if worker.status == Status.running:
        worker.status = Status.paused
    for at_once, seconds in ((False, GRACE), (True, _LAST_CALL)):
        await asyncio.to_thread(dask_side.end, recipe, at_once)
        deadline = time.monotonic() + seconds
        while _owes_receipts(worker) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL)


def _owes_receipts(worker: Worker) -> bool:
    if worker.status != Status.paused:  # the driver has gone, and only the commits count
        return bool(worker.active_threads)
    return bool(worker.state.executing or worker.data)
