"""The groups `summary` and `diagnostics`, computed from a result one band of columns at a time."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import zarr

from firnfleet.ensemble.inference import diagnostics
from firnfleet.ensemble.inference.modes import Separation, separation
from firnfleet.ensemble.merging.bands import BandedArray, Columns
from firnfleet.ensemble.merging.crews import Crew
from firnfleet.ensemble.merging.writer import labels_at, put
from firnfleet.ensemble.storage.durable import syncing
from firnfleet.ensemble.variables import Array, Labelled

PERCENTS = (2.5, 5, 16, 50, 84, 95, 97.5)
STATISTICS = ("mean", "sd", *(f"q{percent:g}" for percent in PERCENTS))
_VALUES_AT_ONCE = 2**18
_TILE = 2**14  # values
_FEWEST_TO_SELECT = 2000  # values in a column; fewer are sooner sorted


@dataclass
class ColumnChecks:
    """What the pass over a result found.

    `undefined` counts each array's values that are not finite, `diagnostics` are those of the
    monitored arrays. Of these, `least_defined` gives the least share of finite draws, above zero,
    that an element has, and `separations` holds those in which the chains lie apart. `further` has
    what each further analysis made of the bands of its array.
    """

    undefined: dict[str, int] = field(default_factory=dict)
    diagnostics: list[Array] = field(default_factory=list)
    least_defined: dict[str, float] = field(default_factory=dict)
    separations: list[Separation] = field(default_factory=list)
    further: dict[str, list[tuple[Columns, Any]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Judging:
    """How chains are diagnosed. `known` has diagnostics already found for these very draws."""

    monitored: Collection[str]
    particles: list[int] | None = None
    known: Mapping[str, Array] = field(default_factory=dict)


class _Step(NamedTuple):
    name: str
    array: BandedArray
    columns: Columns
    monitored: bool
    diagnose: bool
    particles: list[int] | None
    further: Callable[[Array], Any] | None


@dataclass
class _Findings:
    statistics: Array
    undefined: int
    diagnostics: Array | None = None
    least_defined: float = 1.0
    apart: Separation | None = None
    further: Any = None


def summarise(
    root: zarr.Group,
    arrays: Mapping[str, BandedArray],
    crew: Crew,
    judging: Judging | None = None,
    further: Mapping[str, Callable[[Array], Any]] | None = None,
) -> ColumnChecks:
    """Summarise arrays of the group `members` or, with `judging`, of `posterior`.

    A `further` analysis of an array is given each band of its columns, which is thus read once.
    The disk commits the arrays meanwhile.
    """
    summary = root.create_group("summary")
    put(summary, "statistic", Labelled(STATISTICS, "1", "Statistic", ("statistic",)))
    if judging:
        checks = root.create_group("diagnostics")
        put(checks, "diagnostic", Labelled(diagnostics.NAMES, "1", "Diagnostic", ("diagnostic",)))
    judging, further = judging or Judging(()), further or {}
    steps = []
    for name, array in arrays.items():
        monitored = name in judging.monitored
        asked = monitored, name not in judging.known, judging.particles, further.get(name)
        steps += [_Step(name, array, band, *asked) for band in array.column_bands()]
    with syncing(file for array in arrays.values() for file in array.files()):
        examined = crew.map(_examine, steps)
    findings: dict[str, list[tuple[Columns, _Findings]]] = {name: [] for name in arrays}
    for step, each in zip(steps, examined, strict=True):
        findings[step.name].append((step.columns, each))

    columns = ColumnChecks()
    for name, array in arrays.items():
        bands, variable = findings[name], labels_at(array.path)
        dims = variable.dims[len(array.leading) :]
        found = np.empty((len(STATISTICS), *array.row))
        for band, each in bands:
            found[:, *band] = each.statistics
        statistics = Labelled(found, variable.units, variable.long_name, ("statistic", *dims))
        put(summary, name, statistics, **variable.attributes)
        columns.undefined[name] = sum(each.undefined for _, each in bands)
        if name in further:
            columns.further[name] = [(band, each.further) for band, each in bands]
        if name in judging.monitored:
            checked = judging.known.get(name, np.empty((len(diagnostics.NAMES), *array.row)))
            for band, each in bands:
                if each.diagnostics is not None:
                    checked[:, *band] = each.diagnostics
            put(checks, name, Labelled(checked, "1", variable.long_name, ("diagnostic", *dims)))
            columns.diagnostics.append(checked)
            columns.least_defined[name] = min((each.least_defined for _, each in bands), default=1)
            columns.separations += [each.apart for _, each in bands if each.apart]
    return columns


def _examine(step: _Step) -> _Findings:
    only_described = not (step.monitored or step.further)
    values = np.asarray(step.array.read_columns(step.columns, transposed=only_described), float)
    rows = values.reshape(-1, *values.shape[len(step.array.leading) :])
    statistics, counts = _describe(rows)
    found = _Findings(statistics, values.size - int(counts.sum()))
    if step.monitored:
        found.least_defined = float(np.min(counts / len(rows), where=counts > 0, initial=1))
        found.apart = separation(step.name, values)
        if step.diagnose:
            found.diagnostics = diagnostics.diagnose(values, particles=step.particles)
    if step.further:
        found.further = step.further(values)
    return found


def describe_columns(values: Array) -> Array:
    """Return `STATISTICS` along the first axis, over the finite values. Quantiles are exact."""
    return _describe(values)[0]


def _describe(values: Array) -> tuple[Array, Array]:
    """Return the statistics, and how many finite values each column has."""
    columns = values.reshape(len(values), -1)
    step = max(1, _VALUES_AT_ONCE // len(values))
    blocks = (columns[:, i : i + step].T for i in range(0, columns.shape[1], step))
    found = np.hstack([_describe_rows(block) for block in blocks])
    return found[:-1].reshape(len(STATISTICS), *values.shape[1:]), found[-1]


def _describe_rows(rows: Array) -> Array:
    """Return `STATISTICS`, and then the count."""
    values = _contiguous(rows)
    finite = np.isfinite(values)
    whole = bool(finite.all())
    count = np.full(len(values), values.shape[1]) if whole else finite.sum(axis=1)
    position = np.maximum(count - 1, 0)[:, None] * (np.array(PERCENTS) / 100)
    ordered = values.copy() if whole else np.where(finite, values, np.inf)
    if whole and values.shape[1] >= _FEWEST_TO_SELECT:
        below, above = _select(ordered, position[0])
    else:
        ordered.sort(axis=1)
        below, above = (
            np.take_along_axis(ordered, edge(position).astype(int), axis=1)
            for edge in (np.floor, np.ceil)
        )
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        quantiles = below + (position % 1) * (above - below)
        median = quantiles[:, PERCENTS.index(50)]
        # Sums about the median lose no digits, and leave a constant exactly as it is. They run in
        # the order of the rows, since that which a partition leaves depends on the processor.
        deviation = np.subtract(values, median[:, None], out=ordered)
        if not whole:
            deviation[~finite] = 0
        shift = deviation.sum(axis=1) / count
        squares = np.square(deviation, out=deviation).sum(axis=1) - count * shift**2
        sd = np.sqrt(np.maximum(squares, 0) / (count - 1))
    return np.vstack([median + shift, sd, quantiles.T, count])


def _contiguous(rows: Array) -> Array:
    """Return floats in C order. A transpose goes in tiles, which stay in the cache."""
    if rows.flags.c_contiguous:
        return np.asarray(rows, float)
    values, step = np.empty(rows.shape), max(1, _TILE // len(rows))
    for start in range(0, rows.shape[1], step):
        values[:, start : start + step] = rows[:, start : start + step]
    return values


def _select(rows: Array, positions: Array) -> tuple[Array, Array]:
    """Return what a sort would put on either side of each position. The rows are reordered."""
    ranks = positions.astype(int)
    _partition(rows, ranks.tolist())
    below, following = rows[:, ranks], np.minimum.reduceat(rows, ranks + 1, axis=1)
    return below, np.where(positions > ranks, following, below)


def _partition(rows: Array, ranks: list[int]) -> None:
    """Partition about each rank in turn: NumPy uses vector instructions only for a single one."""
    if ranks:
        middle = min(ranks, key=lambda rank: abs(2 * rank - rows.shape[1]))
        rows.partition(middle, axis=1)
        _partition(rows[:, :middle], [rank for rank in ranks if rank < middle])
        _partition(rows[:, middle + 1 :], [rank - middle - 1 for rank in ranks if rank > middle])
