"""What one round hands to the next, and its packing into plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from firnfleet.ensemble.inference.emulation.gauss_newton import Search
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class Rival:
    """The end of a search that may hold some of the mass: its call, and Laplace's estimates."""

    call: int
    share: float
    laplace: Gaussian


@dataclass(frozen=True)
class Survey:
    """What so many `searches` found. The last two fields are from `checks.straightness`."""

    searches: int
    rivals: tuple[Rival, ...]
    linearity: float
    reversals: float


@dataclass(frozen=True)
class Starting:
    """The round draws from the prior."""


@dataclass(frozen=True)
class Searching:
    """The round holds equally many calls for each search that has not arrived."""

    begun: int
    searches: tuple[Search, ...]


@dataclass(frozen=True)
class Learning:
    """The round teaches the emulator about a region, and so will `rounds_left` more."""

    survey: Survey
    region: Gaussian
    rounds_left: int


@dataclass(frozen=True)
class Correcting:
    """The last round. `emulated` is the emulator's log density at every call, of any round.

    `memory` is that of the sampler that drew the round from the emulator.
    """

    survey: Survey
    region: Gaussian
    emulated: Array
    memory: float


State = Starting | Searching | Learning | Correcting
_PHASES = get_args(State)


def pack(state: State) -> dict[str, Array]:
    """Return an array for each field. The items of a tuple are stacked along a first axis."""
    return {"phase": np.array(_PHASES.index(type(state))), **_packed(state, "state")}


def unpack(arrays: Mapping[str, Array]) -> State:
    """Undo `pack`."""
    state: State = _unpacked(_PHASES[int(arrays["phase"].item())], arrays, "state")
    return state


def _packed(value: Any, name: str) -> dict[str, Array]:
    if is_dataclass(value):
        parts = (_packed(getattr(value, f.name), f"{name}_{f.name}") for f in fields(value))
        return {key: array for part in parts for key, array in part.items()}
    if isinstance(value, tuple):
        items = [_packed(item, name) for item in value]
        return {key: np.stack([item[key] for item in items]) for key in items[0]}
    return {name: np.array(int(value) if isinstance(value, bool) else value)}


def _unpacked(kind: Any, arrays: Mapping[str, Array], name: str) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind).items()
        return kind(**{key: _unpacked(hint, arrays, f"{name}_{key}") for key, hint in hints})
    if get_origin(kind) is tuple:
        keys = [key for key in arrays if key.startswith(f"{name}_")]
        rows = zip(*(arrays[key] for key in keys), strict=True)
        items = (dict(zip(keys, row, strict=True)) for row in rows)
        return tuple(_unpacked(get_args(kind)[0], item, name) for item in items)
    array = np.array(arrays[name], order="C")
    return kind(array.item()) if kind in (bool, int, float) else array
