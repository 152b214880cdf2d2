"""The arrays that chains have in common, with their labels and coordinates."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.axes import Axes, CommonAxis
from firnfleet.ensemble.merging.chain_sources import DETAILS, ChainInParts, ChainSource, Reader
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.outputs import OutputCatalogue
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.chunks import Shape

_GROUP = "posterior/"


@dataclass(frozen=True)
class DrawLayout:
    """The `shapes` of the arrays to write, by key. `partial` are the keys that some chains lack."""

    shapes: dict[str, Shape]
    variables: dict[str, Variable]
    coordinates: dict[str, Labelled]
    partial: list[str]
    warnings: list[str]


def layout_of_draws(
    runs: Sequence[Sequence[ChainSource]], declared: Mapping[str, Variable], executor: Executor
) -> DrawLayout:
    """Describe the chains of some runs. An axis that all draws share becomes a coordinate."""
    labelled = [(chains[0], *chains[0].labels(declared)) for chains in runs]
    in_parts = [each for each in labelled if isinstance(each[0], ChainInParts)]
    lead, variables, coordinates = (in_parts or sorted(labelled, key=lambda each: len(each[2])))[0]
    for _, _, theirs in labelled:
        for name in theirs.keys() & coordinates.keys():
            if not _agree(np.asarray(theirs[name].values), np.asarray(coordinates[name].values)):
                raise InputError(f"The runs have different values of the axis {name}. Merge apart.")
    shapes = {
        key: shape
        for key, shape in lead.shapes.items()
        if key.startswith(DETAILS) or all(each[0].shapes.get(key) == shape for each in labelled)
    }
    known = {_GROUP + name for *_, theirs in labelled for name in theirs} | shapes.keys()
    lacking = sorted({key for each in labelled for key in each[0].shapes} - known)
    warnings = []
    if in_parts:  # a result's axes are settled already
        rows = {k.removeprefix(_GROUP): (shapes[k], PLAIN) for k in shapes if k.startswith(_GROUP)}
        axes = Axes(OutputCatalogue([rows]), variables, {}, unit="draw")
        if candidates := axes.candidates():
            readers = [chain.reader(range(chain.length)) for chains in runs for chain in chains]
            axes.combine(executor.map(partial(_compare, candidates), readers))
        axes.finish()
        variables, coordinates = variables | axes.variables, coordinates | axes.coordinates
        warnings = axes.warnings
    shapes = {key: shapes[key] for key in shapes if key.removeprefix(_GROUP) not in coordinates}
    return DrawLayout(shapes, variables, coordinates, lacking, warnings)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape == other.shape and one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)  # either may be float32
    return np.array_equal(one, other)


def _compare(axes: Mapping[str, CommonAxis], read: Reader) -> dict[str, CommonAxis]:
    compared = deepcopy(dict(axes))
    for key, rows in read({_GROUP + name: axis.output.shape for name, axis in axes.items()}):
        compared[key.removeprefix(_GROUP)].add(rows)
    return compared
