"""Waiting on another process, and ending it with all that it started.

MPI ranks leave their launcher's process group, and may outlive it. So they are found by a *mark*,
an environment variable with a random value that they inherit. Run as a program, this module ends a
family whose parent has died.
"""

import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from psutil import Process

OF_WORKER, OF_CALL = "FIRNFLEET_OF_WORKER", "FIRNFLEET_OF_CALL"
"""The marks of all that a computing process starts, and of what its launcher starts."""

_LONGEST_WAIT = 30.0  # seconds
# Python starts only if it is needed. The leader is ended at once, and its group in any case.
_WATCHER = """trap '' HUP INT TERM USR1; read _
kill -s KILL "$1"; "$0" -P -m "$3" "$1" "$2"; kill -s KILL -- "-$1"
"""


def is_readable(descriptor: int, seconds: float) -> bool:
    """Wait for something to read, or for the end. `select` would fail above descriptor 1023."""
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(1000 * seconds))


def is_suspended(process: int) -> bool:
    """Say whether a signal, such as that of `scontrol suspend`, has stopped a process."""
    import psutil

    with suppress(psutil.Error):
        return psutil.Process(process).status() == psutil.STATUS_STOPPED
    return False


def start_watcher(leader: int, mark: str) -> subprocess.Popen[bytes]:
    """Start a shell that ends the leader's family if this process dies before the shell."""
    return subprocess.Popen(
        ["/bin/sh", "-c", _WATCHER, sys.executable, str(leader), mark, __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )


def end_family(leader: int, mark: str = "") -> None:
    """End a process, its group, their descendants, and whatever has this value of `OF_WORKER`."""
    import psutil

    with suppress(OSError):
        os.killpg(leader, signal.SIGSTOP)  # lest it start another process meanwhile
    family = set(_marked(OF_WORKER, mark))
    for process in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getpgid(process) == leader:
                family.add(psutil.Process(process))
    for eldest in family.copy():
        with suppress(psutil.Error):
            if eldest.parent() not in family:
                family.update(eldest.children(recursive=True))
    _end(family)


def end_marked(variable: str, mark: str) -> None:
    """End the processes of this machine that have a mark."""
    _end(_marked(variable, mark))


def _marked(variable: str, mark: str) -> "list[Process]":
    import psutil

    found = []
    for process in psutil.pids() if mark else ():
        with suppress(psutil.Error, OSError):
            if (each := psutil.Process(process)).environ().get(variable) == mark:
                found.append(each)
    return found


def _end(processes: "Collection[Process]") -> None:
    """Kill processes, and wait for them. A killed srun would leave its step, so it gets SIGTERM."""
    import psutil

    sruns = []
    for process in processes:
        with suppress(psutil.Error):
            if process.name() == "srun":
                sruns.append(process)
                process.terminate()
                process.resume()
            else:
                process.kill()
    _wait_for(processes)
    for process in sruns:
        with suppress(psutil.Error):
            process.kill()


def _wait_for(processes: "Collection[Process]") -> None:
    """Wait without reaping, which would take the exit status from whoever started them."""
    import psutil

    deadline = time.monotonic() + _LONGEST_WAIT
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.002)


if __name__ == "__main__":
    end_family(int(sys.argv[1]), sys.argv[2])
