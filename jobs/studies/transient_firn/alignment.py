"""A start for the search that lines δ15N up with the climate.

The posterior has a mode for each way of lining them up, and the modes differ in Δage. A search from
the prior's centre ends in the nearest, which is wrong where the flow model is. So Δage is scanned
first: accumulation is multiplied by eᵘ, and temperature is raised to keep the depth of lock-in.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.inference.inverse.problem import AdjointProblem
from firnfleet.ensemble.inference.inverse.unknowns import Scores
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.transient_firn.data import Core
from firnfleet.jobs.studies.transient_firn.model import NitrogenModel

SHIFT, REACH, REACHES = 0.05, 2.5, (0.8, 2.5)
"""u is scanned in such steps, as far as so many prior s.d. of ln thinning, within these limits."""
CELL, SLOW_MISFIT = 500.0, 1500.0
"""In years of ice age: the width of a cell that has one u, and the s.d. of the filter that takes
out slow misfits, which the search can mend from any start."""
DRIFT = 0.03
"""The prior s.d. of the change in u from one cell to the next."""

_NO_ANSWER = 1e3  # the residual of a sample whose firn does not lock in


def aligned_start(problem: AdjointProblem[Scores, NitrogenModel], core: Core) -> Array:
    """Return the position at which each stretch of δ15N has the Δage that suits it best."""
    prior, age = problem.model.prior, core.samples.age

    def position(shift: Array) -> Array:
        return problem.unknowns.nearest(prior.with_accumulation(shift))

    count = round(np.clip(REACH * prior.thinning_sd.max(), *REACHES) / SHIFT)
    shifts, direction = SHIFT * np.arange(-count, count + 1), position(np.ones(core.age.size))
    residuals = np.array([problem.residuals(shift * direction)[0] for shift in shifts])
    missing, residuals = np.isnan(residuals), np.nan_to_num(residuals)
    kernel = np.exp(-0.5 * ((age[:, None] - age) / SLOW_MISFIT) ** 2)
    squares = np.where(missing, _NO_ANSWER, residuals - residuals @ kernel / kernel.sum(0)) ** 2
    squares /= 2 * max(squares.mean(axis=1).min(), 1)
    cells = ((age - age[0]) // CELL).astype(int)
    costs = np.array([np.bincount(cells, each) for each in squares], float).T
    path = gaussian_filter1d(cheapest_path(costs, shifts), 2, mode="nearest")
    return position(np.interp(core.age, age[0] + CELL * (np.arange(path.size) + 0.5), path))


def cheapest_path(costs: Array, shifts: Array) -> Array:
    """Choose one of `shifts` for each row of `costs`, by dynamic programming (Viterbi)."""
    moves = (shifts[:, None] - shifts) ** 2 / (2 * DRIFT**2)
    total, came_from = costs[0], []
    for cost in costs[1:]:
        came_from.append((total + moves).argmin(axis=1))
        total = cost + (total + moves).min(axis=1)
    path = [int(total.argmin())]
    for origins in reversed(came_from):
        path.append(int(origins[path[-1]]))
    return shifts[path[::-1]]
