"""Splitting chains of unequal lengths into equal pieces, and judging those."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from firnfleet.ensemble.inference.diagnostics import NAMES, diagnose_pieces
from firnfleet.ensemble.merging.blocks import BlockedArray, Columns
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.model.variables import Array

SHORTEST_PIECE = 100  # draws
_NEARLY_ALL = 0.9


def plan_pieces(lengths: Collection[int]) -> tuple[int, int]:
    """Return the draws in a piece, and the most pieces that one chain gives.

    A piece is as long as it can be while nearly all draws are kept. Chains too short to set that
    length are left out, unless cutting the others to one of them keeps more.
    """
    plans = [(length, 1) for length in sorted(set(lengths)) if 0 < length < SHORTEST_PIECE]
    if long := [length for length in lengths if length >= SHORTEST_PIECE]:
        sizes = np.arange(min(long), SHORTEST_PIECE - 1, -1)
        kept = np.add.reduce([long.count(each) * (each - each % sizes) for each in set(long)])
        size = int(sizes[np.argmax(kept >= _NEARLY_ALL * kept.max())])
        plans.append((size, max(long) // size))
    return max(plans, key=lambda p: p[0] * sum(min(each // p[0], p[1]) for each in lengths))


def diagnose_arrays(
    arrays: Mapping[str, BlockedArray], particles: Sequence[Sequence[int]], executor: Executor
) -> dict[str, Array]:
    """Return `diagnose_pieces` of each array, worked out in blocks of columns."""
    blocks = [(name, block) for name, array in arrays.items() for block in array.column_blocks()]
    steps = [(arrays[name], block) for name, block in blocks]
    found = {name: np.empty((len(NAMES), *array.row)) for name, array in arrays.items()}
    results = executor.map(partial(_diagnose_block, particles), steps)
    for (name, block), values in zip(blocks, results, strict=True):
        found[name][:, *block] = values
    return found


def _diagnose_block(
    particles: Sequence[Sequence[int]], step: tuple[BlockedArray, Columns]
) -> Array:
    array, columns = step
    return diagnose_pieces(np.asarray(array.read_columns(columns), float), particles)
