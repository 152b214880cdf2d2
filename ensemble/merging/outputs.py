"""Which arrays of a result the outputs become, where they differ from one member to the next."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.output_values import TEXT, Label
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.layouts import Arrays, Layout, stack_of


@dataclass(eq=False)
class MergedOutput:
    """One array: `name` in the result, from the output `given`, padded to `shape`."""

    name: str
    given: str
    shape: Shape
    label: Label

    def takes(self, shape: Shape, label: Label) -> bool:
        """Say whether values of this kind can be stacked with those here."""
        pairs = (self.label.dims, label.dims), (self.label.units, label.units)
        alike = (self.label.kind, len(self.shape)) == (label.kind, len(shape))
        return alike and all(None in pair or pair[0] == pair[1] for pair in pairs)

    def blank(self, count: int) -> NDArray[Any]:
        """Return rows that hold nothing."""
        shape = (count, *self.shape)
        return np.full(shape, "", TEXT) if self.label.kind == "text" else np.full(shape, np.nan)

    def form(self) -> str:
        """Say what kind of thing it is, as in "numbers along depth in m"."""
        kind, dims, units, *_ = self.label
        along = f"s along {', '.join(dims)}" if dims else f"s in {len(self.shape)}-D"
        return f"{kind}{along if self.shape else ''}{f' in {units}' if units else ''}"


class OutputCatalogue:
    """The arrays that hold the outputs of some layouts, which come in the order of the members.

    Values of one name share an array unless they differ in kind, rank, dimensions or units. Then
    the numbers of the highest rank keep the name, and the others become `NAME_2` and so on. No
    coordinate takes the name of one of the `parameters`.
    """

    def __init__(self, layouts: Iterable[Layout], parameters: Collection[str] = ()) -> None:
        self._parameters = parameters
        distinct = {tuple(layout.items()): layout for layout in layouts}
        self._longest_dims: dict[tuple[str, int], str] = {}
        for layout in distinct.values():
            for name, (_, label) in layout.items():
                for axis, dim in enumerate(label.dims or ()):
                    if dim.endswith("_" + self._longest_dims.setdefault((name, axis), dim)):
                        self._longest_dims[name, axis] = dim

        self.forms: dict[str, list[MergedOutput]] = {}
        """The arrays of each name that the members use."""
        self._sources = {key: self._enter(layout) for key, layout in distinct.items()}
        self.outputs: dict[str, MergedOutput] = {}
        for given, forms in self.forms.items():
            forms[:] = [form for form in forms if math.prod(form.shape)] or forms[:1]
            forms.sort(key=lambda form: (form.label.kind != "number", -len(form.shape)))
            for number, form in enumerate(forms[1:], 2):
                form.name = f"{given}_{number}"
                while form.name in (*self.forms, *self.outputs, *parameters):
                    form.name += "_"
            self.outputs |= {form.name: form for form in forms}
        self._pad_to_common_lengths()

    def sources(self, layouts: list[Layout], output: MergedOutput) -> dict[int, str]:
        """Return, by their places, the layouts that feed an array, and with which output."""
        found = (self._sources[tuple(layout.items())].get(output) for layout in layouts)
        return {place: name for place, name in enumerate(found) if name is not None}

    def _enter(self, layout: Layout) -> dict[MergedOutput, str]:
        sources = {}
        for name, stored, shape, label in self._renamed(layout):
            forms = self.forms.setdefault(name, [])
            output = next((form for form in forms if form.takes(shape, label)), None)
            if output is None:
                forms.append(output := MergedOutput(name, name, shape, label))
            output.shape = tuple(map(max, output.shape, shape))
            if output.label.dims is None or output.label.units is None:
                said = {key: value for key, value in output.label._asdict().items() if value}
                output.label = label._replace(**said)
            sources[output] = stored
        return sources

    def _renamed(self, layout: Layout) -> Iterator[tuple[str, str, Shape, Label]]:
        """Yield each output's name here, its stored name, its shape and its label.

        An axis that some member had to rename `KEY_NAME`, as it differed from another of that
        name, is so named for all members.
        """
        moved: dict[str, dict[str, str]] = {}
        for name, (shape, label) in layout.items():
            if not label.coordinate and label.dims:
                dims = []
                for axis, dim in enumerate(label.dims):
                    longest = self._longest_dims[name, axis]
                    if longest.endswith(f"_{dim}"):
                        moved.setdefault(longest.removesuffix(dim), {})[dim] = longest
                    dims.append(longest if longest.endswith(f"_{dim}") else dim)
                label = label._replace(dims=tuple(dims))
            if not (label.coordinate and name in self._parameters):
                yield name, name, shape, self._apart(label)
            elif shape:
                yield f"{name}_axis", name, shape, self._apart(label)
        for prefix, longer in moved.items():
            for name, (shape, label) in layout.items():
                if label.coordinate and longer.keys() & (label.dims or ()):
                    along = tuple(longer.get(dim, dim) for dim in label.dims or ())
                    yield prefix + name, name, shape, self._apart(label._replace(dims=along))

    def _apart(self, label: Label) -> Label:
        if not label.dims:
            return label
        dims = (f"{dim}_axis" if dim in self._parameters else dim for dim in label.dims)
        return label._replace(dims=tuple(dims))

    def _pad_to_common_lengths(self) -> None:
        labelled = [output for output in self.outputs.values() if output.label.dims]
        lengths: dict[str, int] = {}
        for output in labelled:
            for dim, size in zip(output.label.dims or (), output.shape, strict=True):
                lengths[dim] = max(size, lengths.get(dim, 0))
        for output in labelled:
            output.shape = tuple(lengths[dim] for dim in output.label.dims or ())


def padded_rows(
    output: MergedOutput, sources: dict[int, str], arrays: Arrays, taken: slice, step: int
) -> Iterator[NDArray[Any]]:
    """Yield those of an array's rows in one part that are `taken`, padded `step` at a time."""
    places = arrays["layout"]
    stacks = {place: stack_of(arrays, place, name) for place, name in sources.items()}
    for stack in stacks.values():
        if getattr(stack, "shape", None) == (len(places), *output.shape):
            yield stack[taken]  # every member gives the whole of it
            return
    used = {place: int(np.count_nonzero(places[: taken.start] == place)) for place in stacks}
    for start in range(taken.start, taken.stop, step):
        here = places[start : min(start + step, taken.stop)]
        block: Any = output.blank(len(here))
        for place, stack in stacks.items():
            rows = np.flatnonzero(here == place)
            values = stack[used[place] : used[place] + len(rows)]
            used[place] += len(rows)
            if isinstance(values, list):
                for row, value in zip(rows, values, strict=True):
                    block[row, *map(slice, value.shape)] = value
            else:
                block[rows, *map(slice, values.shape[1:])] = values
        yield block
