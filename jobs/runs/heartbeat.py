"""A heartbeat file, by which `status` sees a process that works on a run outside SLURM."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from firnfleet.ensemble.storage.scratch import TOKEN
from firnfleet.jobs.runs.directory import RunFolder

_BEAT, _SILENCE = 15, 60  # seconds
_NAMES = f".{TOKEN}.alive"


@contextmanager
def beating(run: RunFolder) -> Iterator[None]:
    """Keep touching a file of this process's own in the run. No work depends on it."""
    file, over = run.path / f".{secrets.token_hex(6)}.alive", threading.Event()

    def touch() -> None:
        with suppress(OSError):
            file.touch()

    def beat() -> None:
        while not over.wait(_BEAT):
            touch()

    for other in run.path.glob(_NAMES):  # left by a kill
        with suppress(OSError):
            if time.time() - other.stat().st_mtime > _SILENCE:
                other.unlink()
    touch()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        with suppress(OSError):
            file.unlink()


def is_alive(run: RunFolder) -> bool:
    """Say whether a process has lately shown that it is at work on the run."""
    for file in run.path.glob(_NAMES):
        with suppress(OSError):
            if time.time() - file.stat().st_mtime < _SILENCE:
                return True
    return False
