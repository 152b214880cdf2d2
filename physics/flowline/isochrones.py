"""The depths of dated layers along a flow line, and their exact gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.flowline.adjoint import PathsGradient, adjoint_paths
from firnfleet.physics.flowline.climate import Climate, Clock
from firnfleet.physics.flowline.cubic import interpolate
from firnfleet.physics.flowline.grid import Grid, make_grid
from firnfleet.physics.flowline.line import Line
from firnfleet.physics.flowline.melt import adjoint_tabulate_melt, tabulate_melt
from firnfleet.physics.flowline.paths import Paths, find_stencils, march
from firnfleet.physics.flowline.steps import adjoint_tabulate, tabulate

STEPS_PER_TURNOVER = 20
"""Steps in the time H/a in which snowfall would replace the ice sheet."""


class Timing(NamedTuple):
    """The flow times of the layers under one climate. `times`, in years, are the layers' ages.

    `start_times` and `target_times` (yr of flow time) and `melt_table` are described in `paths`.
    `responds` says whether the sensitivities have any effect.
    """

    times: Array
    clock: Clock
    start_times: Array
    target_times: Array
    melt_table: Array | None
    responds: bool

    def gradient(self, grad: PathsGradient, spacing: float) -> tuple[Array, Array]:
        """Carry a gradient by the above to c_w and c_c, and to the layers' flow times.

        The melt's bins are `spacing` (yr) wide.
        """
        by_flow_times = -grad.target_times if self.melt_table is None else grad.start_times
        if not self.responds:
            return np.zeros(2), by_flow_times
        by_sensitivities = self.clock.gradient(self.times, by_flow_times)
        if self.melt_table is not None:
            by_sensitivities += adjoint_tabulate_melt(self.clock, grad.melt_table, spacing)
        return by_sensitivities, by_flow_times


@dataclass(frozen=True)
class Layers:
    """The modelled layers, with the intermediate values that the adjoint needs.

    `depth` (m) has a row for each layer. Where a layer has melted away it goes on sinking at the
    melt rate, so that a misfit still says which way to go; it is then deeper than the bed.
    """

    depth: Array
    grid: Grid
    fields: Array
    steps: Array
    timing: Timing
    paths: Paths
    stencils: Indices

    def gradient(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the gradient of Σ `weights` (1/m) · depth.

        It is by the fields, by the sensitivities, and by the layers' flow times.
        """
        grid, timing = self.grid, self.timing
        table, targets = timing.melt_table, timing.target_times
        grad = adjoint_paths(grid, self.steps, table, self.paths, targets, self.stencils, weights)
        # That is the gradient of the heights, which fall as the depths grow.
        by_fields = -adjoint_tabulate(grid, self.fields, grad.steps)
        by_sensitivities, by_flow_times = timing.gradient(grad, grid.spacing)
        return by_fields, -by_sensitivities, -by_flow_times


class Isochrones:
    """Layers that left the surface `times` years ago, at increasing `positions` (m) on a line.

    `accumulation` (m/yr) is a typical value, which sets the steps. `refinement` (a factor)
    divides them, and the error falls with its square. `solve` may make a layer older by up to
    `leeway` years.
    """

    def __init__(
        self,
        line: Line,
        climate: Climate,
        times: Array,
        positions: Array,
        *,
        accumulation: float,
        scale_melt: bool = False,
        refinement: float = 1.0,
        leeway: float = 0.0,
    ) -> None:
        step, spacing = step_and_spacing(line, times, accumulation)
        self.grid = make_grid(line, positions, step, spacing, refinement)
        self.times = times
        self.thickness = self.grid.end_thickness[self.grid.outputs]
        margin = leeway + (0 if scale_melt else 20 * self.grid.spacing)
        self._climate = climate.until(times.max() + margin)
        self._scale_melt = scale_melt
        self._responds = bool(self._climate.response.any())
        self._fixed_timing = None if self._responds else self._timing(np.zeros(2), times)

    def solve(self, fields: Array, sensitivities: Array, shifts: Array | None = None) -> Layers:
        """Find the layers for the `fields` (m/yr, m/yr, m, 1) and the `sensitivities` (1/‰).

        `shifts` (yr) are added to their ages.
        """
        if shifts is None:
            timing = self._fixed_timing or self._timing(sensitivities, self.times)
        else:
            timing = self._timing(sensitivities, self.times + shifts)
        grid = self.grid
        steps, targets = tabulate(grid, fields), timing.target_times
        paths = march(grid, steps, timing.start_times, timing.melt_table)
        stencils = find_stencils(grid, paths, targets)
        depth = self.thickness - interpolate(paths.remaining, paths.height, stencils, targets)
        return Layers(depth, grid, fields, steps, timing, paths, stencils)

    def _timing(self, sensitivities: Array, times: Array) -> Timing:
        clock = self._climate.clock(sensitivities)
        flow_times = clock.to_flow_time(times)
        if self._scale_melt:
            starts, table = flow_times.max(keepdims=True), None
        else:
            starts, table = flow_times, tabulate_melt(clock, flow_times.max(), self.grid.spacing)
        return Timing(times, clock, starts, starts - flow_times, table, self._responds)


def step_and_spacing(line: Line, times: Array, accumulation: float) -> tuple[float, float]:
    """Return the longest step and the spacing of the paths, in years of travel at the surface.

    `times` (yr) are the layers' ages, and `accumulation` (m/yr) is a typical value. Young layers
    get closer paths, as they feel each jump in accumulation most.
    """
    step = float(np.median(line.thickness)) / accumulation / STEPS_PER_TURNOVER
    return step, float(np.clip(times.min() / 4, step / 8, 0.8 * step))
