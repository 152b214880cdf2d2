"""How fast the ice sinks, and where its layers lie today.

With Ḣ = dH/dt, ice crosses a surface of fixed σ at

    v = M + (b − Ḣ − M) φ(σ) + (1 − σ) Ḣ

and a layer sinks as dσ/dt = v/H. The shape φ falls from 1 at the surface to 0 at the bed.
"""

from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.compiled import compiled

LEVELS = np.linspace(0, 1, 401)
"""The σ at which φ is given. It is linear between them."""


class History(NamedTuple):
    """The surface at each of the ascending `years_ago`, of which the first is 0."""

    years_ago: Array
    temperature: Array
    """°C"""
    accumulation: Array
    """m of ice a year"""
    thickness: Array
    """m of ice"""


class Flow(NamedTuple):
    """What is constant in time of the flow."""

    shape: Array
    """φ at the `LEVELS`."""
    melt: float
    """m of ice a year"""


def velocity_shape(exponent: float, departure: Values = 0.0) -> Array:
    """Return φ at the `LEVELS`, where −dφ/dσ ∝ (1 − σᵖ⁺¹) eᵍ.

    `exponent` is p + 1, and `departure` is g at each level. With g = 0 this is the profile of
    Lliboutry (1979).
    """
    strain_rate = (1 - LEVELS**exponent) * np.exp(departure)
    strain = np.append(0, np.cumsum(strain_rate[1:] + strain_rate[:-1]))
    return 1 - strain / strain[-1]


@compiled
def velocity(flow: Flow, sigma: float, accumulation: float, thickening: float) -> float:
    """Return v. It is in m of ice a year, as `accumulation` and `thickening` are."""
    last = flow.shape.size - 1
    level = min(max(int(sigma * last), 0), last - 1)
    shape = flow.shape[level] + (sigma * last - level) * (flow.shape[level + 1] - flow.shape[level])
    return flow.melt + (accumulation - thickening - flow.melt) * shape + (1 - sigma) * thickening


@compiled
def layer_depths(flow: Flow, history: History, every: int) -> Array:
    """Return today's depth, in m of ice, of the snow of one in `every` of the history's times.

    Layers sink by the midpoint rule. One that has melted away lies at the bed.
    """
    times, _, accumulations, thicknesses = history
    sigma = np.zeros((times.size - 1) // every + 1)
    for n in range(times.size - 1, 0, -1):
        step = times[n] - times[n - 1]
        accumulation = (accumulations[n] + accumulations[n - 1]) / 2
        thickening = (thicknesses[n - 1] - thicknesses[n]) / step
        scale = 2 * step / (thicknesses[n] + thicknesses[n - 1])
        for layer in range(-(-n // every), sigma.size):
            start = sigma[layer]
            middle = min(start + scale * velocity(flow, start, accumulation, thickening) / 2, 1)
            sigma[layer] = min(start + scale * velocity(flow, middle, accumulation, thickening), 1)
    return sigma * thicknesses[0]
