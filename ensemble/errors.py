"""The errors that reach a user as a message rather than as a traceback."""

import difflib
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """A job, a data file or an argument is wrong. The message says where, and what to do."""


class RunError(RuntimeError):
    """The work could not go on. What is already committed is kept, and the run can be resumed."""


class Stopped(RunError):
    """The run was asked to stop, or ran out of time. The same command resumes it."""


class Unfinished(Exception):
    """A member raises this to be called again in its folder, later. It needs `sweep.restart`."""


def describe(error: BaseException) -> str:
    """Format an exception in one line, with the file and line where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"


def tolerate(error: Exception) -> str:
    """Warn of a bug in firnfleet that should not cost the result, and describe it.

    Under pytest the warning is an error.
    """
    warnings.warn(f"A fault in firnfleet was passed over. {describe(error)}", Warning, stacklevel=2)
    return describe(error)


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known word nearest to `word`, or else lists them all."""
    by_lower_case = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}." if by_lower_case else "Remove it."
