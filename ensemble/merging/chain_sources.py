"""The draws of one chain, as a merge reads them: from a run's parts, or from a result.

An array's key is `posterior/NAME`, `sample_stats/NAME`, or `details/NAME` if only some draws have
it. Iterations count from the start of the warm-up.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.execution.stepping import DERIVED
from firnfleet.ensemble.merging.axes import with_label
from firnfleet.ensemble.model.outputs import labels_of
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.layouts import unpack
from firnfleet.ensemble.storage.parts import Part, cover
from firnfleet.ensemble.storage.store import Record, Store

DETAILS = "details/"

Labels = tuple[dict[str, Variable], dict[str, Labelled]]
Blocks = Iterator[tuple[str, NDArray[Any]]]
Reader = Callable[[Mapping[str, Shape]], Blocks]
"""Yields the next rows of each array that it is asked for, under its key. It can be pickled."""


class ChainSource(Protocol):
    """One chain."""

    @property
    def number(self) -> int:
        """Its number among the chains of the merge."""

    @property
    def warmup(self) -> int:
        """The iterations before its first draw."""

    @property
    def length(self) -> int:
        """All of its iterations."""

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of one row of each array."""

    def labels(self, declared: Mapping[str, Variable]) -> Labels:
        """Return its variables and their coordinates, given those that its study declares."""

    def types(self, iteration: int) -> Mapping[str, Any]:
        """Return the type of each of `sample_stats`."""

    def reader(self, iterations: range, *, verify: bool = False) -> Reader:
        """Return the reader of some iterations. With `verify`, it tests whole parts."""

    def evidence(self, stop: int) -> Record | None:
        """Return a population's `log_evidence`, `unmixed` and `calls_in_a_row` up to `stop`."""


@dataclass(frozen=True)
class ChainInParts:
    """A `ChainSource`: the valid parts of a run, and the chain's stream there."""

    store: Store
    records: Mapping[Part, Record]
    stream: str
    number: int
    warmup: int

    @cached_property
    def covering(self) -> list[tuple[Part, int]]:
        """Its parts in order, each with its first iteration that no earlier one has."""
        return list(cover(self.records, self.stream))

    @property
    def length(self) -> int:
        return self.covering[-1][0].stop

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        stored = (self.records[part]["shapes"] for part, _ in self.covering)
        return {key: tuple(shape) for each in stored for key, shape in each.items()}

    def labels(self, declared: Mapping[str, Variable]) -> Labels:
        part, _ = self.covering[0]
        variables, coordinates, derived = dict(declared), {}, None
        if layout := self.records[part].get("derived"):
            arrays = self.store.read(part, lambda name: name.startswith(DERIVED))
            derived = next(unpack({k.removeprefix(DERIVED): v for k, v in arrays.items()}, layout))
        for name, label in labels_of(derived := derived or {}).items():
            given = with_label(name, declared.get(name, Variable("1", name)), label)
            variables[name] = replace(given, dims=given.dims or label.dims or ())
            if label.coordinate:
                values = np.asarray(derived[name], int if label.whole else None)
                coordinates[name] = Labelled(
                    values, given.units, given.long_name, label.dims or (), given.attributes
                )
        for name in (key.removeprefix(DETAILS) for key in self.shapes if key.startswith(DETAILS)):
            given = variables.get(name, Variable("1", name))
            every = {"kept_every": self.records[part]["details_every"]}
            variables[name] = replace(given, attributes={**given.attributes, **every})
        return variables, coordinates

    def types(self, iteration: int) -> Mapping[str, Any]:
        return self.store.types(next(iter(self.parts_with(range(iteration, iteration + 1)))))

    def reader(self, iterations: range, *, verify: bool = False) -> Reader:
        parts = self.parts_with(iterations).items()
        wanted = [(part, kept, self.records[part].get("detailed", [])) for part, kept in parts]
        return partial(_read_parts, self.store, wanted, verify)

    def evidence(self, stop: int) -> Record | None:
        record = self.records[[*self.parts_with(range(stop))][-1]]
        return record if "log_evidence" in record else None

    def parts_with(self, iterations: range) -> dict[Part, range]:
        """Return the parts that give these iterations, and those that each gives."""
        cut = partial(bisect_left, iterations)
        found = ((part, iterations[cut(first) : cut(part.stop)]) for part, first in self.covering)
        return {part: kept for part, kept in found if kept}


def _read_parts(
    store: Store,
    parts: Sequence[tuple[Part, range, list[int]]],
    verify: bool,
    shapes: Mapping[str, Shape],
) -> Blocks:
    """Each part comes with the iterations to take from it, and those that have details."""
    for part, kept, detailed in parts:
        arrays = store.read(part, shapes.__contains__, verify=verify)
        taken = slice(kept[0] - part.start, kept[-1] + 1 - part.start, kept.step)
        for key, shape in shapes.items():
            if key.startswith(DETAILS):
                yield from ((key, r) for r in _details(arrays.get(key), shape, detailed, kept))
            else:
                yield key, arrays[key][taken]


def _details(
    stored: NDArray[Any] | None, shape: Shape, detailed: list[int], kept: range
) -> Iterator[NDArray[Any]]:
    """Yield the rows of an array that only some draws have, with NaN for the others."""
    given = 0
    if stored is not None:
        _, places, rows = np.intersect1d(kept, detailed, return_indices=True)
        for place, row in zip(places.tolist(), rows.tolist(), strict=True):
            yield np.broadcast_to(np.nan, (place - given, *shape))
            yield stored[row : row + 1]
            given = place + 1
    yield np.broadcast_to(np.nan, (len(kept) - given, *shape))
