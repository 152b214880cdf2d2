"""Choosing a back end, from the command's options and from how the program was started."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import partial

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.execution.backends import mpi
from firnfleet.ensemble.execution.backends.base import Backend
from firnfleet.ensemble.execution.backends.local import launch_local
from firnfleet.ensemble.execution.capacity import local_workers
from firnfleet.ensemble.execution.tasks import WorkerSpec

NAMES = ("local", "serial", "dask", "mpi")

Launch = Callable[[WorkerSpec], AbstractContextManager[Backend]]
"""Starts a back end, which is closed on leaving the context."""


@dataclass(frozen=True)
class Fleet:
    """How to start a command's workers. `workers` is their number, if the user gave it.

    `remote` says that they exist already, perhaps on other machines, so a merge can use them too.
    """

    launch: Launch
    workers: int | None = None
    remote: bool = False


@contextmanager
def choose_backend(
    name: str | None, workers: int | None, scheduler: str | None, *, alone: bool = False
) -> Iterator[Fleet | None]:
    """Yield the chosen `Fleet`. MPI ranks other than 0 work until dismissed, and then get None.

    A process that runs `alone`, as in a job array, is serial unless it is told otherwise.
    """
    name = name or _default(workers, scheduler, alone)
    if name not in NAMES:
        raise InputError(f"--backend: there is none named '{name}'. {nearest(name, NAMES)}")
    if workers is not None and workers < 1:
        raise InputError("--workers must be 1 or more.")
    if scheduler and name != "dask":
        raise InputError(
            f"--scheduler is the address of a Dask scheduler. Remove --backend {name}."
        )
    if name == "dask":
        yield Fleet(partial(_dask, workers=workers, scheduler=scheduler), workers, bool(scheduler))
    elif name == "mpi":
        yield from _mpi(workers)
    else:
        if name == "serial" and workers not in (None, 1):
            raise InputError("The serial back end has one worker. Remove --workers or --backend.")
        count = 1 if name == "serial" else workers
        yield Fleet(partial(launch_local, workers=count), count)


def _default(workers: int | None, scheduler: str | None, alone: bool) -> str:
    if scheduler:
        return "dask"
    if alone:
        return "local" if workers else "serial"
    return "mpi" if mpi.started_by_launcher() else "local"


@contextmanager
def _dask(spec: WorkerSpec, workers: int | None, scheduler: str | None) -> Iterator[Backend]:
    from firnfleet.ensemble.execution.backends.dask import DaskBackend, local_client, remote_client

    connect = remote_client(scheduler) if scheduler else local_client(local_workers(spec, workers))
    with connect as client, closing(DaskBackend(spec, client, workers)) as backend:
        yield backend


def _mpi(workers: int | None) -> Iterator[Fleet | None]:
    comm = mpi.world()
    if comm.rank:
        mpi.serve(comm)
        yield None
        return
    try:
        if workers not in (None, comm.size):
            raise InputError(
                f"--workers {workers}: MPI has {comm.size} rank(s) here. Start as many as you "
                f"want with the launcher: mpiexec -n {workers} firnfleet run ..."
            )
        yield Fleet(lambda spec: closing(mpi.MpiBackend(spec, comm)), workers, comm.size > 1)
    finally:
        mpi.dismiss(comm)
