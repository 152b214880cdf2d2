"""The groups `summary`, `counts` and `diagnostics`, computed one block of columns at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from firnfleet.ensemble.inference import diagnostics
from firnfleet.ensemble.inference.modes import Separation, separation
from firnfleet.ensemble.merging.blocks import BlockedArray, Columns
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.reductions import Reduction
from firnfleet.ensemble.merging.writer import labels_at, put
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.ensemble.storage.durable import syncing

PERCENTS = (2.5, 5, 16, 50, 84, 95, 97.5)
STATISTICS = ("mean", "sd", *(f"q{percent:g}" for percent in PERCENTS))
_VALUES_AT_ONCE = 2**18
_FEWEST_TO_SELECT = 2000  # values in a column; for fewer, a sort is faster
_LEAST_SD = 1e-140  # below which the squares behind it may have underflowed

Analysis = Callable[[Columns, Array], Any]


@dataclass
class ColumnChecks:
    """What `summarise` found while it read the arrays.

    `undefined` counts each array's NaN, and `infinite` its infinities. For the monitored arrays,
    `diagnostics` holds the worst R-hat and ESS of each block, `least_defined` the smallest nonzero
    share of finite draws of any element, and `separations` the quantities in which chains lie
    apart. `further` holds what each further analysis returned for each block.
    """

    undefined: dict[str, int] = field(default_factory=dict)
    infinite: dict[str, int] = field(default_factory=dict)
    diagnostics: list[Array] = field(default_factory=list)
    least_defined: dict[str, float] = field(default_factory=dict)
    separations: list[Separation] = field(default_factory=list)
    further: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class DiagnosticSettings:
    """Which arrays get R-hat and ESS. `known` holds any already computed for the same draws."""

    monitored: Collection[str]
    particles: list[int] | None = None
    known: Mapping[str, Array] = field(default_factory=dict)


class _Step(NamedTuple):
    name: str
    array: BlockedArray
    summary: Reduction
    counts: Reduction
    diagnostics: Reduction | None
    columns: Columns
    known: Array | None
    particles: list[int] | None
    further: Analysis | None
    circle: Sequence[float] | None


@dataclass
class _BlockChecks:
    undefined: int
    infinite: int
    worst: Array | None = None
    least_defined: float = 1.0
    apart: Separation | None = None
    further: Any = None


def summarise(
    root: zarr.Group,
    arrays: Mapping[str, BlockedArray],
    executor: Executor,
    settings: DiagnosticSettings | None = None,
    further: Mapping[str, Analysis] | None = None,
) -> ColumnChecks:
    """Summarise arrays of the group `members` or, with `settings`, of `posterior`.

    Each block of columns is read once, and also passed to the array's `further` analysis, if it has
    one. Meanwhile the arrays' files are synced to disk.
    """
    summary, counts = root.create_group("summary"), root.create_group("counts")
    put(summary, "statistic", Labelled(STATISTICS, "1", "Statistic", ("statistic",)))
    if settings:
        checks = root.create_group("diagnostics")
        put(checks, "diagnostic", Labelled(diagnostics.NAMES, "1", "Diagnostic", ("diagnostic",)))
    settings, further = settings or DiagnosticSettings(()), further or {}
    steps = []
    for name, array in arrays.items():
        variable = labels_at(array.path)
        dims, circle = variable.dims[len(array.leading) :], variable.attributes.get("circle")
        labels = replace(variable, dims=("statistic", *dims))
        described = Reduction.create(summary, name, labels, array, (len(STATISTICS),))
        labels = Variable("1", f"Count: {variable.long_name}", dims)
        counted, checked = Reduction.create(counts, name, labels, array, dtype=np.int64), None
        if name in settings.monitored:
            labels = Variable("1", variable.long_name, ("diagnostic", *dims))
            key = f"{name}_" if name == "diagnostic" else name
            checked = Reduction.create(checks, key, labels, array, (len(diagnostics.NAMES),))
        for block in array.column_blocks():
            known = settings.known[name][:, *block] if name in settings.known else None
            asked = block, known, settings.particles, further.get(name), circle
            steps.append(_Step(name, array, described, counted, checked, *asked))
    with syncing(file for array in arrays.values() for file in array.files()):
        results = executor.map(_summarise_block, steps)

    columns = ColumnChecks(dict.fromkeys(arrays, 0), dict.fromkeys(arrays, 0))
    columns.further = {name: [] for name in further}
    for step, found in zip(steps, results, strict=True):
        columns.undefined[step.name] += found.undefined
        columns.infinite[step.name] += found.infinite
        if step.further:
            columns.further[step.name].append(found.further)
        if found.worst is not None:
            columns.diagnostics.append(found.worst)
            least = columns.least_defined.get(step.name, 1)
            columns.least_defined[step.name] = min(least, found.least_defined)
            columns.separations += [found.apart] if found.apart else []
    return columns


def _summarise_block(step: _Step) -> _BlockChecks:
    """Write the statistics, counts and diagnostics of one block of columns."""
    only_described = not (step.diagnostics or step.further)
    values = np.asarray(step.array.read_columns(step.columns, transposed=only_described), float)
    rows = values.reshape(-1, *values.shape[len(step.array.leading) :])
    statistics, counts, infinite = _describe(unwrapped(rows, *step.circle) if step.circle else rows)
    step.summary.write(step.columns, statistics)
    step.counts.write(step.columns, counts)
    found = _BlockChecks(values.size - int(counts.sum()), int(infinite.sum()))
    if step.diagnostics:
        finite = counts - infinite
        found.least_defined = float(np.min(finite / len(rows), where=finite > 0, initial=1))
        found.apart = separation(step.name, values)
        checked = step.known
        if checked is None:
            checked = diagnostics.diagnose(values, particles=step.particles)
        step.diagnostics.write(step.columns, checked)
        r_hat, *ess = checked.reshape(len(checked), -1)
        found.worst = np.r_[np.fmax.reduce(r_hat), np.fmin.reduce(ess, axis=1)]
    if step.further:
        found.further = step.further(step.columns, values)
    return found


def unwrapped(angles: Array, low: float, high: float) -> Array:
    """Move each angle to within half a turn of its column's circular mean.

    Whole columns then move by a turn, if their means would lie outside [`low`, `high`).
    """
    turn = high - low
    centre = np.angle(np.exp(2j * np.pi * angles / turn).mean(axis=0)) * turn / (2 * np.pi)
    near = angles - turn * np.round((angles - centre) / turn)
    return near - turn * np.floor((near.mean(axis=0) - low) / turn)


def describe_columns(values: Array) -> Array:
    """Return `STATISTICS` along the first axis, over all values but NaN. Quantiles are exact."""
    return _describe(values)[0]


def _describe(values: Array) -> tuple[Array, Array, Array]:
    """Return each column's statistics, how many values they cover, and how many are infinite."""
    columns = values.reshape(len(values), -1)
    step = max(1, _VALUES_AT_ONCE // (len(values) + len(STATISTICS)))
    blocks = (columns[:, i : i + step].T for i in range(0, columns.shape[1], step))
    with np.errstate(all="ignore"):
        found = np.hstack([_describe_rows(block) for block in blocks])
    found = found.reshape(len(found), *values.shape[1:])
    return found[:-2], found[-2], found[-1]


def _describe_rows(rows: Array) -> Array:
    """Return `STATISTICS`, the count, and the number of infinities."""
    values = np.ascontiguousarray(rows, float)
    gaps = np.isnan(values)
    whole = not gaps.any()
    count = values.shape[1] - (np.zeros(len(values), int) if whole else gaps.sum(axis=1))
    position = np.maximum(count - 1, 0)[:, None] * np.array(PERCENTS) / 100
    ordered = values.copy()
    if whole and values.shape[1] >= _FEWEST_TO_SELECT:
        below, above = _select(ordered, position[0])
    else:
        ordered.sort(axis=1)  # which puts NaN last
        below, above = (
            np.take_along_axis(ordered, edge(position).astype(int), axis=1)
            for edge in (np.floor, np.ceil)
        )
    quantiles = _interpolate(below, above, position % 1)
    median = quantiles[:, PERCENTS.index(50)]
    moments = _moments(values, median, gaps, count, ordered)
    infinite = np.zeros(len(values))
    extreme = ~(np.isfinite(moments[1]) & (moments[1] > _LEAST_SD))
    if extreme.any():  # but a finite constant is right as it is
        extreme &= np.isinf(median) | ((values != median[:, None]) & ~gaps).any(axis=1)
    if extreme.any():
        # Again, scaled by a power of two, which is exact. Any infinities alone set the mean.
        values, median, gaps = values[extreme], median[extreme], gaps[extreme]
        power = np.frexp(np.fmax.reduce(np.abs(values), axis=1))[1]
        scaled, is_infinite = np.ldexp(values, -power[:, None]), np.isinf(values)
        again = _moments(scaled, np.ldexp(median, -power), gaps, count[extreme], scaled)
        moments[:, extreme] = np.ldexp(again, power)
        infinite[extreme] = is_infinite.sum(axis=1)
        moments[0, infinite > 0] = values.sum(axis=1, where=is_infinite)[infinite[extreme] > 0]
    found = np.vstack([moments, quantiles.T, count, infinite])
    return np.where(np.isnan(found), np.nan, found)  # the sign of a NaN depends on the processor


def _interpolate(below: Array, above: Array, weight: Array) -> Array:
    """Interpolate linearly, also where the gap is infinite or overflows."""
    gap = above - below
    far = np.where(below == above, below, (1 - weight) * below + weight * above)
    return np.where(np.isfinite(gap), below + weight * gap, far)


def _moments(
    values: Array, median: Array, gaps: NDArray[np.bool_], count: Array, scratch: Array
) -> Array:
    """Return the mean and the s.d. of each row, leaving out its `gaps`.

    Sums about the median lose no digits, and give a constant exactly. They run over the values in
    their original order, because the order after a partition depends on the processor.
    """
    deviation = np.subtract(values, median[:, None], out=scratch)
    deviation[gaps] = 0
    shift = deviation.sum(axis=1) / count
    squares = np.square(deviation, out=deviation).sum(axis=1) - count * shift**2
    return np.array([median + shift, np.sqrt(np.maximum(squares, 0) / (count - 1))])


def _select(rows: Array, positions: Array) -> tuple[Array, Array]:
    """Return the order statistics on either side of each position. This reorders the rows."""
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
