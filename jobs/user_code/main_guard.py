"""Catching a script that is its own model, and would start its run again as it is imported."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from firnfleet.ensemble.errors import InputError

_importing = threading.local()


class _StartedAgain(BaseException):
    """Passes through the script's own handlers, and the import's."""


class _NoGuard(InputError, SystemExit):
    """If nothing catches this, Python prints the message alone."""

    def __init__(self, module: str) -> None:
        self.code = (
            f"study: {module} starts a run whenever it is imported, and workers must import it. "
            'Put that call under a main guard: `if __name__ == "__main__":`.'
        )
        super().__init__(self.code)


@contextmanager
def catching_new_runs(module: str) -> Iterator[None]:
    """Turn a run that starts while `module` is imported into an `InputError`."""
    _importing.active = True
    try:
        yield
    except _StartedAgain:
        raise _NoGuard(module) from None
    finally:
        _importing.active = False


def refuse_while_importing() -> None:
    """Call this before a run starts."""
    if getattr(_importing, "active", False):
        raise _StartedAgain
