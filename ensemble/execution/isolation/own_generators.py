"""Detecting a random generator that a user's model keeps between calls."""

import gc
import pickle
import random
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)
_MOST_OBJECTS = 200_000


class OwnGenerators:
    """Watches the generators that can be reached from the model's global `variables`.

    Every process would draw the same numbers from such a generator, so its noise would repeat among
    the members. It does no harm if each call seeds it, or if only the first call draws, to fill a
    cache.
    """

    def __init__(self, variables: Callable[[], Mapping[str, Any]]) -> None:
        self._variables = variables
        self._states = {found: _state(found) for _, found in _find(variables())}
        self._names: dict[Any, str] = {}
        self._drawn_at_first: set[Any] = set()

    def after_first_call(self, *, is_only: bool = False) -> None:
        """Note what was drawn. If it `is_only` call, no repeat can show that this is harmless."""
        self._names = {found: name for name, found in _find(self._variables())}
        before, self._states = self._states, {found: _state(found) for found in self._names}
        self._drawn_at_first = {g for g in self._names if before.get(g) != self._states[g]}
        if is_only and (drawn := self._drawn_at_first & before.keys()):
            raise self._refusal(drawn.pop())

    def check(self, call_again: Callable[[], object]) -> None:
        """Raise `InputError` for a harmful generator. `call_again` repeats the latest call."""
        before = {generator: _state(generator) for generator in self._names}
        drawn_since = {g for g in before if before[g] != self._states[g]}
        if not (drawn := drawn_since | self._drawn_at_first):
            return
        for generator in drawn:
            generator.random()
        advanced = {generator: _state(generator) for generator in drawn}
        call_again()
        for generator in drawn:
            if (state := _state(generator)) == before[generator]:  # the call has seeded it
                del self._names[generator]
            elif state != advanced[generator] or generator in drawn_since:
                raise self._refusal(generator)
            self._states[generator] = state
        self._drawn_at_first = set()

    def _refusal(self, generator: Any) -> InputError:
        return InputError(
            f"study: the model draws from a generator of its own, in {self._names[generator]}. It "
            "is not seeded for each call, so the noise would depend on the workers, and may "
            "repeat. Give the function an argument `rng`, draw from that, and add --accept-edits."
        )


def _find(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each generator with the variable that leads to it. Libraries' code is not entered."""
    seen = {id(np.random.mtrand._rand), id(getattr(random.random, "__self__", None))}
    homes = {name.rpartition(".")[0] for name in variables}
    waiting = deque(variables.items())
    while waiting and len(seen) < _MOST_OBJECTS:
        name, value = waiting.popleft()
        if id(value) in seen or issubclass(type(value), ModuleType | random.SystemRandom):
            continue
        seen.add(id(value))
        if issubclass(type(value), _KINDS):
            yield name, value
        elif type(value) is FunctionType:
            inside = value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)
            waiting += ((name, each) for each in inside)
        elif type(value) is MethodType:
            waiting += [(name, value.__self__), (name, value.__func__)]
        elif not issubclass(type(value), type) or value.__module__ in homes:
            waiting += ((name, each) for each in filter(gc.is_tracked, gc.get_referents(value)))


def _state(generator: Any) -> bytes:
    return pickle.dumps(generator)
