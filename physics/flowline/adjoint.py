"""The adjoint of `paths`: the exact gradient of a weighted sum of layer heights.

`by_x` is the derivative of that sum with respect to x. The paths are retraced from the end of the
line, taking up the weights of the outputs on the way.
"""

import numpy as np
from numpy import uint64 as unsigned

from physics.arrays import Array
from physics.compiled import vectorised
from physics.flowline.grid import Grid
from physics.flowline.line import Indices
from physics.flowline.paths import STENCIL, Four, Paths, differences, four, melt_bin, melt_factor
from physics.flowline.steps import Step, pull_slope, slope, step_at

MELT, LIFT, BALANCE, KINK, SHEAR, DEFICIT = range(6)


@vectorised
def _pull_cubic(t: Four, z: Four, target: float, weight: float) -> tuple[Four, Four]:
    """Return the derivatives by the four heights and the four times.

    Those by the heights are Lagrange's weights. Moving a point in time is as good as lowering it
    by the cubic's slope there.
    """
    d0, d1, d2, d3 = target - t[0], target - t[1], target - t[2], target - t[3]
    t01, t02, t03 = t[0] - t[1], t[0] - t[2], t[0] - t[3]
    t12, t13, t23 = t[1] - t[2], t[1] - t[3], t[2] - t[3]
    scale = weight / (t01 * t02 * t03 * t12 * t13 * t23)
    w0, w1 = scale * d1 * d2 * d3 * t12 * t13 * t23, -scale * d0 * d2 * d3 * t02 * t03 * t23
    w2, w3 = scale * d0 * d1 * d3 * t01 * t03 * t13, -scale * d0 * d1 * d2 * t01 * t02 * t12
    linear, square, cube = differences(t, z)
    slope0 = linear + (square + cube * t02) * t01
    slope1 = linear - (square + cube * t12) * t01
    slope2 = linear - square * (t02 + t12) + cube * t02 * t12
    slope3 = linear - square * (t03 + t13) + cube * (t03 * t13 + t03 * t23 + t13 * t23)
    return (w0, w1, w2, w3), (-w0 * slope0, -w1 * slope1, -w2 * slope2, -w3 * slope3)


@vectorised
def _pull_step(
    step: Step,
    melts: Array | None,
    height: Array,
    span: tuple[int, int, int],
    by_height: Array,
    by_elapsed: Array,
) -> tuple[float, float, float, float, float]:
    """Take `by_height` back one step, and replace `melts` with the derivatives by them.

    `span` says where the paths start in `height`, the number of the first, and how many they are.
    Return the derivatives by the lift, the balance, h, k and g.
    """
    source, first, count = span
    by_lift = by_balance = by_kink = by_shear = by_deficit = 0.0
    for path in range(count):
        start, own = height[unsigned(source + path)], unsigned(first + path)
        melt = step.melt if melts is None else melts[path]
        middle = start + slope(step, start, melt)[0] / 2
        late = pull_slope(step, middle, melt, by_height[own], by_elapsed[own] * step.duration)
        early = pull_slope(step, start, melt, late[0] / 2, 0.0)
        by_height[own] += late[0] + early[0]
        by_squeeze = (late[2] + early[2]) * step.per_flux
        by_basal = late[1] + early[1] + by_squeeze
        by_lift += by_basal
        by_balance += by_squeeze
        by_kink += late[3] + early[3]
        by_shear += late[4] + early[4]
        by_deficit += by_basal * (step.lift - melt + step.balance) * step.per_flux
        if melts is not None:
            melts[path] = -by_basal
    return by_lift, by_balance, by_kink, by_shear, by_deficit


@vectorised
def _pull_delay(step: Step, height: float, by_remaining: float) -> tuple[float, float, float]:
    """Return the derivatives by the height, h and k of the half step in `melt_bin`."""
    below_kink = step.kink - max(height, 0.0)
    if below_kink <= 0:
        return 0.0, 0.0, 0.0
    by_lag = -by_remaining * step.duration / (2 * (1 - step.shear * below_kink) ** 2)
    return -by_lag * step.shear if height > 0 else 0.0, by_lag * step.shear, by_lag * below_kink


@vectorised
def pull_paths(
    grid: Grid,
    steps: Array,
    melting: Array | None,
    paths: Paths,
    targets: Array,
    stencils: Indices,
    weights: Array,
    by_steps: Array,
    by_targets: Array,
    by_melting: Array,
) -> None:
    """Add the gradient of Σ weights · heights to the last three arrays."""
    height, elapsed, begin, first, lead = paths
    outputs, output, per_year = grid.outputs, len(grid.outputs) - 1, 1 / grid.spacing
    by_height, by_elapsed = np.zeros(len(begin)), np.zeros(len(begin))
    melts, parts, lows = np.empty(len(begin)), np.empty(len(begin)), np.empty(len(begin), np.int64)
    for row in range(len(first) - 1, 0, -1):
        shift, count = begin[row] - first[row], begin[row + 1] - begin[row] - 1
        while output >= 0 and lead + outputs[output] == row:
            for layer in range(len(targets)):
                at, weight = stencils[layer, output], weights[layer, output]
                by_z, by_t = _pull_cubic(
                    four(elapsed, at), four(height, at), targets[layer], weight
                )
                for point in range(STENCIL):
                    by_height[unsigned(at - shift + 3 - point)] += by_z[point]
                    by_elapsed[unsigned(at - shift + 3 - point)] += by_t[point]
                by_targets[layer] -= by_t[0] + by_t[1] + by_t[2] + by_t[3]
            output -= 1
        by_height[first[row] + count] = by_elapsed[first[row] + count] = 0.0

        index, source = max(row - lead, 0), begin[row - 1] + first[row] - first[row - 1]
        step, span = step_at(steps, index), (source, first[row], count)
        by_melt = by_kink = by_shear = by_origin = 0.0
        if melting is None:
            sums = _pull_step(step, None, height, span, by_height, by_elapsed)
            by_melt = -sums[0]
        else:
            for path in range(count):
                start, time = height[unsigned(source + path)], elapsed[unsigned(source + path)]
                low, part = melt_bin(step, start, targets[0] - time, len(melting), per_year)
                melts[path] = step.melt * melt_factor(melting, low, part)
                lows[path], parts[path] = low, part
            sums = _pull_step(step, melts, height, span, by_height, by_elapsed)
            for path in range(count):
                low, part, by_factor = lows[path], parts[path], melts[path] * step.melt
                by_melt += melts[path] * melt_factor(melting, low, part)
                by_melting[unsigned(low)] += by_factor * (1 - part)
                by_melting[unsigned(low + 1)] += by_factor * part
                rise = melting[unsigned(low + 1)] - melting[unsigned(low)]
                by_remaining = by_factor * rise * per_year
                delay = _pull_delay(step, height[unsigned(source + path)], by_remaining)
                by_elapsed[unsigned(first[row] + path)] -= by_remaining
                by_height[unsigned(first[row] + path)] += delay[0]
                by_kink, by_shear = by_kink + delay[1], by_shear + delay[2]
                by_origin += by_remaining
        by_targets[0] += by_origin
        by_steps[index, MELT] += by_melt
        by_steps[index, LIFT] += sums[0]
        by_steps[index, BALANCE] += sums[1]
        by_steps[index, KINK] += sums[2] + by_kink
        by_steps[index, SHEAR] += sums[3] + by_shear
        by_steps[index, DEFICIT] += sums[4]
