"""The notes and warnings on undefined and infinite values in a result."""

import math
from collections.abc import Mapping

from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.merging.statistics import ColumnChecks
from firnfleet.jobs.runs.selection import (
    MergeMessages,
)
from firnfleet.jobs.terminal.messages import name_some


def note_undefined(
    arrays: Mapping[str, BlockedArray],
    columns: ColumnChecks,
    failed: float,
    messages: MergeMessages,
) -> None:
    """Say which arrays have NaN, beyond the share of failed members."""
    counts = []
    for name, array in arrays.items():
        size = math.prod((*array.leading, *array.row))
        lost = round(failed * size)
        if columns.undefined[name] > lost:
            counts.append(f"{name} ({columns.undefined[name] - lost} of {size - lost})")
    if counts:
        messages.notes.append(f"Undefined values, left out of the summary: {name_some(counts)}.")


def warn_of_infinite(
    arrays: Mapping[str, BlockedArray], columns: ColumnChecks, messages: MergeMessages
) -> None:
    """Say how many of the values that each array's statistics cover are infinite."""
    counts = [
        f"{name} ({count} of {math.prod((*array.leading, *array.row)) - columns.undefined[name]})"
        for name, array in arrays.items()
        if (count := columns.infinite[name])
    ]
    if counts:
        messages.warnings.append(
            f"Infinite values: {name_some(counts, 12)}. They count in the summary, where they "
            "leave no finite mean or s.d., so use the quantiles."
        )
