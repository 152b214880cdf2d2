"""The dimensions that `sweep.cross` adds to a result.

A member's calls are stored one after another, with the values of the last name changing fastest.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.merging.blocks import BlockedArray, RowWriter
from firnfleet.ensemble.storage.chunks import Shape

CROSS = "cross"
"""The attribute that marks the coordinate of such a dimension."""
MISSING = "missing"
"""The status of a call that is yet to be made, although another of its member is stored."""


def value_labels(values: Mapping[str, Sequence[Any]]) -> list[str]:
    """Name each combination of values in the order of the calls, as "low" or "low,2100"."""
    words = ([str(v).lower() if type(v) is bool else str(v) for v in values[n]] for n in values)
    return list(map(",".join, itertools.product(*words)))


class CallWriter:
    """Fills an array along (member, *`cross`) with a row for each call, from this `member` on."""

    def __init__(self, array: BlockedArray, member: int, cross: Shape) -> None:
        self._writer, self._row, self._calls = RowWriter(array, member), array.row, math.prod(cross)
        self._held = np.empty((0, *array.row[len(cross) :]), array.dtype)

    def append(self, rows: NDArray[Any]) -> None:
        rows = np.concatenate([self._held, rows]) if len(self._held) else rows
        members = len(rows) // self._calls
        whole, self._held = np.split(rows, [members * self._calls])
        self._writer.append(whole.reshape(members, *self._row))

    def skip(self, count: int, blank: object) -> None:
        """Add rows for calls that are missing."""
        if count:
            self.append(np.full((count, *self._held.shape[1:]), blank))
