"""A checksum of a function and all that it refers to, which is the same in every session.

That of its pickle is not: a pickle holds the names of notebook cells, line numbers and the order of
sets.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from firnfleet.jobs.user_code.pickle_rules import (
    RECACHE_NAME,
    is_importable,
    is_named,
    recache,
    special_reduction,
)

_PLAIN = (type(None), bool, int, float, complex, str, type(...))
_OF_CODE = ("code", "consts", "names", "varnames", "argcount", "kwonlyargcount", "exceptiontable")
_INCIDENTAL = (
    "__dict__",
    "__weakref__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
)


class Fingerprint:
    """Walks through objects as pickling would.

    On the way it gathers the `modules` that they need, the `unfindable` modules that must be
    pickled too, and the functions and classes `in_main`. After an error, `trail` ends with the
    variable that led to it.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.unfindable: set[ModuleType] = set()
        self.in_main: dict[str, Any] = {}
        self.trail: list[str] = []
        self._seen: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        """Return the checksum of a value."""
        if type(value) in _PLAIN:
            return repr(value)
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            text = "\0".join([type(value).__name__, *self._parts(value)])
            self._seen[id(value)] = value, self.of(text.encode(errors="backslashreplace"))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[str]:
        if type(value) in (list, tuple):
            return [self.of(item) for item in value]
        if type(value) is dict:
            return [self.of(item) for pair in value.items() for item in pair]
        if type(value) in (set, frozenset):
            return sorted(map(self.of, value))
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return [value.__name__]
        if isinstance(value, CodeType):
            return [self.of(getattr(value, f"co_{name}")) for name in _OF_CODE]
        if value is recache:
            return list(RECACHE_NAME)
        if callable(value) and is_importable(value):
            self.modules.add(value.__module__)
            return [value.__module__, value.__qualname__]
        if callable(value) and is_named(value):
            self.unfindable.add(sys.modules[value.__module__])
        name = getattr(value, "__qualname__", None) if callable(value) else None
        if isinstance(name, str) and getattr(sys.modules["__main__"], name, None) is value:
            self.in_main[name] = value
        if isinstance(value, FunctionType):
            return list(self._function(value))
        if isinstance(value, type) and value.__module__ == "builtins":
            return [value.__name__]
        if isinstance(value, type):
            members = {k: v for k, v in sorted(vars(value).items()) if k not in _INCIDENTAL}
            return [value.__name__, self.of(value.__bases__), self.of(members)]
        compiled = getattr(value, "_dispatcher", value) if "numba." in str(type(value)) else None
        if compiled is not None and hasattr(compiled, "py_func"):  # its pickle has a random name
            return [self.of(compiled.py_func), self.of(getattr(compiled, "targetoptions", None))]
        return [self.of(list(p) if isinstance(p, Iterator) else p) for p in _reduced(value)]

    def _function(self, function: FunctionType) -> Iterator[str]:
        code = function.__code__
        yield from map(self.of, (code, function.__defaults__, function.__kwdefaults__))
        yield self.of(vars(function))
        variables = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is empty
                variables[name] = cell.cell_contents
        imported = ""
        for step in _instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                variables[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                self.modules.add(imported := step.argval)
            elif step.opname == "IMPORT_FROM":
                self.modules.add(f"{imported}.{step.argval}")
        for name, value in variables.items():
            self.trail.append(name)
            yield self.of(value)
            self.trail.pop()


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _reduced(value: Any) -> tuple[Any, ...]:
    if special := special_reduction(value):
        return special
    reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    return (reduced,) if isinstance(reduced, str) else reduced
