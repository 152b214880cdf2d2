"""The steps of merging a sweep. Each reads the parts for one range of the result's rows."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from firnfleet.ensemble.merging.axes import CommonAxis
from firnfleet.ensemble.merging.blocks import BlockedArray, RowWriter
from firnfleet.ensemble.merging.crossed import MISSING, CallWriter
from firnfleet.ensemble.merging.outputs import MergedOutput, OutputCatalogue, padded_rows
from firnfleet.ensemble.model.output_values import TEXT
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.layouts import Arrays, Layout, stack_of
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Store

OF_CALLS = {"status": MISSING, "error": ""}
"""The arrays that, like outputs, have an entry for each call, and that of a missing call."""
_PARAMETERS = "parameters/"


class Piece(NamedTuple):
    """A part whose members, after the first `skipped`, become these `rows` of the result.

    `offset` is added to the members' numbers. With a cross, these numbers and rows are of calls.
    """

    store: Store
    part: Part
    offset: int
    layouts: list[Layout]
    skipped: int
    rows: range

    @property
    def taken(self) -> slice:
        """The rows of the part that are used."""
        return slice(self.skipped, self.skipped + len(self.rows))

    def within(self, rows: range) -> Self:
        """Return as much of the piece as lies in these rows of the result."""
        kept = range(max(self.rows.start, rows.start), min(self.rows.stop, rows.stop))
        return self._replace(skipped=self.skipped + kept.start - self.rows.start, rows=kept)


@dataclass
class Tally:
    """Counts the members that failed and, for each output, those that give it or need padding."""

    failed: int = 0
    first_error: str | None = None
    given: Counter[str] = field(default_factory=Counter)
    short: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of_all(cls, tallies: Iterable[Self]) -> Self:
        """Add up tallies, which come in the order of the members."""
        total = cls()
        for each in tallies:
            total.add_failures(each.failed, each.first_error)
            total.given += each.given
            total.short += each.short
        return total

    def add_failures(self, count: int, first_error: str | None) -> None:
        self.failed += count
        self.first_error = self.first_error or first_error

    def add_output(
        self, output: MergedOutput, sources: dict[int, str], arrays: Arrays, taken: slice
    ) -> None:
        for place, stored in sources.items():
            before = int(np.count_nonzero(arrays["layout"][: taken.start] == place))
            count = int(np.count_nonzero(arrays["layout"][taken] == place))
            self.given[output.name] += count
            if (shapes := arrays.get(f"shapes/{place}/{stored}")) is not None:
                differing = (shapes[before : before + count] != output.shape).any(axis=1)
                self.short[output.name] += int(differing.sum())
            elif arrays[f"{place}/{stored}"].shape[1:] != output.shape:
                self.short[output.name] += count

    def notes(self, names: Collection[str], succeeded: int) -> Iterator[str]:
        if short := [f"{name} ({self.short[name]})" for name in names if self.short[name]]:
            yield (
                "Series are padded with NaN, in this many members: "
                f"{', '.join(short)}. Statistics at each place are of the members that reach it."
            )
        if rare := [
            f"{name} ({self.given[name]})" for name in names if self.given[name] < succeeded
        ]:
            yield (
                f"Given by only this many of {succeeded} members, and summarised over those: "
                f"{', '.join(rare)}."
            )

    def warnings(self, catalogue: OutputCatalogue) -> Iterator[str]:
        for given, forms in catalogue.forms.items():
            if len(forms) > 1:
                kinds = (
                    f"{each.name} ({each.form()}, in {self.given[each.name]})" for each in forms
                )
                yield (
                    f"The output {given} is not the same kind of thing in all members, so it is "
                    f"kept apart as {' and '.join(kinds)}. To leave an output out, give None."
                )


def common_columns(piece: Piece, arrays: Arrays, alike: int) -> Arrays:
    """Return the arrays that every call has, failed or not. A member has `alike` calls."""
    columns = {
        "member": (piece.offset + np.arange(piece.part.start, piece.part.stop)) // alike,
        "status": np.where(arrays["layout"] < 0, "failed", "ok").astype(TEXT),
        "error": arrays["error"],
        **{k.removeprefix(_PARAMETERS): v for k, v in arrays.items() if k.startswith(_PARAMETERS)},
    }
    return {name: column[piece.taken] for name, column in columns.items()}


def named_like_parameters(piece: Piece, parameters: Collection[str]) -> list[tuple[int, str]]:
    """Return (layout, name) for each output that has a parameter's name and is not an axis."""
    return [
        (place, name)
        for place, layout in enumerate(piece.layouts)
        for name in parameters
        if name in layout and not layout[name][1].coordinate
    ]


def changed_parameters(parameters: Collection[str], pieces: Sequence[Piece]) -> set[str]:
    """Return the names under which some member gives an output that differs from its parameter."""
    changed: set[str] = set()
    for piece in pieces:
        if not (outputs := named_like_parameters(piece, {*parameters} - changed)):
            continue
        keys = _keys({place: name} for place, name in outputs)
        keys |= {"layout", *(_PARAMETERS + name for _, name in outputs)}
        arrays = piece.store.read(piece.part, keys.__contains__)
        for place, name in outputs:
            given = arrays[_PARAMETERS + name][arrays["layout"] == place]
            returned = stack_of(arrays, place, name)
            numeric = given.dtype.kind == arrays[f"{place}/{name}"].dtype.kind == "f"
            if not np.array_equal(given, returned, equal_nan=numeric):
                changed.add(name)
    return changed


def compare_axes(
    catalogue: OutputCatalogue, axes: Mapping[str, CommonAxis], rows: int, pieces: Sequence[Piece]
) -> dict[str, CommonAxis]:
    """Compare axes across the members of some parts. An axis that differs is not read again."""
    compared = deepcopy(dict(axes))
    for piece in pieces:
        sources = {
            name: catalogue.sources(piece.layouts, catalogue.outputs[name])
            for name, axis in compared.items()
            if axis.agrees
        }
        if not sources:
            break
        arrays = piece.store.read(piece.part, {"layout", *_keys(sources.values())}.__contains__)
        for name, found in sources.items():
            for block in padded_rows(catalogue.outputs[name], found, arrays, piece.taken, rows):
                compared[name].add(block)
    return compared


def write_rows(
    catalogue: OutputCatalogue,
    outputs: Mapping[str, MergedOutput],
    targets: Mapping[str, BlockedArray],
    cross: Shape,
    pieces: Sequence[Piece],
) -> Tally:
    """Write the blocks that these pieces fill, and verify the checksums of their parts."""
    alike, tally = math.prod(cross), Tally()
    first = pieces[0].rows.start // alike
    blanks = OF_CALLS | {n: "" if o.label.kind == "text" else np.nan for n, o in outputs.items()}
    writers = {name: CallWriter(targets[name], first, cross) for name in blanks}
    of_members = {name: RowWriter(targets[name], first) for name in targets.keys() - blanks.keys()}
    reached = first * alike
    for piece in pieces:
        sources = {name: catalogue.sources(piece.layouts, outputs[name]) for name in outputs}
        arrays = _read_with_columns(piece, _keys(sources.values()))
        columns = common_columns(piece, arrays, alike)
        members = np.arange(piece.rows.start, piece.rows.stop) // alike
        is_new = np.diff(members, prepend=(reached - 1) // alike) > 0
        for name, writer in of_members.items():
            writer.append(columns[name][is_new])
        for name, blank in blanks.items():
            writers[name].skip(piece.rows.start - reached, blank)
        reached = piece.rows.stop
        for name in OF_CALLS:
            writers[name].append(columns[name])
        for name, output in outputs.items():
            tally.add_output(output, sources[name], arrays, piece.taken)
            rows = targets[name].rows
            for block in padded_rows(output, sources[name], arrays, piece.taken, rows):
                writers[name].append(block)
        failures = columns["error"][columns["error"] != ""]
        tally.add_failures(len(failures), next(iter(failures), None))
    for name, blank in blanks.items():
        writers[name].skip(-reached % alike, blank)
    return tally


def _keys(sources: Iterable[dict[int, str]]) -> set[str]:
    """Return the names, in a part, of some outputs and of their shapes."""
    stacks = {f"{place}/{name}" for each in sources for place, name in each.items()}
    return stacks | {f"shapes/{key}" for key in stacks}


def _read_with_columns(piece: Piece, keys: set[str]) -> Arrays:
    def wanted(key: str) -> bool:
        return key in keys or key in ("layout", "error") or key.startswith(_PARAMETERS)

    return piece.store.read(piece.part, wanted, verify=True)
