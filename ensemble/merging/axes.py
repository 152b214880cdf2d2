"""The dimensions of outputs, and the coordinates made from axes that all members share."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.merging.outputs import MergedOutput, OutputCatalogue
from firnfleet.ensemble.merging.writer import labels
from firnfleet.ensemble.model.output_values import Label
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.chunks import Shape

_ROUNDING = 1e-12


class CommonAxis:
    """Checks whether an axis is the same in all members. A shorter one need only match so far.

    Numbers agree if the least and the greatest at each index differ by no more than rounding. That
    test does not depend on how the members are divided among workers.
    """

    def __init__(self, output: MergedOutput) -> None:
        self.output = output
        self.agrees = True
        self.values = output.blank(1)
        """At each index, the value of the first member that has one."""
        self._extremes = output.blank(2)

    def add(self, rows: NDArray[Any]) -> None:
        """Compare the next padded rows with all before them."""
        given = self._given(rows)
        earliest = np.take_along_axis(rows, given.argmax(axis=0, keepdims=True), axis=0)
        self.values = np.where(self._given(self.values), self.values, earliest)
        if self.output.label.kind == "text":
            self.agrees &= bool((rows == self.values)[given].all())
            return
        least = np.fmin(self._extremes[0], np.fmin.reduce(rows))
        greatest = np.fmax(self._extremes[1], np.fmax.reduce(rows))
        self._extremes = np.stack([least, greatest])
        label = self.output.label
        rounding = 0 if label.kind == "time" or label.whole else _ROUNDING
        self.agrees &= np.allclose(least, greatest, rtol=rounding, atol=0, equal_nan=True)

    def extend(self, later: "CommonAxis") -> None:
        """Combine with the comparison of the members that follow."""
        self.add(np.concatenate([later.values, later._extremes]))
        self.agrees &= later.agrees

    def _given(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        return rows != "" if self.output.label.kind == "text" else ~np.isnan(rows)


class Axes:
    """The units, names and dimensions of each array: as declared, or else from its label.

    Compare copies of the `candidates` with the rows, `combine` the results, and call `finish`.
    `others` are the shapes of the arrays that are not outputs. `unit` is "member" or "draw".
    """

    def __init__(
        self,
        catalogue: OutputCatalogue,
        declared: Mapping[str, Variable],
        others: Mapping[str, Shape],
        unit: str = "member",
    ) -> None:
        self._unit = unit
        outputs = {name: output for name, output in catalogue.outputs.items() if name not in others}
        self.shapes = {**others, **{name: output.shape for name, output in outputs.items()}}
        self.variables = labels({**declared, **_described(catalogue, declared)}, self.shapes)
        self._axes = {
            name: CommonAxis(output)
            for name, output in outputs.items()
            if output.label.coordinate or self.variables[name].dims == (name,)
        }
        for axis in self._axes.values():
            axis.agrees = len(catalogue.forms[axis.output.given]) == 1
        self.coordinates: dict[str, Labelled] = {}
        self.differing: list[str] = []
        """The axes that differ between rows, and so are stored for each."""
        self.warnings: list[str] = []

    def candidates(self) -> dict[str, CommonAxis]:
        """Return the axes in which no difference between rows has been found so far."""
        return {name: axis for name, axis in self._axes.items() if axis.agrees}

    def combine(self, findings: Iterable[Mapping[str, CommonAxis]]) -> None:
        """Combine the comparisons of consecutive ranges of rows."""
        for found in findings:
            for name, axis in found.items():
                self._axes[name].extend(axis)

    def finish(self) -> None:
        """Move the shared axes from `variables` to `coordinates`, and warn of the others."""
        shared = self.candidates()
        self.differing = [name for name in self._axes if name not in shared and self.shapes[name]]
        # A dimension cannot have the name of an array that is not its coordinate.
        in_use = {dim for variable in self.variables.values() for dim in variable.dims}
        for name in sorted(in_use.intersection(self.variables) - shared.keys()):
            index = f"{name}_index"
            while index in self.variables:
                index += "_"
            for key, variable in self.variables.items():
                dims = tuple(index if dim == name else dim for dim in variable.dims)
                self.variables[key] = replace(variable, dims=dims)
        for name, axis in shared.items():
            variable, values = self.variables.pop(name), axis.values[0, ...]
            if axis.output.label.whole and (values % 1 == 0).all():
                values = values.astype(np.int64)
            elif axis.output.label.kind == "number":
                values = values.astype(variable.dtype)
            bounds = {"bounds": edges} if (edges := axis.output.label.bounds) in shared else {}
            attributes = {**variable.attributes, **bounds}
            self.coordinates[name] = Labelled(
                values, variable.units, variable.long_name, variable.dims, attributes
            )
        for name in self.differing:
            if unlabelled := {*self.variables[name].dims} - self.coordinates.keys():
                self._warn(name, unlabelled)

    def _warn(self, axis: str, dims: set[str]) -> None:
        along = [
            name
            for name, variable in self.variables.items()
            if name not in self.differing and dims <= {*variable.dims}
        ]
        for name in along:
            attributes = {"own_axis": axis, **self.variables[name].attributes}
            self.variables[name] = replace(self.variables[name], attributes=attributes)
        if along:
            self.warnings.append(
                f"The axis {axis} differs between {self._unit}s, so each keeps its own. Statistics "
                f"of {', '.join(along)} are taken place by place along {', '.join(sorted(dims))}, "
                f"and not at equal {axis}. To compare them there, interpolate to one axis."
            )


def with_label(name: str, variable: Variable, label: Label) -> Variable:
    """Fill in the units, names and calendar that the job omits from an output's label."""
    if label.units and (variable.units == "1" or label.kind == "time"):
        variable = replace(variable, units=label.units)
    if label.long_name and variable.long_name == name:
        variable = replace(variable, long_name=label.long_name)
    more = {key: text for key in ("calendar", "standard_name") if (text := getattr(label, key))}
    return replace(variable, attributes={**variable.attributes, **more})


def _described(catalogue: OutputCatalogue, declared: Mapping[str, Variable]) -> dict[str, Variable]:
    """Describe each output as the job declares it, with the rest from its label."""
    renamed: dict[str, str] = {}
    for name, output in catalogue.outputs.items():
        if name in declared and len(declared[name].dims) == len(output.label.dims or ()):
            renamed = dict(zip(output.label.dims or (), declared[name].dims, strict=True)) | renamed
    described = {}
    for name, output in catalogue.outputs.items():
        variable, label = declared.get(name, Variable("1", name)), output.label
        if len(variable.dims) != len(output.shape):
            variable = replace(variable, dims=tuple(renamed.get(d, d) for d in label.dims or ()))
        described[name] = with_label(name, variable, label)
    dims = {dim for variable in {**declared, **described}.values() for dim in variable.dims}
    for name in dims & described.keys():
        if len(catalogue.outputs[name].shape) == 1 and not described[name].dims:
            described[name] = replace(described[name], dims=(name,))
    return described
