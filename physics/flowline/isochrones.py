"""The depths of dated layers along a flow line, and their exact gradient."""

from dataclasses import dataclass

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.adjoint import adjoint_paths
from firnfleet.physics.flowline.climate import Climate, Clock
from firnfleet.physics.flowline.cubic import interpolate
from firnfleet.physics.flowline.grid import Grid, make_grid
from firnfleet.physics.flowline.line import Indices, Line
from firnfleet.physics.flowline.melt import adjoint_tabulate_melt, tabulate_melt
from firnfleet.physics.flowline.paths import Paths, find_stencils, march
from firnfleet.physics.flowline.steps import adjoint_tabulate, tabulate

STEPS_PER_TURNOVER = 20
"""Steps in the time H/a in which snowfall would replace the ice sheet."""


@dataclass(frozen=True)
class Layers:
    """A solution, with the record of it that the adjoint needs.

    `depth` (m) has a row for each layer. Where a layer has melted away it goes on sinking at the
    melt rate, so that a misfit still says which way to go; it is then deeper than the bed.
    """

    depth: Array
    grid: Grid
    fields: Array
    steps: Array
    times: Array
    clock: Clock
    target_times: Array
    melt_table: Array | None
    paths: Paths
    stencils: Indices

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradient of Σ `weights` (1/m) · depth by the fields and the sensitivities."""
        grid, clock, table = self.grid, self.clock, self.melt_table
        grad = adjoint_paths(
            grid, self.steps, table, self.paths, self.target_times, self.stencils, weights
        )
        if table is None:
            grad_sensitivities = clock.gradient(self.times, -grad.target_times)
        else:
            grad_sensitivities = clock.gradient(self.times, grad.start_times)
            grad_sensitivities += adjoint_tabulate_melt(clock, grad.melt_table, grid.spacing)
        # That is the gradient of the heights, which fall as the depths grow.
        return -adjoint_tabulate(grid, self.fields, grad.steps), -grad_sensitivities


class Isochrones:
    """Layers that left the surface `times` years ago, at increasing `positions` (m) on a line.

    `accumulation` (m/yr) is a typical value, which sets the steps. `refinement` (a factor)
    divides them, and the error falls with its square.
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
    ) -> None:
        step, spacing = step_and_spacing(line, times, accumulation)
        self.grid = make_grid(line, positions, step, spacing, refinement)
        self.times = times
        self.thickness = self.grid.end_thickness[self.grid.outputs]
        self._climate = climate.until(times.max() + (0 if scale_melt else 20 * self.grid.spacing))
        self._scale_melt = scale_melt
        responds = self._climate.response.any()
        self._fixed_clock = None if responds else self._climate.clock(np.zeros(2))

    def solve(self, fields: Array, sensitivities: Array) -> Layers:
        """Find the layers for the `fields` (m/yr, m/yr, m, 1) and the `sensitivities` (1/‰)."""
        grid, clock = self.grid, self._fixed_clock or self._climate.clock(sensitivities)
        flow_times, steps = clock.to_flow_time(self.times), tabulate(grid, fields)
        start_times = flow_times.max(keepdims=True) if self._scale_melt else flow_times
        oldest = start_times.max()
        melt_table = None if self._scale_melt else tabulate_melt(clock, oldest, grid.spacing)
        paths, target_times = march(grid, steps, start_times, melt_table), start_times - flow_times
        stencils = find_stencils(grid, paths, target_times)
        depth = self.thickness - interpolate(paths.remaining, paths.height, stencils, target_times)
        return Layers(
            depth, grid, fields, steps, self.times, clock, target_times, melt_table, paths, stencils
        )


def step_and_spacing(line: Line, times: Array, accumulation: float) -> tuple[float, float]:
    """Return the longest step and the spacing of the paths, in years of travel at the surface.

    `times` (yr) are the layers' ages, and `accumulation` (m/yr) is a typical value. Young layers
    get closer paths, as they feel each jump in accumulation most.
    """
    step = float(np.median(line.thickness)) / accumulation / STEPS_PER_TURNOVER
    return step, float(np.clip(times.min() / 4, step / 8, 0.8 * step))
