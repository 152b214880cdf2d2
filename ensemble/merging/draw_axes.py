"""Coordinates of chains: unlabelled quantities that are named after their only dimension."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial

from firnfleet.ensemble.merging.axes import Axes, CommonAxis
from firnfleet.ensemble.merging.draws import ChainSource
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.outputs import OutputCatalogue
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.variables import Variable
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Store

_GROUP = "posterior/"


def axes_of_draws(
    chains: Sequence[ChainSource], variables: Mapping[str, Variable], executor: Executor
) -> Axes:
    """Describe the arrays of `posterior`, with each axis that all draws share as a coordinate."""
    first, _ = chains[0].covering[0]
    layout = {
        key.removeprefix(_GROUP): (tuple(shape), PLAIN)
        for key, shape in chains[0].records[first]["shapes"].items()
        if key.startswith(_GROUP)
    }
    axes = Axes(OutputCatalogue([layout]), variables, {}, unit="draw")
    if candidates := axes.candidates():
        parts = [(each.store, [part for part, _ in each.covering]) for each in chains]
        axes.combine(executor.map(partial(_compare, candidates), parts))
    axes.finish()
    return axes


def _compare(
    axes: Mapping[str, CommonAxis], chain: tuple[Store, list[Part]]
) -> dict[str, CommonAxis]:
    compared, (store, parts) = deepcopy(dict(axes)), chain
    for part in parts:
        if shared := {_GROUP + name: axis for name, axis in compared.items() if axis.agrees}:
            for key, rows in store.read(part, shared.__contains__).items():
                shared[key].add(rows)
    return compared
