"""Requests to stop: by signal, or by the clock."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from firnfleet.ensemble.errors import Stopped
from firnfleet.ensemble.execution.deadlines import own_deadline

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
STOP_FILE = "FIRNFLEET_STOP_FILE"
"""The environment variable that names a file which, once it exists, stands for SIGUSR1."""
_POLL = 0.2  # seconds


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """Restore the handlers of the signals that stop a run when the block ends."""
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in SIGNALS if main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def watching_stop_file() -> Iterator[None]:
    """Signal this process if the stop file appears, since a launcher may not pass signals on."""
    over = threading.Event()

    def watch(file: Path) -> None:
        while not over.wait(_POLL):
            if os.path.exists(file):  # noqa: PTH110 (it raises no I/O error)
                os.kill(os.getpid(), signal.SIGUSR1)
                return

    if file := os.environ.pop(STOP_FILE, None):
        threading.Thread(target=watch, args=[Path(file)], daemon=True).start()
    try:
        yield
    finally:
        over.set()


class Stop:
    """Knows whether a run should stop, and why."""

    def __init__(self, seconds: float | None = None) -> None:
        self.deadline = min(
            own_deadline(), time.time() + (math.inf if seconds is None else seconds)
        )
        """When the run is due to be stopped, by this clock or by the job's."""
        self.is_premature: Callable[[], bool] = lambda: False
        """Says whether a SIGUSR1 only foretells a stop that the job's clock will make in time."""
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._signals: list[int] = []
        self._at_once = False
        self.signalled: float | None = None
        """When the first signal came, on the monotonic clock."""

    @property
    def reason(self) -> str | None:
        if self._signals:
            return signal.Signals(self._signals[0]).name
        if self._deadline is not None and time.monotonic() > self._deadline:
            return "the time limit"
        return None

    @property
    def terminated(self) -> bool:
        """Whether SIGTERM has come, first or after another request."""
        return signal.SIGTERM in self._signals

    @property
    def insistent(self) -> bool:
        """Whether Ctrl-C came twice."""
        return self._signals.count(signal.SIGINT) > 1

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals during a block. Off the main thread only the clock can stop a run."""
        with keeping_handlers():
            for number in SIGNALS if threading.current_thread() is threading.main_thread() else ():
                signal.signal(number, self._on_signal)
            yield

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal, but not the clock, interrupt a block that has nothing to commit."""
        self._at_once = True
        try:
            if self._signals:
                raise KeyboardInterrupt
            yield
        except KeyboardInterrupt:
            raise self.error() from None
        finally:
            self._at_once = False

    def error(self) -> Stopped:
        """Return the exception that reports this stop."""
        return Stopped(f"Stopped by {self.reason or 'an interrupt'}. The same command resumes.")

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGUSR1 and self.is_premature():
            return
        self._signals.append(number)
        self.signalled = self.signalled or time.monotonic()
        if self._at_once:
            self._at_once = False
            raise KeyboardInterrupt  # no `except Exception` on the way can swallow this
