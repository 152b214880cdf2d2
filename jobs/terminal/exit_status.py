"""Turning expected errors into a message and an exit status."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from firnfleet.ensemble.errors import InputError, RunError, Stopped

BAD_INPUT, STOPPED, FAILED = 2, 75, 1


@contextmanager
def exiting_on_error(say: Callable[[str], None]) -> Iterator[None]:
    """End the program, with no traceback, on an `InputError`, a `RunError` or a disk's fault."""
    try:
        yield
    except Stopped as stop:
        say(str(stop))
        sys.exit(STOPPED)
    except (InputError, RunError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
