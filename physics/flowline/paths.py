"""Paths of the ice, marched downstream from the surface, and the layers that they carry.

A family of paths leaves the surface all along the line at one flow time before the present, its
start time, and each path counts down the flow time that remains. The family's layer lies where none
remains, by cubic interpolation across the paths. No value is interpolated along the line, so
nothing is smeared. All paths take each step together, which the processor does several at a time.

With melt that follows the climate the flow is steady, and one family serves all layers: a younger
one lies where its target time remains. Otherwise each layer has a family (see `melt`).

Indices in the inner loops are unsigned. Numba would otherwise test each for a negative value,
which rules out SIMD.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import vectorised
from firnfleet.physics.flowline.cubic import STENCIL_SIZE
from firnfleet.physics.flowline.grid import Grid
from firnfleet.physics.flowline.melt import find_bins, look_up
from firnfleet.physics.flowline.steps import height_gain, step_at


class Paths(NamedTuple):
    """The live paths at the end of every step: one row a step, stored end to end.

    A step moves each path, drops those that are well past the present, and adds one at the surface.
    With two families, a row is

        | oldest path … surface path | oldest path … surface path |
        offsets[row, 0]              offsets[row, 1]              offsets[row, 2]
    """

    height: Array
    """Above the bed (m)."""
    remaining: Array
    """Flow time until the present (yr), which is negative beyond it."""
    offsets: Indices
    """Where each family starts in `height` and `remaining`, by (row, family)."""
    dropped: Indices
    """How many paths each family has dropped so far, by (row, family)."""
    inflow_rows: int
    """The rows upstream of the line, which repeat step 0 until the inflow holds every layer."""


@vectorised
def _allocate(grid: Grid, start_times: Array) -> tuple[Paths, int]:
    """Return paths that have only their first row, and the most that any row can hold."""
    inflow_rows = widest = 0
    for start_time in start_times:
        needed = int(start_time / grid.spacing) + STENCIL_SIZE
        inflow_rows, widest = max(inflow_rows, needed), widest + needed + STENCIL_SIZE
    rows, families = inflow_rows + len(grid.duration), len(start_times)
    both, size = np.empty(2 * rows * widest), rows * widest
    offsets = np.zeros((rows, families + 1), np.int64)
    dropped = np.zeros((rows, families), np.int64)
    for family, start_time in enumerate(start_times):
        both[family], both[size + family] = grid.end_thickness[0], start_time
        offsets[0, family + 1] = family + 1
    return Paths(both[:size], both[size:], offsets, dropped, inflow_rows), widest


@vectorised
def march(grid: Grid, steps: Array, start_times: Array, melt_table: Array | None) -> Paths:
    """Follow a family down the line for each of the `start_times` (yr of flow time).

    `steps` is from `tabulate`. `melt_table` (1/ξ) is None if the melt follows the climate.
    """
    paths, widest = _allocate(grid, start_times)
    height, remaining, offsets, dropped, inflow_rows = paths
    places, factors = np.empty(widest), np.empty(widest)
    for row in range(1, len(offsets)):
        # The row before is read from `previous` on, and this row is written from `write` on.
        previous, write = offsets[row - 1, 0], offsets[row - 1, -1]
        index = max(row - inflow_rows, 0)
        # Every row ends on a path at the surface, but it travels on only if the grid releases it.
        step, unreleased = step_at(steps, index), 0 if grid.release[max(index - 1, 0)] else 1
        offsets[row, 0], thickness = write, grid.end_thickness[index]
        if melt_table is not None:
            bins, per_year = len(melt_table), 1 / grid.spacing
            find_bins(
                step, height[previous:write], remaining[previous:write], bins, per_year, places
            )
            look_up(melt_table, places[: write - previous], factors)
        for family in range(len(start_times)):
            # Drop the oldest paths, but for the two beyond the present that the cubic needs.
            read, end = offsets[row - 1, family], offsets[row - 1, family + 1] - unreleased
            while end - read >= STENCIL_SIZE and not remaining[unsigned(read + 2)] > 0:
                read += 1
            dropped[row, family] = dropped[row - 1, family] + read - offsets[row - 1, family]
            # Move the others by the midpoint rule.
            for path in range(end - read):
                old, new = unsigned(read + path), unsigned(write + path)
                factor = 1.0 if melt_table is None else factors[unsigned(read - previous + path)]
                start, time, melt = height[old], remaining[old], step.melt * factor
                middle = start + height_gain(step, start, melt)[0] / 2
                gain, inverse_speed = height_gain(step, middle, melt)
                height[new], remaining[new] = start + gain, time - step.duration * inverse_speed
            # Add the path at the surface.
            write += end - read + 1
            height[write - 1], remaining[write - 1] = thickness, start_times[family]
            offsets[row, family + 1] = write
    return paths


@vectorised
def find_stencils(grid: Grid, paths: Paths, target_times: Array) -> Indices:
    """Find the four paths around each of the `target_times` (yr of flow time that remains).

    Return the index of the first, by (layer, output).
    """
    _, remaining, offsets, dropped, inflow_rows = paths
    stencils = np.empty((len(target_times), len(grid.outputs)), np.int64)
    # Layers only move on to younger paths, so each search starts where the last one ended. Paths
    # are numbered here from the first that their family ever had.
    last_found = np.zeros(len(target_times), np.int64)
    for output, index in enumerate(grid.outputs):
        row = unsigned(inflow_rows + index)
        for layer in range(len(target_times)):
            family, target = min(layer, dropped.shape[1] - 1), target_times[layer]
            first = offsets[row, unsigned(family)]
            last = offsets[row, unsigned(family + 1)] - STENCIL_SIZE
            number_to_index = first - dropped[row, unsigned(family)]
            at = min(max(last_found[layer] + number_to_index, first), last)
            # One path on is usual but hard to foresee, so that step is taken without a branch.
            at += (at < last) & (remaining[unsigned(at + 2)] <= target)
            while at < last and remaining[unsigned(at + 2)] <= target:
                at += 1
            last_found[layer], stencils[layer, output] = at - number_to_index, at
    return stencils
