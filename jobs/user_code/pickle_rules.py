"""Which objects are pickled by name, and which need more care than cloudpickle gives them."""

import functools
import pkgutil
import random
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from firnfleet.jobs.user_code.own_modules import find_module, own_file

_CACHED = type(functools.cache(len))
RECACHE_NAME = ("firnfleet.jobs.studies.own.reductions", "_cached")
"""The module and the name by which stored fingerprints and pickles know `recache`."""


def special_reduction(value: Any) -> tuple[Any, ...] | None:
    """Say how to pickle what cloudpickle would get wrong for us."""
    # A copy of a global generator, as in `from numpy.random import normal`, would not be seeded.
    if value is getattr(sys.modules.get("numpy.random.mtrand"), "_rand", NotImplemented):
        return pkgutil.resolve_name, ("numpy.random.mtrand:_rand",)
    if value is getattr(random.random, "__self__", NotImplemented):
        return pkgutil.resolve_name, ("random:random.__self__",)
    if type(value) is _CACHED and not is_importable(value):
        return recache, (value.__wrapped__, value.cache_parameters())
    if type(value) is functools.cached_property:  # in Python 3.11 it holds a lock
        return functools.cached_property, (value.func,), {"attrname": value.attrname}
    return None


def is_importable(value: Any) -> bool:
    """Say whether another process could find this function or class by its name."""
    return is_named(value) and not _is_unfindable(sys.modules[value.__module__])


def _is_unfindable(module: ModuleType) -> bool:
    """Say whether a module of the user's was loaded from a file that no import would find."""
    return bool(own_file(module.__spec__)) and not find_module(module.__name__, sys.path)


def is_named(value: Any) -> bool:
    """Say whether a function or a class stands under its own name in a module."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if module == "__main__" or module not in sys.modules or not isinstance(name, str):
        return False
    found: Any = sys.modules[module]
    for word in name.split("."):
        found = getattr(found, word, None)
    return found is value


def recache(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    """Rebuild a function that had `functools.cache`, with an empty cache."""
    return functools.lru_cache(**parameters)(function)
