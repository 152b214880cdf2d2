"""A Dask cluster whose workers are SLURM jobs, each replaced when it ends."""

import asyncio
import logging
import signal
import socket
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Security
from distributed.deploy.spec import ProcessInterface
from distributed.utils import get_ip_interface

from firnfleet.ensemble.errors import InputError, RunError, Stopped
from firnfleet.ensemble.execution.backends.base import Backend
from firnfleet.ensemble.execution.backends.dask import DaskBackend
from firnfleet.ensemble.execution.backends.dask_http import NO_HTTP
from firnfleet.ensemble.execution.driver import NoProgress
from firnfleet.ensemble.execution.tasks import TaskResult, WorkerSpec
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.jobs.cluster import slurm
from firnfleet.jobs.cluster.batch.dask_worker import key_file_written
from firnfleet.jobs.cluster.overview import count_states
from firnfleet.jobs.cluster.record import CANCELLED, WORKER
from firnfleet.jobs.cluster.retries import Caps
from firnfleet.jobs.cluster.states import state_of
from firnfleet.jobs.cluster.submit.queueing import cancel_workers, submit_once
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.terminal.messages import log

# Importing dask-jobqueue 0.9.0 replaces the handler of SIGINT with one that exits with status 0.
_on_interrupt = signal.getsignal(signal.SIGINT)
from dask_jobqueue.slurm import SLURMCluster, SLURMJob  # noqa: E402

signal.signal(signal.SIGINT, _on_interrupt)

_CHECKS_PER_LIMIT = 30  # of the queue, within the time limit of a job of workers
_LONGEST_PAUSE = 60  # seconds
_CLOSING_TIMEOUT = 5.0  # seconds


class _WorkerJob(SLURMJob):
    """Submits our script. The one that dask-jobqueue writes leaves paths and names unquoted."""

    def __init__(self, *arguments: Any, request: Request, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._request = request
        self.failure: RunError | None = None

    async def start(self) -> None:
        try:
            self.job_id = await asyncio.to_thread(self._submit)
        except RunError as error:
            self.failure = error
        await ProcessInterface.start(self)

    def _submit(self) -> str:
        request, driver = self._request, slurm.this_job()
        return submit_once(request, request.dask_worker(driver), request.record.entry(driver)).id

    async def close(self) -> None:
        if self.job_id:
            with suppress(slurm.SlurmError):  # its workers leave once they miss the scheduler
                brief = slurm.Controller(self._request.site.clusters, _CLOSING_TIMEOUT)
                await asyncio.to_thread(brief.cancel, [self.job_id])
        await ProcessInterface.close(self)


class _Cluster(SLURMCluster):
    job_cls: Any = _WorkerJob

    def _get_worker_security(self, security: Security) -> None:
        """Write no keys into the working directory: the workers have the key file."""


class _ConnectedJobs(SchedulerPlugin):
    """Remembers the jobs whose workers have connected."""

    def __init__(self) -> None:
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(str(scheduler.workers[worker].name))


class _SlurmBackend(DaskBackend):
    """A Dask back end that replaces ended jobs of workers while it waits for results.

    The queue is checked on a thread, since SLURM may take minutes to answer.
    """

    def __init__(self, spec: WorkerSpec, client: Client, request: Request) -> None:
        super().__init__(spec, client, request.workers)
        self._cluster, self._request = client.cluster, request
        self._wanted = request.jobs
        self._retries_left = min(1, Caps.from_environment().retries) * request.jobs
        self._connected = _ConnectedJobs()
        self._cluster.scheduler.add_plugin(self._connected)
        self._next_check = 0.0
        self._states = ""
        self._thread = ThreadPoolExecutor(1)
        self._checking: Future[None] | None = None

    def collect(self, timeout: float) -> list[TaskResult]:
        if not self._checking and time.monotonic() > self._next_check:
            self._checking = self._thread.submit(self._check_jobs)
        if self._checking and self._checking.done():
            check, self._checking = self._checking, None
            with suppress(slurm.SlurmError):  # a busy controller will answer another time
                check.result()
            pause = min(60 * self._request.minutes / _CHECKS_PER_LIMIT, _LONGEST_PAUSE)
            self._next_check = time.monotonic() + pause
        return super().collect(timeout)

    def interrupt(self) -> None:
        self._checking, self._next_check = None, float("inf")
        super().interrupt()

    def close(self) -> None:
        super().close()
        self._thread.shutdown()  # wait for any sbatch in progress, so that its job is cancelled

    def _check_jobs(self) -> None:
        """Replace the jobs that have ended, but for those that the user has cancelled."""
        request, jobs = self._request, self._cluster.workers
        listed = {job.id: job for job in request.controller.jobs([request.record.worker_name])}
        alive = {job.id: job for job in listed.values() if not job.ended}
        if alive and (states := count_states(alive.values())) != self._states:
            log.info("Jobs of workers: %s.", states)
            self._states = states
        ended = {name: job for name, job in jobs.items() if job.job_id not in alive}
        wanted = self._wanted
        for job in ended.values():
            last = listed.get(job.job_id)
            if last and state_of(request.record, last.id, WORKER, last).state == "CANCELLED":
                self._drop_cancelled(job)
            elif job.job_id not in self._connected.jobs:
                self._retry_or_drop(job)
        if replaced := len(ended) - (wanted - self._wanted):
            log.info("Replacing %d job(s) of workers.", replaced)
        self._cluster.sync(self._scale, list(ended))

    async def _scale(self, ended: list[str]) -> None:
        await self._cluster.scale_down(ended)
        self._cluster.scale(jobs=self._wanted)
        await self._cluster

    def _drop_cancelled(self, job: _WorkerJob) -> None:
        self._wanted -= 1
        if not self._wanted:
            self._request.record.stop(slurm.this_job(), CANCELLED)
            raise Stopped("The jobs of workers were cancelled.")
        log.warning("Going on without job %s, which was cancelled.", job.job_id)

    def _retry_or_drop(self, job: _WorkerJob) -> None:
        """Handle a job that never connected. Few are tried again, since most would fail again."""
        if isinstance(job.failure, slurm.Unanswered):
            return
        if self._retries_left and not job.failure:
            self._retries_left -= 1
            return
        self._wanted -= 1
        cause = job.failure or (
            f"{state_of(self._request.record, job.job_id, WORKER, None).quote_log()}\nIf other "
            f"nodes cannot reach {self._cluster.scheduler_address}, set `interface` in the site "
            "file, or use --mode array, which needs no network."
        )
        if not self._wanted:
            raise RunError(f"No job of workers reached the scheduler. {cause}")
        log.warning("Going on without a job of workers that never came. %s", cause)


@contextmanager
def slurm_workers(request: Request, spec: WorkerSpec) -> Iterator[Backend]:
    """Start a scheduler in this job, and workers in others. They speak TLS, with a new key."""
    driver, security = slurm.this_job(), Security.temporary()
    make_directory(request.record.folder)
    cancel_workers(request, driver)
    with (
        dask.config.set(NO_HTTP),
        _Cluster(
            request=request,
            cores=1,  # these three are required, but serve only the script that we do not use
            processes=1,
            memory="1GB",
            security=security,
            scheduler_options={
                "host": _host(request.site.interface),
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
            },
            silence_logs=logging.CRITICAL,
        ) as cluster,
        key_file_written(request.key_file(driver), cluster.scheduler_address, security, spec),
        Client(cluster, set_as_default=False) as client,
        closing(_SlurmBackend(spec, client, request)) as backend,
    ):
        log.info("The scheduler is at %s.", cluster.scheduler_address)
        try:
            yield backend
        except NoProgress as error:  # another driver would only use up as many jobs again
            request.record.stop(driver, f"{error} Raise --time.")
            raise


def _host(interface: str | None) -> str:
    """Return the one address to listen on. Each worker finds its own route to it."""
    try:
        return get_ip_interface(interface) if interface else socket.gethostname()
    except ValueError as error:
        raise InputError(f"interface, in the site file: {error}.") from None
