"""Total-variation denoising of an evenly spaced series, which keeps its jumps sharp."""

import numpy as np
from scipy.linalg import solveh_banded

from firnfleet.physics.arrays import Array

_SOLVES = 200


def total_variation(values: Array, penalty: Array | float, rounding: float) -> Array:
    """Return the y that minimises ½ Σ (y − `values`)² + Σ `penalty` √(Δy² + `rounding`²).

    The method is iteratively reweighted least squares.
    """
    smooth = values
    for _ in range(_SOLVES):
        weights = np.pad(penalty / np.hypot(np.diff(smooth), rounding), 1)
        smooth = solveh_banded([-weights[:-1], 1 + weights[:-1] + weights[1:]], values)
    return smooth
