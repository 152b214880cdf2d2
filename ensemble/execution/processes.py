"""Waiting on another process, and killing it with its descendants."""

import os
import select
import signal
from contextlib import suppress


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


def kill_family(leader: int) -> None:
    """End a living process, its group, and those of its descendants that have left the group."""
    import psutil

    descendants = []
    with suppress(psutil.Error):
        descendants = psutil.Process(leader).children(recursive=True)
    with suppress(OSError):
        os.killpg(leader, signal.SIGKILL)
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
