"""MPI ranks as workers. Rank 0 hands out the tasks, and computes as well."""

import os
import time
import traceback
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.backends.local import LocalBackend
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec

_POLL = 0.005  # seconds; a blocking receive would spin on the core that the rank computes on
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCH_VARIABLES = (*_SIZE_VARIABLES, "PMI_FD", "PMIX_NAMESPACE")
_INTERRUPT, _CLOSE, _LEAVE = "interrupt", "close", "leave"


def launched_ranks() -> int | None:
    """Return how many copies of this program a launcher says that it started."""
    return next((int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ), None)


def started_by_launcher() -> bool:
    """Say whether `mpiexec` or `srun` started this program as one of several."""
    if _in_interactive_shell():
        return False
    if (ranks := launched_ranks()) is not None:
        return ranks > 1
    try:  # some launchers give only the rank
        return "PMIX_RANK" in os.environ and _mpi().COMM_WORLD.size > 1
    except InputError:
        if os.environ["PMIX_RANK"] != "0":
            raise
        return False


def world() -> Any:
    """Start MPI, and return a communicator of all the ranks."""
    launched = launched_ranks()
    if (launched or 1) > 1 and _in_interactive_shell():
        raise InputError(
            f"This shell is one of {launched} tasks, and MPI would wait for the others. Remove "
            "--backend mpi to use its CPUs, or start the ranks with srun or mpiexec."
        )
    comm = _mpi().COMM_WORLD
    if launched not in (None, comm.size):
        raise InputError(
            f"The launcher started {launched} tasks, but MPI sees {comm.size}: each would do all "
            "the work. Use the launcher of the MPI that mpi4py loads, or srun --mpi=pmi2 (or pmix)."
        )
    return comm.Dup()


def _in_interactive_shell() -> bool:
    """Say whether the launcher's variables are only inherited, from the shell of `srun --pty`.

    A launcher that is called in that shell passes on SLURM_PTY_PORT too. But the tasks of a
    further srun have no terminal, and mpiexec sets variables that the shell does not have.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    task = os.environ.get("SLURM_TASK_PID", "")
    try:
        terminal = Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts")
        lines = os.fsdecode(Path(f"/proc/{task}/environ").read_bytes()).split("\0")
    except OSError:  # as from inside a container
        return True
    given = dict(line.partition("=")[::2] for line in lines)
    inherited = all(given.get(name) == os.environ.get(name) for name in _LAUNCH_VARIABLES)
    return terminal and inherited and task != str(os.getpid())


def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI is not available ({str(error).splitlines()[0]}). Load your site's MPI (or "
            "`pip install mpich`), and install firnfleet's mpi extra: `pip install '.[mpi]'` in "
            "its source folder, or `pip install mpi4py`."
        ) from None
    return MPI


class MpiBackend:
    """The back end on rank 0. Every other rank must be in `serve`."""

    def __init__(self, spec: WorkerSpec, comm: Any) -> None:
        self.workers = comm.size
        self._comm, self._own = comm, LocalBackend(spec)
        self._idle = list(range(comm.size))
        self._last_sites = [""] * comm.size
        self._waiting: deque[Task] = deque()
        _tell_all(comm, spec)

    def submit(self, tasks: Sequence[Task]) -> None:
        self._waiting.extend(tasks)
        while self._waiting and self._idle:
            task = self._waiting.popleft()
            there = (rank for rank in reversed(self._idle) if self._last_sites[rank] == task.site)
            self._idle.remove(rank := next(there, self._idle[-1]))
            self._last_sites[rank] = task.site
            self._comm.send(task, rank) if rank else self._own.submit([task])

    def collect(self, timeout: float) -> list[TaskResult]:
        deadline = time.monotonic() + timeout
        while True:
            answers = [(0, result) for result in self._own.collect(_POLL)]
            while message := self._comm.improbe():
                answers.append(message.recv())
            if answers or time.monotonic() > deadline:
                self._idle += [rank for rank, _ in answers]
                self.submit([])
                return [result for _, result in answers]

    def interrupt(self) -> None:
        _tell_all(self._comm, _INTERRUPT)
        self._own.interrupt()

    def close(self) -> None:
        self._own.close()
        _tell_all(self._comm, _CLOSE)
        # Take in what is still on its way, so that no rank is left blocked in a send.
        for rank in range(1, self._comm.size):
            while self._comm.recv(source=rank) != _CLOSE:
                pass


def serve(comm: Any) -> None:
    """Compute for rank 0 until it calls `dismiss`. An error here ends every rank."""
    try:
        while (message := _wait(comm)) != _LEAVE:
            _compute(comm, LocalBackend(message))
    except BaseException:
        traceback.print_exc()
        comm.Abort(1)


def dismiss(comm: Any) -> None:
    """Let the other ranks return from `serve`."""
    _tell_all(comm, _LEAVE)


def _compute(comm: Any, backend: LocalBackend) -> None:
    while True:
        for result in backend.collect(_POLL):
            comm.send((comm.rank, result), 0)
        while comm.iprobe(0):
            message = comm.recv(source=0)
            if message == _CLOSE:
                backend.close()
                comm.send(_CLOSE, 0)
                return
            backend.interrupt() if message == _INTERRUPT else backend.submit([message])


def _wait(comm: Any) -> Any:
    while not comm.iprobe(0):
        time.sleep(10 * _POLL)
    return comm.recv(source=0)


def _tell_all(comm: Any, message: object) -> None:
    for rank in range(1, comm.size):
        comm.send(message, rank)
