"""Merging chains into the groups that ArviZ knows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import zarr

from firnfleet.ensemble.merging.blocks import BlockedArray, RowWriter, block_rows
from firnfleet.ensemble.merging.chain_sources import DETAILS, ChainSource, Reader
from firnfleet.ensemble.merging.executors import Executor, stretches
from firnfleet.ensemble.merging.writer import create_blocked, labels, mark_dates, put
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.chunks import Shape

_STATISTICS = {
    "lp": "Log posterior density, up to a constant",
    "acceptance_rate": "Probability of acceptance",
    "calls": "Evaluations of the density in the last step",
    "diverging": "Whether the trajectory diverged",
    "energy": "Hamiltonian",
    "n_steps": "Leapfrog steps",
    "step_size": "Step size",
    "tree_depth": "Doublings of the trajectory",
}


class Piece(NamedTuple):
    """The iterations of a chain that make the result's chain `number`."""

    source: ChainSource
    iterations: range
    number: int


def merge_draws(
    root: zarr.Group,
    pieces: Sequence[Piece],
    shapes: Mapping[str, Shape],
    variables: Mapping[str, Variable],
    executor: Executor,
    *,
    warmup: bool = False,
) -> dict[str, BlockedArray]:
    """Write `posterior` and `sample_stats`, or their warm-up twins. Return the former's arrays."""
    shapes = {key: shapes[key] for key in shapes if not (warmup and key.startswith(DETAILS))}
    quantities = {key: key.partition("/")[2] for key in shapes if not key.startswith("sample_")}
    described = labels(variables, {name: shapes[key] for key, name in quantities.items()})
    rows, first = block_rows(shapes.values()), pieces[0]
    leading = {"chain": len(pieces), "draw": len(first.iterations)}
    posterior, statistics = (
        root.create_group(f"warmup_{name}" if warmup else name)
        for name in ("posterior", "sample_stats")
    )
    for group in (posterior, statistics):
        put(group, "chain", Labelled([piece.number for piece in pieces], "1", "Chain", ("chain",)))
        put(group, "draw", Labelled(np.arange(leading["draw"]), "1", "Draw", ("draw",)))

    types, arrays = first.source.types(first.iterations[0]), {}
    for key, shape in shapes.items():
        name = key.partition("/")[2]
        if key in quantities:
            group, variable, dtype = posterior, described[name], described[name].dtype
        else:
            group, dtype = statistics, types[key]
            variable = Variable("1", _STATISTICS.get(name, name))
        arrays[key] = create_blocked(group, name, variable, leading, shape, dtype, rows)
    steps = [
        (place, some.start, source.reader(iterations[some.start : some.stop], verify=True))
        for place, (source, iterations, _) in enumerate(pieces)
        for some in stretches(len(iterations), rows, -(-executor.size // len(pieces)))
    ]
    executor.map(partial(_write_rows, arrays), steps)
    mark_dates(arrays[key] for key in quantities)
    return {name: arrays[key] for key, name in quantities.items()}


def _write_rows(targets: Mapping[str, BlockedArray], step: tuple[int, int, Reader]) -> None:
    """Write what is read into the chain at `place`, from the row `start`."""
    place, start, read = step
    writers = {key: RowWriter(array, start, (place,)) for key, array in targets.items()}
    for key, rows in read({key: array.row for key, array in targets.items()}):
        writers[key].append(rows)
