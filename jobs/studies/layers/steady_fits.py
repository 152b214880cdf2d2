"""Fits of the steady glacier to dated layers. Depths are in m of ice, and ages in years."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from firnfleet.physics.arrays import Array
from firnfleet.physics.layers.steady import Steady, cumulative_accumulation

EXPONENTS = (0.0, 10.0)
"""The bounds of m in least squares. They allow an unphysical m < 1, so that the user sees it."""


def age_misfit(glacier: Steady, depth: Array, age: Array) -> float:
    """Return the root-mean-square error of the glacier's ages at `depth`."""
    return float(np.sqrt(np.mean((glacier.age(depth) - age) ** 2)))


def fit_rate(depth: Array, age: Array, thickness: float, exponent: float) -> Steady:
    """Return the glacier of this exponent whose ages have the least squared error."""
    fallen = cumulative_accumulation(depth, thickness, exponent)
    return Steady(thickness, exponent, float(fallen @ fallen / (fallen @ age)))


def fit_least_squares(depth: Array, age: Array, thickness: float) -> Steady:
    """Return the exponent and the rate whose ages have the least squared error."""
    best = minimize_scalar(
        lambda exponent: age_misfit(fit_rate(depth, age, thickness, exponent), depth, age) ** 2,
        bounds=EXPONENTS,
        options={"xatol": 1e-10},
    )
    return fit_rate(depth, age, thickness, float(best.x))


def fit_two_points(depth: Array, age: Array, thickness: float) -> Steady:
    """Return the glacier through two dated depths, neither at the surface (Eqs. A1 and A3).

    Both must give one rate. Their ratio is monotonic in m, and has no false root at m = 1.
    """

    def log_ratio(exponent: float) -> float:
        first, second = cumulative_accumulation(depth, thickness, exponent) / age
        return float(np.log(first / second))

    limit = -600 / np.log1p(-depth.max() / thickness)  # as far as e^p can go without overflow
    return fit_rate(depth, age, thickness, brentq(log_ratio, -limit, limit, xtol=1e-13))


def segment_rates(
    depth: Array, age: Array, edges: Array, thickness: float, exponent: float
) -> Array:
    """Return the slope of w_s t against t between each two of the ages `edges`, oldest first.

    A segment that ends at age 0 is forced through the origin.
    """
    fallen = cumulative_accumulation(depth, thickness, exponent)
    rates = []
    for older, younger in pairwise(edges):
        inside = (age <= older) & (age >= younger)
        centred = age[inside] - (age[inside].mean() if younger else 0)
        rates.append(centred @ fallen[inside] / (centred @ centred))
    return np.array(rates)
