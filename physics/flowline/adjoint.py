"""The adjoint of `paths`: the exact gradient of a weighted sum of the layers' heights.

The march is retraced from the end of the line. `grad_paths` holds the gradient by the paths of the
current row, in their order there: `grad_paths[HEIGHT]` by their heights, and
`grad_paths[REMAINING]` by their remaining times.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import vectorised
from firnfleet.physics.flowline.cubic import STENCIL_SIZE, adjoint_interpolate
from firnfleet.physics.flowline.grid import Grid
from firnfleet.physics.flowline.melt import adjoint_find_bins, adjoint_look_up, find_bins, look_up
from firnfleet.physics.flowline.paths import Paths
from firnfleet.physics.flowline.steps import (
    COEFFICIENTS,
    HEIGHT,
    REMAINING,
    Step,
    adjoint_height_gain,
    height_gain,
    step_at,
)

LANES = 8
"""The widest SIMD vector, in numbers; a power of two."""


class PathsGradient(NamedTuple):
    """The gradient by each argument of `march` and `interpolate`, in that argument's shape."""

    steps: Array
    target_times: Array
    start_times: Array
    melt_table: Array


@vectorised
def adjoint_paths(
    grid: Grid,
    steps: Array,
    melt_table: Array | None,
    paths: Paths,
    target_times: Array,
    stencils: Indices,
    weights: Array,
) -> PathsGradient:
    """Return the gradient of Σ `weights` (1/m) · heights of the layers.

    The other arguments are what `march` and `find_stencils` took and gave, in their units.
    """
    height, remaining, offsets, dropped, inflow_rows = paths
    widest, output = _whole_vectors(len(height) // len(offsets)), len(grid.outputs) - 1
    grad_t, grad_z, grad_targets = adjoint_interpolate(
        remaining, height, stencils, target_times, weights
    )
    grad_steps, grad_starts = np.zeros((len(steps), COEFFICIENTS)), np.zeros(dropped.shape[1])
    grad_table = np.zeros(0 if melt_table is None else len(melt_table))
    grad_paths, spare = np.zeros((2, widest)), np.zeros((2, widest))
    places, factors = np.empty(widest), np.empty(widest)
    for row in range(len(offsets) - 1, 0, -1):
        index, previous, current = max(row - inflow_rows, 0), offsets[row - 1, 0], offsets[row, 0]
        # Take up the weights of the layers that were interpolated in this row.
        while output >= 0 and inflow_rows + grid.outputs[output] == row:
            for layer in range(len(stencils)):
                last = stencils[layer, unsigned(output)] - current + STENCIL_SIZE - 1
                for point in range(STENCIL_SIZE):
                    path = unsigned(last - point)
                    grad_paths[HEIGHT, path] += grad_z[point, layer, unsigned(output)]
                    grad_paths[REMAINING, path] += grad_t[point, layer, unsigned(output)]
            output -= 1
        # Go back to the paths of the row before, and undo their step.
        _to_previous_row(offsets, dropped, row, grad_paths, spare, grad_starts)
        grad_paths, spare = spare, grad_paths
        step, grad_step = step_at(steps, index), grad_steps[index]
        if melt_table is None:
            padded = min(previous + _whole_vectors(current - previous), offsets[-1, -1])
            _adjoint_step(step, None, height[previous:padded], grad_paths, grad_step)
        else:
            heights = height[previous:current]
            per_year, used = 1 / grid.spacing, places[: current - previous]
            find_bins(step, heights, remaining[previous:current], len(melt_table), per_year, used)
            look_up(melt_table, used, factors)
            # To save memory traffic, `factors` and then `used` turn into the gradients by them.
            _adjoint_step(step, factors, heights, grad_paths, grad_step)
            adjoint_look_up(melt_table, used, factors, grad_table)
            adjoint_find_bins(step, heights, per_year, used, grad_paths, grad_step)
    for family in range(len(grad_starts)):
        grad_starts[family] += grad_paths[REMAINING, family]
    return PathsGradient(grad_steps, grad_targets, grad_starts, grad_table)


@vectorised
def _whole_vectors(paths: int) -> int:
    """Round up to a multiple of `LANES`, as paths that are left over cost a whole vector each.

    The extra paths are the first of the next row. Their gradient is zero, so they add nothing.
    """
    return (paths + LANES - 1) & -LANES


@vectorised
def _to_previous_row(
    offsets: Indices,
    dropped: Indices,
    row: int,
    grad_after: Array,
    grad_before: Array,
    grad_starts: Array,
) -> None:
    """Put the gradient by each path of `row` where that path stood in the row before.

    Paths that were dropped get zero. The new path at the surface passes its own to the start time.
    """
    previous, current = offsets[row - 1, 0], offsets[row, 0]
    for path in range(_whole_vectors(current - previous)):
        grad_before[HEIGHT, path] = grad_before[REMAINING, path] = 0.0
    for family in range(len(grad_starts)):
        oldest, surface = offsets[row, family] - current, offsets[row, family + 1] - current - 1
        just_dropped = dropped[row, family] - dropped[row - 1, family]
        oldest_before = offsets[row - 1, family] - previous + just_dropped
        for path in range(surface - oldest):
            old, new = unsigned(oldest_before + path), unsigned(oldest + path)
            grad_before[HEIGHT, old] = grad_after[HEIGHT, new]
            grad_before[REMAINING, old] = grad_after[REMAINING, new]
        grad_starts[family] += grad_after[REMAINING, surface]


@vectorised
def _adjoint_step(
    step: Step, factors: Array | None, height: Array, grad_paths: Array, grad_step: Array
) -> None:
    """Take `grad_paths` back over one midpoint step, and add to `grad_step`.

    The melt's `factors` are overwritten with the gradient by them.
    """
    grad_melt = grad_sliding_rise = grad_submergence = grad_kink = grad_shear = grad_deficit = 0.0
    for path in range(len(height)):
        factor = 1.0 if factors is None else factors[path]
        start, melt = height[path], step.melt * factor
        middle = start + height_gain(step, start, melt)[0] / 2
        grad_gain = grad_paths[HEIGHT, path]
        grad_inverse_speed = -grad_paths[REMAINING, path] * step.duration
        at_middle = adjoint_height_gain(step, middle, melt, grad_gain, grad_inverse_speed)
        at_start = adjoint_height_gain(step, start, melt, at_middle.height / 2, 0.0)
        grad_paths[HEIGHT, path] = grad_gain + at_middle.height + at_start.height
        # The strain is the compression (w_b − w_s) T over the flux F(H).
        grad_compression = (at_middle.strain + at_start.strain) * step.inverse_flux
        grad_basal = at_middle.basal + at_start.basal + grad_compression
        grad_melt -= grad_basal * factor
        grad_sliding_rise += grad_basal
        grad_submergence += grad_compression
        grad_kink += at_middle.kink + at_start.kink
        grad_shear += at_middle.shear + at_start.shear
        grad_deficit += (
            grad_basal * (step.sliding_rise - melt + step.submergence) * step.inverse_flux
        )
        if factors is not None:
            factors[path] = -grad_basal * step.melt
    # In the order of the fields of `Step`.
    totals = (grad_melt, grad_sliding_rise, grad_submergence, grad_kink, grad_shear, grad_deficit)
    for column, total in enumerate(totals):
        grad_step[column] += total
