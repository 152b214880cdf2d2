"""Pickling what a worker cannot import: functions of a script or a notebook, and closures."""

import io
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.user_code.pickle_rules import RECACHE_NAME, recache, special_reduction

PICKLE = ".pickle"

_PYTHON = "{}.{}".format(*sys.version_info)


@dataclass(frozen=True)
class Pickled:
    """Functions by name, their pickle, a fingerprint of it, and the modules that they import."""

    functions: dict[str, Callable[..., Any]]
    content: bytes
    fingerprint: str
    modules: set[str]


def pickle_functions(functions: dict[str, Callable[..., Any]]) -> Pickled:
    """Pickle functions with all that they refer to, or raise `InputError`."""
    import cloudpickle

    from firnfleet.jobs.user_code.fingerprint import Fingerprint

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            return special_reduction(value) or super().reducer_override(value)

    walk, content = Fingerprint(), io.BytesIO()
    try:
        fingerprint = walk.of([_PYTHON, functions])
        pickle.dump(_PYTHON, content)
        with ExitStack() as stack:
            for module in walk.unfindable:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            Pickler(content).dump((functions, walk.in_main))
    except Exception as error:
        culprit = f", as it uses {walk.trail[-1]}" if walk.trail else ""
        raise InputError(
            f"study: {next(iter(functions))} cannot be sent to the workers{culprit} "
            f"({' '.join(str(error).split())}). Make that inside the function, or import the "
            "function from a file."
        ) from None
    return Pickled(functions, content.getvalue(), fingerprint, walk.modules)


def unpickle(content: bytes) -> dict[str, Any]:
    """Return the functions. What they use of the script joins `__main__`, where pools look."""
    stream = io.BytesIO(content)
    if (python := pickle.load(stream)) != _PYTHON:
        raise RuntimeError(f"it was pickled by Python {python}, and cannot run in {_PYTHON}")
    functions, in_main = _Unpickler(stream).load()
    vars(sys.modules["__main__"]).update(in_main)
    return in_main | functions


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return recache if (module, name) == RECACHE_NAME else super().find_class(module, name)
