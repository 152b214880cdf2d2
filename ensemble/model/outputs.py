"""Validation of the outputs of a member or a draw, before they are stored."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.model.labelled_outputs import add_labelled, is_labelled, scalar_coordinates
from firnfleet.ensemble.model.output_values import EXACT_UP_TO, PLAIN, Label, Output, convert

Clean = dict[str, float | NDArray[Any]]

Outcome = Clean | str
"""The outputs of a call, or its error."""

RESERVED = ("member", "chain", "draw", "statistic", "status", "error")
"""Names that a result uses for its own arrays."""


class LabelledOutputs(Clean):
    """Validated outputs, of which some have `labels`. Coordinates count as outputs."""

    def __init__(self, values: Mapping[str, Any], labels: dict[str, Label]) -> None:
        super().__init__(values)
        self.labels = labels


def labels_of(outputs: Mapping[str, Any]) -> dict[str, Label]:
    """Return the labels of those outputs that are not plain numbers."""
    return outputs.labels if isinstance(outputs, LabelledOutputs) else {}


def clean_outputs(outputs: object) -> Clean:
    """Copy outputs as floats and arrays of floats or texts, or raise `TypeError` with the cause.

    An output that is None is left out. Cleaning outputs a second time changes nothing.
    """
    if type(outputs) is not dict:
        if is_labelled(outputs):
            return _with_labelled({}, {}, [(None, outputs)])
        if not isinstance(outputs, Mapping):
            raise TypeError(
                "A member must return a dict of numbers or arrays, or an xarray or pandas "
                f"object, not a {type(outputs).__name__}."
            )
    clean: Clean = {}
    labels: dict[str, Label] = {}
    labelled: list[tuple[str | None, Any]] = []
    for name, value in outputs.items():  # type: ignore[attr-defined]
        if not is_valid_name(name):
            raise TypeError(f"{name!r} cannot name an output. {NAMING_RULE}")
        if isinstance(value, float):
            clean[name] = value
        elif type(value) is np.ndarray and value.dtype == np.float64:  # fast path
            clean[name] = value.copy()
        elif type(value) is int and abs(value) <= EXACT_UP_TO:
            clean[name] = float(value)
        elif is_labelled(value):
            labelled.append((name, value))
        elif value is not None:
            clean[name], label = convert(name, value)
            if label is not PLAIN:
                labels[name] = label
    if isinstance(outputs, LabelledOutputs):
        labels |= outputs.labels
    if labelled:
        return _with_labelled(clean, labels, labelled)
    return LabelledOutputs(clean, labels) if labels else clean


def _with_labelled(
    clean: Clean, labels: dict[str, Label], labelled: list[tuple[str | None, Any]]
) -> Clean:
    found: dict[str, Output] = {k: (np.asarray(v), labels.get(k, PLAIN)) for k, v in clean.items()}
    add_labelled(found, labelled)
    scalars = scalar_coordinates(found, [value for _, value in labelled])
    found |= {name: scalars[name] for name in scalars if is_valid_name(name)}
    for name, (_, label) in found.items():
        for word in (name, *(label.dims or ())):
            if not is_valid_name(word):
                raise TypeError(f"{word!r} cannot name an output or a dimension. {NAMING_RULE}")
    labels = {name: label for name, (_, label) in found.items() if label != PLAIN}
    return LabelledOutputs({name: values for name, (values, _) in found.items()}, labels)


NAMING_RULE = f"Use text with no slash and no leading . or __, other than {', '.join(RESERVED)}."


@cache
def is_valid_name(name: object) -> bool:
    """Say whether an array of a result can have this name."""
    pattern = r"(?!\.|__|zarr\.json$)[^/\\\x00]{1,200}"
    return isinstance(name, str) and name not in RESERVED and bool(re.fullmatch(pattern, name))


def size_of(outputs: Clean | str) -> int:
    """Estimate the bytes of memory that outputs, or an error, take."""
    if isinstance(outputs, str):
        return len(outputs)
    size = 0
    for value in outputs.values():
        size += 64 + getattr(value, "nbytes", 0)
    if isinstance(outputs, LabelledOutputs):
        for name, label in outputs.labels.items():
            size += 256
            if label.kind == "text":
                size += sum(map(len, np.ravel(outputs[name]).tolist()))
    return size
