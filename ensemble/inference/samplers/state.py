"""The state of a chain, and its conversion to and from the named values that a part stores."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class State:
    """Where a chain is. Each sampler's subclass adds all else that the chain remembers.

    A field holds a number, a numeric array, None, or a dataclass of such fields. The names of the
    innermost fields are the stored names, so they must be unique, and a rename changes the format.
    Numbers come back from the store as Python numbers, and arrays in C order.
    """

    position: Array
    log_density: float


def flatten(state: Any) -> dict[str, Any]:
    """Return the numbers and arrays of a state by name, leaving out fields that are None."""
    values: dict[str, Any] = {}
    for field in fields(state):
        value = getattr(state, field.name)
        if is_dataclass(value):
            values |= flatten(value)
        elif value is not None:
            values[field.name] = value
    return values


def unflatten(kind: Any, values: Mapping[str, Any], name: str = "") -> Any:
    """Undo `flatten`, given the type. Of a union, the first type that `values` can fill is used."""
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{each.name: unflatten(each.type, values, each.name) for each in fields(kind)})
    if get_origin(kind) in (Union, UnionType):
        for option in get_args(kind):
            with suppress(KeyError):
                return None if option is NoneType else unflatten(option, values, name)
    return values[name]
