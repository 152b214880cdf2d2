"""Merging chains into the groups that ArviZ knows."""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import zarr

from firnfleet.ensemble.execution.stepping import DERIVED
from firnfleet.ensemble.merging.axes import with_label
from firnfleet.ensemble.merging.blocks import BlockedArray, RowWriter, block_rows
from firnfleet.ensemble.merging.executors import Executor, stretches
from firnfleet.ensemble.merging.writer import create_blocked, labels, mark_dates, put
from firnfleet.ensemble.model.outputs import labels_of
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.layouts import unpack
from firnfleet.ensemble.storage.parts import Part, cover
from firnfleet.ensemble.storage.store import Record, Store

_STATISTICS = {
    "lp": "Log posterior density, up to a constant",
    "acceptance_rate": "Probability of acceptance",
    "calls": "Evaluations of the density in the last step",
    "diverging": "Whether the trajectory diverged",
    "energy": "Hamiltonian",
    "n_steps": "Leapfrog steps",
    "step_size": "Step size",
    "tree_depth": "Doublings of the trajectory",
}


@dataclass(frozen=True)
class ChainSource:
    """One chain: the valid parts of its run, its stream there, and its number in the result."""

    store: Store
    records: Mapping[Part, Record]
    stream: str
    number: int

    @cached_property
    def covering(self) -> list[tuple[Part, int]]:
        """Its parts in order, each with its first iteration that no earlier one has."""
        return list(cover(self.records, self.stream))


@dataclass(frozen=True)
class MergedDraws:
    """The arrays of `posterior`, and the parts that were read for them, and so verified."""

    quantities: dict[str, BlockedArray]
    used: set[tuple[Store, Part]]


class _Stretch(NamedTuple):
    """One step of the merge: the rows from `start` of the result's chain number `place`.

    Each of the `parts` comes with the iterations to take from it, and those for which it stores
    details (the arrays that only some draws have).
    """

    store: Store
    place: int
    start: int
    parts: list[tuple[Part, range, list[int]]]


def merge_draws(
    root: zarr.Group,
    chains: Sequence[ChainSource],
    iterations: range,
    variables: Mapping[str, Variable],
    executor: Executor,
    *,
    warmup: bool = False,
    without: Collection[str] = (),
) -> MergedDraws:
    """Write `posterior` and `sample_stats`, or their warm-up twins."""
    shapes, variables = _contents(chains[0], variables, with_details=not warmup)
    shapes = {key: shapes[key] for key in shapes if key.removeprefix("posterior/") not in without}
    rows = block_rows(shapes.values())
    leading = {"chain": len(chains), "draw": len(iterations)}
    groups = {
        name: root.create_group(f"warmup_{name}" if warmup else name)
        for name in ("posterior", "sample_stats")
    }
    for group in groups.values():
        put(group, "chain", Labelled([chain.number for chain in chains], "1", "Chain", ("chain",)))
        put(group, "draw", Labelled(np.arange(len(iterations)), "1", "Draw", ("draw",)))

    steps = [
        _stretch(chain, place, iterations, stretch)
        for place, chain in enumerate(chains)
        for stretch in stretches(len(iterations), rows, -(-executor.size // len(chains)))
    ]
    types = steps[0].store.types(steps[0].parts[0][0])
    arrays, quantities = {}, {}
    for key, shape in shapes.items():
        kind, _, name = key.partition("/")
        group = groups["posterior" if kind == "details" else kind]
        dtype = types[key] if kind == "sample_stats" else variables[key].dtype
        arrays[key] = create_blocked(group, name, variables[key], leading, shape, dtype, rows)
        if kind != "sample_stats":
            quantities[name] = arrays[key]
    executor.map(partial(_write_rows, arrays), steps)
    mark_dates(quantities.values())
    return MergedDraws(quantities, {(step.store, each[0]) for step in steps for each in step.parts})


def label_derived(
    chain: ChainSource, declared: Mapping[str, Variable]
) -> tuple[dict[str, Variable], dict[str, Labelled]]:
    """Return the variables, with the derived quantities' own labels, and their coordinates."""
    part, _ = chain.covering[0]
    variables, coordinates = dict(declared), {}
    if record := chain.records[part].get("derived"):
        arrays = chain.store.read(part, lambda name: name.startswith(DERIVED))
        derived = (
            next(unpack({k.removeprefix(DERIVED): v for k, v in arrays.items()}, record)) or {}
        )
        for name, label in labels_of(derived).items():
            given = with_label(name, declared.get(name, Variable("1", name)), label)
            variables[name] = replace(given, dims=given.dims or label.dims or ())
            if label.coordinate:
                values = np.asarray(derived[name], int if label.whole else None)
                coordinates[name] = Labelled(
                    values, given.units, given.long_name, label.dims or (), given.attributes
                )
    return variables, coordinates


def _contents(
    chain: ChainSource, variables: Mapping[str, Variable], *, with_details: bool
) -> tuple[dict[str, tuple[int, ...]], dict[str, Variable]]:
    """Return the shape and the description of each array that a chain's parts hold."""
    records = [chain.records[part] for part, _ in chain.covering]
    shapes = {
        key: tuple(shape)
        for record in records
        for key, shape in record["shapes"].items()
        if with_details or not key.startswith("details/")
    }
    names = {key: key.partition("/")[2] for key in shapes}
    quantities = [key for key in shapes if not key.startswith("sample_stats/")]
    described = labels(variables, {names[key]: shapes[key] for key in quantities})
    by_key = {key: Variable("1", _STATISTICS.get(name, name)) for key, name in names.items()}
    for key in quantities:
        by_key[key] = variable = described[names[key]]
        if key.startswith("details/"):
            every = {"kept_every": records[0]["details_every"]}
            by_key[key] = replace(variable, attributes={**variable.attributes, **every})
    return shapes, by_key


def _stretch(chain: ChainSource, place: int, iterations: range, rows: range) -> _Stretch:
    wanted, parts = iterations[rows.start : rows.stop], []
    for part, first in chain.covering:
        if kept := wanted[bisect_left(wanted, first) : bisect_left(wanted, part.stop)]:
            parts.append((part, kept, chain.records[part].get("detailed", [])))
    return _Stretch(chain.store, place, rows.start, parts)


def _write_rows(targets: Mapping[str, BlockedArray], stretch: _Stretch) -> None:
    """Write the blocks of a stretch, and verify the checksums of its parts."""
    writers = {key: RowWriter(targets[key], stretch.start, (stretch.place,)) for key in targets}
    for part, kept, detailed in stretch.parts:
        arrays = stretch.store.read(part, targets.__contains__, verify=True)
        taken = slice(kept[0] - part.start, kept[-1] + 1 - part.start, kept.step)
        for key, writer in writers.items():
            if key.startswith("details/"):
                _append_details(writer, arrays.get(key), detailed, kept)
            else:
                writer.append(arrays[key][taken])


def _append_details(
    writer: RowWriter, stored: np.ndarray | None, detailed: list[int], kept: range
) -> None:
    """Add the rows of an array that only some draws have, with NaN for the others."""
    written = 0
    if stored is not None:
        _, places, rows = np.intersect1d(kept, detailed, return_indices=True)
        for place, row in zip(places.tolist(), rows.tolist(), strict=True):
            writer.skip(place - written)
            writer.append(stored[row : row + 1])
            written = place + 1
    writer.skip(len(kept) - written)
