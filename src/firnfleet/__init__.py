"""Parameter sweeps and MCMC chains for ice-core models, on a laptop or under SLURM.

The public interface is one function a command, `open_result`, and four exceptions. Each function is
imported on first use, so that `firnfleet --help` and `status` answer at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from firnfleet.ensemble.errors import InputError, RunError, Stopped, Unfinished

if TYPE_CHECKING:
    from firnfleet.jobs.commands.cancel import cancel
    from firnfleet.jobs.commands.doctor import doctor
    from firnfleet.jobs.commands.export import export
    from firnfleet.jobs.commands.inspect import inspect
    from firnfleet.jobs.commands.merge import merge
    from firnfleet.jobs.commands.new import new
    from firnfleet.jobs.commands.report import report
    from firnfleet.jobs.commands.run import run
    from firnfleet.jobs.commands.status import status
    from firnfleet.jobs.commands.submit import submit
    from firnfleet.jobs.commands.weigh import weigh
    from firnfleet.jobs.results.opening import open_result

__all__ = [
    "InputError",
    "RunError",
    "Stopped",
    "Unfinished",
    "cancel",
    "doctor",
    "export",
    "inspect",
    "merge",
    "new",
    "open_result",
    "report",
    "run",
    "status",
    "submit",
    "weigh",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"firnfleet has no attribute '{name}'")
    home = "results.opening" if name == "open_result" else f"commands.{name}"
    return getattr(importlib.import_module(f"firnfleet.jobs.{home}"), name)


def __dir__() -> list[str]:
    return __all__
