"""Merging the members of sweeps."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.merging.axes import Axes
from firnfleet.ensemble.merging.blocks import BlockedArray, block_rows
from firnfleet.ensemble.merging.crossed import CROSS
from firnfleet.ensemble.merging.executors import Executor, stretches
from firnfleet.ensemble.merging.member_rows import (
    OF_CALLS,
    Piece,
    Tally,
    changed_parameters,
    common_columns,
    compare_axes,
    named_like_parameters,
    write_rows,
)
from firnfleet.ensemble.merging.outputs import OutputCatalogue
from firnfleet.ensemble.merging.writer import attach, create_blocked, mark_dates
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.counts import MemberCounts
from firnfleet.ensemble.storage.layouts import layouts_of
from firnfleet.ensemble.storage.parts import MEMBERS, Part, cover
from firnfleet.ensemble.storage.store import Record, Store

_BOOKKEEPING = {
    "member": Variable("1", "Member"),
    "status": Variable("1", "Whether the member is ok or failed"),
    "error": Variable("1", "Why the member failed"),
}


@dataclass(frozen=True)
class SweepSource:
    """The parts of one run. Its members are numbered from `offset` in the result."""

    store: Store
    records: Mapping[Part, Record]
    offset: int = 0


@dataclass(frozen=True)
class MergedMembers:
    """The contents of the group `members`. Groups derived from it need its `coordinates`."""

    counts: MemberCounts
    """With a cross, these count calls."""
    numeric: dict[str, BlockedArray]
    """The arrays that can be summarised."""
    coordinates: dict[str, Labelled]
    notes: list[str]
    warnings: list[str]
    used: set[tuple[Store, Part]]
    """The parts that were read, and so verified."""


def merge_members(
    root: zarr.Group,
    sources: Sequence[SweepSource],
    variables: Mapping[str, Variable],
    executor: Executor,
    cross: Mapping[str, Sequence[Any]] = {},
) -> MergedMembers:
    """Write the group `members`. Each worker holds one part and one block at a time."""
    folded = tuple(map(len, cross.values()))
    pieces = _pieces(sources, alike := math.prod(folded))
    first, total = pieces[0], math.ceil(pieces[-1].rows.stop / alike)
    stored = first.store.read(first.part, lambda key: not key[0].isdigit())
    columns = common_columns(first, stored, alike)
    layouts = [layout for piece in pieces for layout in piece.layouts]
    for name, variable in variables.items():
        if variable.replaces_parameter and any(name in layout for layout in layouts):
            columns.pop(name, None)
    catalogue = OutputCatalogue(layouts, columns, _changed(pieces, list(columns), executor))
    shapes = {name: column.shape[1:] for name, column in columns.items()}
    axes = Axes(catalogue, {**variables, **_BOOKKEEPING}, shapes)
    rows = block_rows(((*folded, *shape) for shape in axes.shapes.values()), total)
    steps = [
        _within(pieces, range(stretch.start * alike, stretch.stop * alike))
        for stretch in stretches(total, rows, executor.size)
    ]
    if candidates := axes.candidates():
        axes.combine(executor.map(partial(compare_axes, catalogue, candidates, rows), steps))
    axes.finish()
    for name, values in cross.items():
        label = axes.variables.pop(name)
        marked = {**label.attributes, CROSS: 1}
        axes.coordinates[name] = Labelled(values, label.units, label.long_name, (name,), marked)

    # An output that still has a parameter's name equals it, and gives only its label.
    written = axes.variables.keys() - columns.keys()
    outputs = {name: each for name, each in catalogue.outputs.items() if name in written}
    dtypes = {name: column.dtype for name, column in columns.items()}
    for name, output in outputs.items():
        is_number = output.label.kind == "number"
        dtypes[name] = np.dtype(axes.variables[name].dtype) if is_number else output.blank(0).dtype
    group = root.create_group(
        "members", attributes={"coordinates": " ".join(axes.differing)} if axes.differing else {}
    )
    arrays = {}
    for name, variable in axes.variables.items():
        shape, dtype = axes.shapes[name], dtypes[name]
        if name in outputs or name in OF_CALLS:
            variable, shape = replace(variable, dims=(*cross, *variable.dims)), (*folded, *shape)
        arrays[name] = create_blocked(group, name, variable, {"member": total}, shape, dtype, rows)
    write = partial(write_rows, catalogue, outputs, arrays, folded)
    tally, done = Tally.of_all(executor.map(write, steps)), sum(len(each.rows) for each in pieces)

    mark_dates(arrays.values())
    attach(group, axes.coordinates, always=True)
    dates = [name for name in outputs if outputs[name].label.kind == "time"]
    renamed = [
        f"The output {name} differs from the parameter of that name, and is stored as {stored}."
        for name, stored in catalogue.output_names.items()
    ]
    return MergedMembers(
        MemberCounts(done, tally.failed, tally.first_error),
        {
            name: array
            for name, array in arrays.items()
            if array.dtype.kind in "fiub" and name not in ("member", *dates)
        },
        axes.coordinates,
        [*renamed, *tally.notes(outputs, done - tally.failed)],
        [*tally.warnings(catalogue), *axes.warnings],
        {(piece.store, piece.part) for piece in pieces},
    )


def _pieces(sources: Sequence[SweepSource], alike: int) -> list[Piece]:
    """Return the stored calls in order, each once. A member with any has rows for all `alike`."""
    covered = [(each, *found) for each in sources for found in cover(each.records, MEMBERS)]
    pieces, row, reached = [], 0, 0
    for source, part, first in sorted(covered, key=lambda found: found[0].offset + found[2]):
        start = source.offset + first
        absent = max(0, start // alike - math.ceil(reached / alike))  # members without any call
        row += start - reached - absent * alike
        rows, reached = range(row, row := row + part.stop - first), source.offset + part.stop
        layouts = layouts_of(source.records[part])
        pieces.append(Piece(source.store, part, source.offset, layouts, first - part.start, rows))
    return pieces


def _changed(pieces: Sequence[Piece], parameters: list[str], executor: Executor) -> list[str]:
    """Return the parameters from which an output of the same name differs."""
    suspects = [piece for piece in pieces if named_like_parameters(piece, parameters)]
    steps = [suspects[start :: executor.size] for start in range(min(executor.size, len(suspects)))]
    found = executor.map(partial(changed_parameters, parameters), steps) if steps else []
    return sorted(set().union(*found))


def _within(pieces: Sequence[Piece], rows: range) -> list[Piece]:
    """Return the pieces that give these rows of the result, cut to them."""
    first = bisect_right(pieces, rows.start, key=lambda piece: piece.rows.stop)
    stop = bisect_left(pieces, rows.stop, key=lambda piece: piece.rows.start)
    return [piece.within(rows) for piece in pieces[first:stop]]
