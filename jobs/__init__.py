"""The public interface of firnfleet: one function a command, `open_result`, and three errors.

Each is imported on first use, so that importing this package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, RunError, Stopped

if TYPE_CHECKING:
    from jobs.commands.exporting import export
    from jobs.commands.inspection import inspect
    from jobs.commands.merging import merge
    from jobs.commands.progress import status
    from jobs.commands.reporting import report
    from jobs.commands.running import run
    from jobs.commands.starting import new
    from jobs.commands.submitting import submit
    from jobs.results import open_result

__all__ = [
    "InputError",
    "RunError",
    "Stopped",
    "export",
    "inspect",
    "merge",
    "new",
    "open_result",
    "report",
    "run",
    "status",
    "submit",
]

_HOMES = {
    "export": "commands.exporting",
    "inspect": "commands.inspection",
    "merge": "commands.merging",
    "new": "commands.starting",
    "open_result": "results",
    "report": "commands.reporting",
    "run": "commands.running",
    "status": "commands.progress",
    "submit": "commands.submitting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jobs' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jobs.{_HOMES[name]}"), name)
