"""Giving the workers of a run different GPUs, on any back end."""

import fcntl
import hashlib
import os
import socket
import tempfile
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.faults import disk_errors

_VISIBLE = "CUDA_VISIBLE_DEVICES"


def visible_gpus() -> list[str]:
    """Return the GPUs that this process may use, as `CUDA_VISIBLE_DEVICES` names them."""
    if _VISIBLE not in os.environ:
        return list(map(str, range(len(list(Path("/dev").glob("nvidia[0-9]*"))))))
    names = (name.strip() for name in os.environ[_VISIBLE].split(","))
    return [name for name in dict.fromkeys(names) if name not in ("", "-1", "NoDevFiles")]


def claim_gpus(count: int, run: str) -> None:
    """Hide all but `count` GPUs that no other worker of the run has, until this process ends.

    A claim is a lock on one byte of an empty file, so it needs no clean exit.
    """
    file = Path(tempfile.gettempdir(), f"firnfleet-gpus-{os.getuid()}")
    with disk_errors(file):
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    place = socket.gethostname(), os.getenv("SLURMD_NODENAME"), os.getenv("SLURM_JOB_ID"), run
    ours: list[str] = []
    for gpu in visible_gpus():
        byte = int.from_bytes(hashlib.blake2b(repr((*place, gpu)).encode(), digest_size=7).digest())
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
        except (BlockingIOError, PermissionError):
            continue
        if len(ours := [*ours, gpu]) == count:
            os.environ[_VISIBLE] = ",".join(ours)
            return
    raise InputError(
        f"resources.gpus: a call needs {count}, but {place[0]} shows {len(visible_gpus())}, of "
        f"which {len(ours)} are free of other workers. Use fewer workers, or set {_VISIBLE}."
    )
