"""Requests to stop: by signal, or by the clock."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from firnfleet.ensemble.errors import Stopped

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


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


class Stop:
    """Knows whether a run should stop, and why."""

    def __init__(self, seconds: float | None = None) -> None:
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
        self._signals.append(number)
        self.signalled = self.signalled or time.monotonic()
        if self._at_once:
            self._at_once = False
            raise KeyboardInterrupt  # no `except Exception` on the way can swallow this
