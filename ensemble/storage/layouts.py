"""How a part holds outputs whose names, shapes and labels may differ from row to row.

A layout is a set of output names with their ranks and labels; the record lists those that occur,
usually one. In the record, `layouts` gives each output's greatest shape, and `labels` the `Label`
of those that have one. The array `layout` is each row's place in these lists, or -1 if it has no
outputs. `K/NAME` stacks the output in the rows of layout K. If their shapes differ, it holds their
values end to end instead, and `shapes/K/NAME` holds the shapes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.output_values import NUMPY_CALENDAR, PLAIN, TEXT, Label
from firnfleet.ensemble.model.outputs import Clean, LabelledOutputs, labels_of
from firnfleet.ensemble.storage.store import Record

Arrays = dict[str, NDArray[Any]]
Layout = dict[str, tuple[tuple[int, ...], Label]]
"""The greatest shape and the label of each output."""


class _RanksDiffer(Exception):
    """Rows that were taken for one layout are of several."""


def pack(rows: Sequence[Clean | str]) -> tuple[Arrays, Record]:
    """Return the arrays and the record that hold these outputs. A text stands for none."""
    try:
        return _pack(rows, frozenset)  # names nearly always tell layouts apart, and are faster
    except _RanksDiffer:
        return _pack(rows, lambda row: frozenset((name, np.ndim(row[name])) for name in row))


def _pack(rows: Sequence[Clean | str], key: Callable[[Clean], Any]) -> tuple[Arrays, Record]:
    stacks: dict[Any, tuple[int, list[Clean]]] = {}
    places = []
    for row in rows:
        if isinstance(row, str):
            places.append(-1)
            continue
        layout = key(row)
        if isinstance(row, LabelledOutputs):
            # The first row's descriptions stand for all: they may be worded anew for each.
            essentials = [(k, label._replace(long_name=None)) for k, label in row.labels.items()]
            layout = layout, frozenset(essentials)
        place, stack = stacks.get(layout) or stacks.setdefault(layout, (len(stacks), []))
        places.append(place)
        stack.append(row)

    arrays = {"layout": np.array(places)}
    layouts, labels = [], []
    for place, stack in stacks.values():
        greatest = {}
        for name in stack[0]:
            values: list[Any] = [row[name] for row in stack]
            is_text = labels_of(stack[0]).get(name, PLAIN).kind == "text"
            try:
                arrays[f"{place}/{name}"] = np.stack(values) if is_text else np.array(values)
                greatest[name] = list(np.shape(values[0]))
            except ValueError:  # their shapes differ
                if len(set(map(np.ndim, values))) > 1:
                    raise _RanksDiffer from None
                arrays[f"shapes/{place}/{name}"] = shapes = np.array([v.shape for v in values])
                arrays[f"{place}/{name}"] = np.concatenate([value.ravel() for value in values])
                greatest[name] = shapes.max(axis=0).tolist()
        layouts.append(greatest)
        labels.append({name: label._asdict() for name, label in labels_of(stack[0]).items()})
    return arrays, {"layouts": layouts, **({"labels": labels} if any(labels) else {})}


def layouts_of(record: Record) -> list[Layout]:
    """Return the layouts in a part's record."""
    labels = record.get("labels") or [{}] * len(record["layouts"])
    return [
        {name: (tuple(shape), read_label(given.get(name))) for name, shape in shapes.items()}
        for shapes, given in zip(record["layouts"], labels, strict=True)
    ]


def read_label(fields: Mapping[str, Any] | None) -> Label:
    """Undo `Label._asdict` and a trip through JSON."""
    if fields is None:
        return PLAIN
    label = Label(**fields)
    return label._replace(
        dims=None if label.dims is None else tuple(label.dims),
        calendar=label.calendar or (NUMPY_CALENDAR if label.kind == "time" else None),
    )


def stack_of(arrays: Arrays, place: int, name: str) -> Any:
    """Return an output in the rows of one layout: one array or, if their shapes differ, a list."""
    values, shapes = arrays[f"{place}/{name}"], arrays.get(f"shapes/{place}/{name}")
    if shapes is None:
        return values
    pieces = np.split(values, np.cumsum(shapes.prod(axis=1))[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def unpack(arrays: Arrays, record: Record) -> Iterator[Clean | None]:
    """Undo `pack`, with None for each row that has no outputs."""
    layouts = layouts_of(record)
    stacks = [
        {name: iter(stack_of(arrays, place, name)) for name in layout}
        for place, layout in enumerate(layouts)
    ]
    for place in arrays["layout"].tolist():
        if place < 0:
            yield None
            continue
        labels = {name: label for name, (_, label) in layouts[place].items() if label != PLAIN}
        row = {name: next(stack) for name, stack in stacks[place].items()}
        row |= {name: np.array(row[name], TEXT) for name in labels if labels[name].kind == "text"}
        yield LabelledOutputs(row, labels) if labels else row
