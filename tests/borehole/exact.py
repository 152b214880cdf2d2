"""The errors of the heat equation and of the layers, against exact solutions and a reference."""

import numpy as np
from scipy.special import erf, erfc

from firnfleet.physics.borehole.heat import Bed, Ice, nodes, temperature_profile, years_ago
from firnfleet.physics.borehole.sinking import LEVELS, Flow, History, layer_depths, velocity_shape

THICKNESS = 3000.0
DIFFUSIVITY = 2.1 / (917 * 2000) * 31_557_600
"""m²/yr"""
REFERENCE = {
    "frozen": ((-32, -50), (0.24, 0.08), 3000, 0.0, Bed(True, flux=0.05)),
    "melting": ((-55, -62), (0.028, 0.014), 2850, 0.0007, Bed(False, temperature=-2.5)),
}
"""Temperature and accumulation today and in the glacial, the old thickness, melt and the bed."""


def uniform_ice(fineness):
    sigma = nodes(round(100 * fineness))
    return Ice(sigma, np.full(sigma.size - 1, 2.1), 0.0, decay=0.0, capacity=(2000.0, 0.0))


def history(times, temperature, accumulation, thickness=THICKNESS):
    return History(times, *(each + 0 * times for each in (temperature, accumulation, thickness)))


def robin_error(accumulation, fineness=1):
    """Return the largest difference from the steady solution of Robin (1955), in K."""
    ice, steady = uniform_ice(fineness), history(years_ago(), -30, accumulation)
    found, _ = temperature_profile(ice, Flow(1 - LEVELS, 0.0), Bed(True, flux=0.05), steady)
    length = np.sqrt(2 * DIFFUSIVITY * THICKNESS / accumulation)
    shape = erf(THICKNESS / length) - erf(THICKNESS * (1 - ice.sigma) / length)
    return np.abs(found - (-30 + 0.05 / 2.1 * np.sqrt(np.pi) / 2 * length * shape)).max()


def nye_error(accumulation, fineness=1):
    """Return the larger error, in m, of the layers nearest to 10 and 50 kyr under even strain."""
    times = years_ago(round(280 * fineness))
    found = layer_depths(Flow(1 - LEVELS, 0.0), history(times, -30, accumulation), 1)
    exact = THICKNESS * (1 - np.exp(-accumulation * times / THICKNESS))
    return np.abs(np.interp([10_000, 50_000], times, found - exact)).max()


def step_error(fineness=1):
    """Return the largest error, in K, after a warming of 10 K in ice that sinks at 0.1 m/yr.

    The warming comes midway between the two times that are nearest to 5,000 yr ago.
    """
    ice, times = uniform_ice(fineness), years_ago(round(280 * fineness))
    since = times[np.searchsorted(times, 5000) + np.array([-1, 0])].mean()
    warmed, steady = (history(times, -30 + size * (times < since), 0.1) for size in (10, 0))
    flow, bed = Flow(1 - LEVELS, 0.1), Bed(False, temperature=-30.0)
    found = np.subtract(*(temperature_profile(ice, flow, bed, h)[0] for h in (warmed, steady)))
    depth, moved, width = THICKNESS * ice.sigma, 0.1 * since, 2 * np.sqrt(DIFFUSIVITY * since)
    mirrored = np.exp(0.1 * depth / DIFFUSIVITY) * erfc((depth + moved) / width)
    return np.abs(found - 5 * (erfc((depth - moved) / width) + mirrored)).max()


def reference_case(name, fineness=1):
    """Return the depths, their temperatures, the flux, and the layers of 10 and 50 kyr."""
    temperature, accumulation, old_thickness, melt, bed = REFERENCE[name]
    sigma, times = nodes(round(100 * fineness)), years_ago(round(280 * fineness))
    climate = (np.interp(times, [12_000, 15_000], each) for each in (temperature, accumulation))
    past = History(times, *climate, np.interp(times, [0, 20_000], [THICKNESS, old_thickness]))
    ice, flow = Ice(sigma, np.full(sigma.size - 1, 9.828), 25.0), Flow(velocity_shape(4), melt)
    layers = np.interp([10_000, 50_000], times, layer_depths(flow, past, 1))
    return THICKNESS * sigma, *temperature_profile(ice, flow, bed, past), layers
