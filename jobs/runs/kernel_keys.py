"""The cache key of a compiled kernel: a hash of everything that its machine code depends on."""

import hashlib
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "math", "numpy", "numba")
"""Functions of these modules are identified by their names and the versions alone."""
_LAYOUT = 1  # the version of the format of a cache entry


def kernel_key(kernel: Any, argument_types: Any) -> str:
    """Return the key of a kernel, or raise TypeError if it uses a value that cannot be hashed.

    The code is hashed as it was imported. A checksum of the source files would file old code under
    a new key if they were edited or upgraded while a process runs.
    """
    import llvmlite
    import numba

    settings = {
        name: value
        for name, value in vars(numba.config).items()
        if name.isupper() and "THREAD" not in name and "CACHE" not in name
    }
    words = [
        repr((_LAYOUT, sys.version, np.__version__, numba.__version__, llvmlite.__version__)),
        repr(kernel.targetctx.codegen().magic_tuple()),  # the processor and its features
        repr(sorted(settings.items())),
        *_describe_types(argument_types),
        *_describe(kernel, set()),
    ]
    return hashlib.sha256("\0".join(words).encode()).hexdigest()


def _describe_types(types: Any) -> Iterator[str]:
    """Describe Numba types. Its name for a named tuple leaves out the order of the fields."""
    for each in types:
        yield str(each)
        yield from _describe(getattr(each, "instance_class", None), set())
        yield from _describe_types(getattr(each, "types", ()))


def _describe(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """Yield texts that identify a constant, or a function and all that it calls."""
    if value is None or value is ... or isinstance(value, int | float | complex | str | bytes):
        yield f"{type(value).__name__} {value!r}"
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape} {value.strides} {value.tobytes().hex()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple):
        yield from (*_describe(type(value), seen), str(len(value)))
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, type) and issubclass(value, tuple):
        yield f"{value.__module__}.{value.__qualname__} {getattr(value, '_fields', ())}"
        yield from _describe(tuple(getattr(value, "_field_defaults", {}).items()) or None, seen)
    elif hasattr(value, "py_func"):
        yield from _describe((value.py_func, *sorted(value.targetoptions.items())), seen)
    elif name := _name_in_library(value):
        yield name
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames))
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value not in seen:
            seen.add(value)
            yield from _describe((value.__code__, value.__defaults__, *_frozen_values(value)), seen)
    else:
        raise TypeError(f"A kernel that uses {value!r} cannot be cached.")


def _name_in_library(value: Any) -> str | None:
    if isinstance(value, ModuleType):
        module, name = value.__name__, ""
    elif isinstance(value, type | BuiltinFunctionType | FunctionType | np.ufunc):
        module, name = getattr(value, "__module__", None) or "", value.__name__
    else:
        return None
    return f"{module}.{name}" if module.partition(".")[0] in _LIBRARIES else None


def _frozen_values(function: FunctionType) -> list[Any]:
    """Return the globals and the enclosed variables that Numba freezes into a function."""
    scope = function.__globals__
    named = [(name, scope[name]) for name in _names(function.__code__) if name in scope]
    return [*named, *(cell.cell_contents for cell in function.__closure__ or ())]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
