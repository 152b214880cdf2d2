"""Assigning outputs to the arrays of a result, when their shapes or kinds vary among members."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.output_values import TEXT, Label
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.layouts import Arrays, Layout, stack_of


@dataclass(eq=False)
class MergedOutput:
    """The array `name` of the result, which holds the output `given`, padded to `shape`."""

    name: str
    given: str
    shape: Shape
    label: Label

    def accepts(self, shape: Shape, label: Label) -> bool:
        """Say whether values of this shape and label can go into this array."""
        return len(self.shape) == len(shape) and self.label.agrees_with(label)

    def blank(self, count: int) -> NDArray[Any]:
        """Return rows of NaN, or of empty texts."""
        shape = (count, *self.shape)
        return np.full(shape, "", TEXT) if self.label.kind == "text" else np.full(shape, np.nan)

    def form(self) -> str:
        """Describe the kind of values for a message, as in "numbers along depth in m"."""
        kind, dims, units, *_ = self.label
        along = f"s along {', '.join(dims)}" if dims else f"s in {len(self.shape)}-D"
        calendar = f" of the {self.label.calendar} calendar" if self.label.calendar else ""
        return f"{kind}{along if self.shape else ''}{f' in {units}' if units else ''}{calendar}"


class OutputCatalogue:
    """The arrays that hold the outputs of some layouts, which come in the order of the members.

    Values of one name share an array unless they differ in kind, rank, dimensions, units or
    calendar. Then the numbers of the highest rank keep the name, and the others become `NAME_2` and
    so on. An axis that is named like one of the `parameters` becomes `NAME_axis`, and an output
    that is `changed` from the parameter of its name becomes `NAME_output`.
    """

    def __init__(
        self,
        layouts: Iterable[Layout],
        parameters: Collection[str] = (),
        changed: Iterable[str] = (),
    ) -> None:
        distinct = {tuple(layout.items()): layout for layout in layouts}
        taken = {*parameters, *(name for layout in distinct.values() for name in layout)}
        self._axis_names = {name: _unused_name(f"{name}_axis", taken) for name in parameters}
        self.output_names = {name: _unused_name(f"{name}_output", taken) for name in changed}
        self._longest_dims: dict[tuple[str, int], str] = {}
        for layout in distinct.values():
            for name, (_, label) in layout.items():
                for axis, dim in enumerate(label.dims or ()):
                    if dim.endswith("_" + self._longest_dims.setdefault((name, axis), dim)):
                        self._longest_dims[name, axis] = dim

        self.forms: dict[str, list[MergedOutput]] = {}
        """For each output's name, the arrays that hold its different kinds of values."""
        self._sources = {key: self._enter(layout) for key, layout in distinct.items()}
        self.outputs: dict[str, MergedOutput] = {}
        for given, forms in self.forms.items():
            forms[:] = [form for form in forms if math.prod(form.shape)] or forms[:1]
            forms.sort(key=lambda form: (form.label.kind != "number", -len(form.shape)))
            for number, form in enumerate(forms[1:], 2):
                form.name = _unused_name(
                    f"{given}_{number}", {*self.forms, *self.outputs, *parameters}
                )
            self.outputs |= {form.name: form for form in forms}
        self._pad_to_common_lengths()

    def sources(self, layouts: list[Layout], output: MergedOutput) -> dict[int, str]:
        """Map the index of each layout that feeds an array to the output's name in that layout."""
        found = (self._sources[tuple(layout.items())].get(output) for layout in layouts)
        return {place: name for place, name in enumerate(found) if name is not None}

    def _enter(self, layout: Layout) -> dict[MergedOutput, str]:
        sources = {}
        for name, stored, shape, label in self._renamed(layout):
            forms = self.forms.setdefault(name, [])
            output = next((form for form in forms if form.accepts(shape, label)), None)
            if output is None:
                forms.append(output := MergedOutput(name, name, shape, label))
            output.shape = tuple(map(max, output.shape, shape))
            if None in (output.label.dims, output.label.units, output.label.calendar):
                known = {key: value for key, value in output.label._asdict().items() if value}
                output.label = label._replace(**known)
            sources[output] = stored
        return sources

    def _renamed(self, layout: Layout) -> Iterator[tuple[str, str, Shape, Label]]:
        """Yield each output's name in the result, its stored name, its shape and its label.

        If any member had to rename an axis to `KEY_NAME`, because it differed from another axis of
        that name, it is renamed for all members.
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
            if not (label.coordinate and name in self._axis_names):
                yield (
                    self.output_names.get(name, name),
                    name,
                    shape,
                    self._without_parameter_names(label),
                )
            elif shape:
                yield self._axis_names[name], name, shape, self._without_parameter_names(label)
        for prefix, longer in moved.items():
            for name, (shape, label) in layout.items():
                if label.coordinate and longer.keys() & (label.dims or ()):
                    along = tuple(longer.get(dim, dim) for dim in label.dims or ())
                    yield (
                        prefix + name,
                        name,
                        shape,
                        self._without_parameter_names(label._replace(dims=along)),
                    )

    def _without_parameter_names(self, label: Label) -> Label:
        """Rename the dimensions that have a parameter's name to `NAME_axis`."""
        if not label.dims:
            return label
        return label._replace(dims=tuple(self._axis_names.get(dim, dim) for dim in label.dims))

    def _pad_to_common_lengths(self) -> None:
        labelled = [output for output in self.outputs.values() if output.label.dims]
        lengths: dict[str, int] = {}
        for output in labelled:
            for dim, size in zip(output.label.dims or (), output.shape, strict=True):
                lengths[dim] = max(size, lengths.get(dim, 0))
        for output in labelled:
            output.shape = tuple(lengths[dim] for dim in output.label.dims or ())


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def padded_rows(
    output: MergedOutput, sources: dict[int, str], arrays: Arrays, taken: slice, step: int
) -> Iterator[NDArray[Any]]:
    """Yield an output in the `taken` rows of a part, padded to its shape, `step` rows at a time."""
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
