"""Telling faults of the machine (disk, memory, I/O) from failures of the model.

A call that meets a fault of the machine is not stored as failed, but made again on resuming.
"""

import errno
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EIO, errno.ESTALE)
_NO_STEP = r"srun: error: Unable to (?:create step|confirm allocation).*"
_SIGNS = re.compile(
    "|".join([*map(os.strerror, _CODES), "MemoryError", "bad_alloc", "out of memory", _NO_STEP]),
    re.IGNORECASE,
)
_ENDED_FROM_OUTSIDE = {
    status
    for number in (signal.SIGTERM, signal.SIGKILL)
    for status in (-number, 128 + number, number)  # the last is how MPICH's mpiexec tells of it
}
_LOST = re.compile(  # in the words of MPICH, Open MPI and SLURM
    r"process manager error|Killed \(signal 9\)|on signal 9|lost communication|Node failure"
    r"|tasks? [\d,-]+: Killed"
)
_CUT_SHORT = "The machine cut short"
OUT_OF_MEMORY = "the system ended it for lack of memory"


def fault_in(text: str) -> str | None:
    """Return the words in an error or a program's output that show a fault of the machine."""
    return found[0] if (found := _SIGNS.search(text)) else None


def fault_behind(error: BaseException, folder: Path) -> str | None:
    """Return the fault of the machine behind the exception of a call that ran in `folder`."""
    for each in _causes(error):
        said = (getattr(each, stream, "") for stream in ("stdout", "stderr"))
        if fault := fault_in(f"{type(each).__name__} {each} {' '.join(map(str, said))}"):
            return fault
    with suppress(OSError):
        if (
            (disk := shutil.disk_usage(folder)).total
            and not disk.free
            and os.access(folder, os.W_OK)
        ):
            return os.strerror(errno.ENOSPC)
    return None


def is_of_machine(error: BaseException) -> bool:
    """Say whether an error that would end a run reports a fault of the machine."""
    return _CUT_SHORT in str(error) or any(
        isinstance(each, MemoryError) or (isinstance(each, OSError) and each.errno in _CODES)
        for each in _causes(error)
    )


def was_killed(error: BaseException, printed: str = "") -> bool:
    """Say whether an exception reports a program that SIGTERM or SIGKILL ended.

    So it does if the program is a launcher, and has `printed` that it lost a rank or a node.
    """
    failures = (each for each in _causes(error) if isinstance(each, subprocess.CalledProcessError))
    return any(
        each.returncode in _ENDED_FROM_OUTSIDE or _LOST.search(f"{printed} {each.stderr}")
        for each in failures
    )


def memory_kills() -> int:
    """Return how many processes Linux has ended for lack of memory, here or in a control group."""
    with suppress(OSError):
        if found := re.search(r"^oom_kill (\d+)", Path("/proc/vmstat").read_text(), re.MULTILINE):
            return int(found[1])
    return 0


def advice(call: str, fault: str) -> str:
    """Return the message with which a fault of the machine stops the run."""
    return (
        f"{_CUT_SHORT} {call}: {fault}. Nothing was stored for it. Free some space "
        "or memory, and the same command resumes. If the model itself asks for too much at some "
        "points, have it refuse them, and add --accept-edits."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
