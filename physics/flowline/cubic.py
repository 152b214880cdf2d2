"""The cubic z(t) through four neighbouring paths, and its adjoint.

t is the flow time that remains to a path (yr), and z is its height (m). The stencils of a layer
are first copied side by side, so that the processor can take several at a time.
"""

import numpy as np
from numpy import uint64 as unsigned

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import vectorised

STENCIL_SIZE = 4
Stencil = tuple[float, float, float, float]


@vectorised
def interpolate(times: Array, heights: Array, stencils: Indices, targets: Array) -> Array:
    """Return z (m) at each layer's time in `targets` (yr), by (layer, output).

    `stencils` has the index in `times` (yr) and `heights` (m) at which each cubic's points start.
    """
    layers, outputs = stencils.shape
    found = np.empty((layers, outputs))
    all_t, all_z = np.empty((STENCIL_SIZE, outputs)), np.empty((STENCIL_SIZE, outputs))
    for layer in range(layers):
        _gather(times, heights, stencils[layer], all_t, all_z)
        target = targets[layer]
        for output in range(outputs):
            t, z = _column(all_t, output), _column(all_z, output)
            linear, square, cube = divided_differences(t, z)
            rate = linear + (target - t[1]) * (square + (target - t[2]) * cube)
            found[layer, output] = z[0] + (target - t[0]) * rate
    return found


@vectorised
def adjoint_interpolate(
    times: Array, heights: Array, stencils: Indices, targets: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient of Σ `weights` (1/m) · `interpolate` by t, by z and by the `targets`.

    The first two run along (point, layer, output), with the points of a stencil last first.
    """
    layers, outputs = stencils.shape
    size = STENCIL_SIZE, layers, outputs
    grad_t, grad_z, grad_targets = np.empty(size), np.empty(size), np.empty(layers)
    all_t, all_z = np.empty((STENCIL_SIZE, outputs)), np.empty((STENCIL_SIZE, outputs))
    for layer in range(layers):
        _gather(times, heights, stencils[layer], all_t, all_z)
        target, total = targets[layer], 0.0
        for output in range(outputs):
            t, z = _column(all_t, output), _column(all_z, output)
            by_z, by_t = adjoint_cubic(t, z, target, weights[layer, output])
            for point in range(STENCIL_SIZE):
                grad_t[point, layer, output] = by_t[point]
                grad_z[point, layer, output] = by_z[point]
            total += by_t[0] + by_t[1] + by_t[2] + by_t[3]
        grad_targets[layer] = -total
    return grad_t, grad_z, grad_targets


@vectorised
def _gather(times: Array, heights: Array, starts: Indices, all_t: Array, all_z: Array) -> None:
    """Fill a column of `all_t` (yr) and `all_z` (m) from each of the `starts`, last point first.

    That puts the youngest path first, since the oldest may have stalled on the bed.
    """
    for column in range(len(starts)):
        last = starts[column] + STENCIL_SIZE - 1
        for point in range(STENCIL_SIZE):
            path = unsigned(last - point)
            all_t[point, column], all_z[point, column] = times[path], heights[path]


@vectorised
def _column(points: Array, column: int) -> Stencil:
    return points[0, column], points[1, column], points[2, column], points[3, column]


@vectorised
def divided_differences(t: Stencil, z: Stencil) -> tuple[float, float, float]:
    """Return Newton's coefficients of the cubic through the times `t` (yr) and heights `z` (m)."""
    left = (z[1] - z[0]) / (t[1] - t[0])
    middle = (z[2] - z[1]) / (t[2] - t[1])
    right = (z[3] - z[2]) / (t[3] - t[2])
    second = (middle - left) / (t[2] - t[0])
    return left, second, ((right - middle) / (t[3] - t[1]) - second) / (t[3] - t[0])


@vectorised
def adjoint_cubic(t: Stencil, z: Stencil, target: float, weight: float) -> tuple[Stencil, Stencil]:
    """Return the gradient of `weight` (1/m) · z(`target`) by the `z` (m) and by the `t` (yr).

    `target` is in years. The gradient by the heights is Lagrange's weights. Moving a point in time
    is as good as lowering it by the cubic's slope there.
    """
    d0, d1, d2, d3 = target - t[0], target - t[1], target - t[2], target - t[3]
    t01, t02, t03 = t[0] - t[1], t[0] - t[2], t[0] - t[3]
    t12, t13, t23 = t[1] - t[2], t[1] - t[3], t[2] - t[3]
    scale = weight / (t01 * t02 * t03 * t12 * t13 * t23)
    w0, w1 = scale * d1 * d2 * d3 * t12 * t13 * t23, -scale * d0 * d2 * d3 * t02 * t03 * t23
    w2, w3 = scale * d0 * d1 * d3 * t01 * t03 * t13, -scale * d0 * d1 * d2 * t01 * t02 * t12
    linear, square, cube = divided_differences(t, z)
    slope0 = linear + (square + cube * t02) * t01
    slope1 = linear - (square + cube * t12) * t01
    slope2 = linear - square * (t02 + t12) + cube * t02 * t12
    slope3 = linear - square * (t03 + t13) + cube * (t03 * t13 + t03 * t23 + t13 * t23)
    return (w0, w1, w2, w3), (-w0 * slope0, -w1 * slope1, -w2 * slope2, -w3 * slope3)
