"""Transient firn under any two-stage law of densification, written apart from the study's."""

import numpy as np

from firnfleet.physics.firn.densification import lock_in_density
from firnfleet.physics.firn.gas import nitrogen_enrichment
from firnfleet.physics.firn.heat import HeatGrid, conduct


def d15N_under(law, step, temperature, snow, conductivity=1.0, convective_zone=3.0):
    """Return the δ15N of each parcel, or NaN if it is still open. Arrays run with time.

    A parcel densifies as dρ/dt = c (ρ_i − ρ), with the law's c at its own temperature and at the
    mean accumulation since it fell. `snow` is the mean of each step.
    """
    grid = HeatGrid.of_steady_firn(temperature.mean(), snow.mean(), 350, 3000)
    buried, fell = step * np.append(0, np.cumsum(snow)), np.arange(temperature.size)
    heat = np.full((fell.size, grid.nodes.size), temperature[0])
    heat[:, 0] = temperature
    conduct(grid, conductivity, step, buried, heat)

    # Follow the parcel of each age, in steps, through the columns of all times at once.
    density, depth, load = np.full(fell.size, 350.0), np.zeros(fell.size), np.zeros(fell.size)
    d15N, before = np.full(fell.size, np.nan), None
    for steps in range(1, int(1.5 * law(temperature.min(), snow.min(), 350).ice_age / step)):
        above, layer = density, step * snow[np.maximum(fell - steps, 0)]
        load = load + layer
        place = np.interp(load, grid.nodes, np.arange(grid.nodes.size))
        node = place.astype(int)
        warmth = heat[fell, node] + (place - node) * (heat[fell, node + 1] - heat[fell, node])
        upper, lower = law.rates(warmth, load / (steps * step))
        air = 917 - np.append(density[0], density[:-1])
        in_upper = np.clip(np.log(air / (917 - 550)) / upper, 0, step)
        density = 917 - air * np.exp(-upper * in_upper - lower * (step - in_upper))
        depth = depth + layer * 2 * 917 / (above + density)
        column = depth - convective_zone, (temperature + warmth) / 2, warmth - temperature
        now = np.array([density - lock_in_density(warmth), nitrogen_enrichment(*column)])
        if before is not None:
            (short, early), (excess, late) = before[:, steps - 1 : -1], now[:, steps:]
            locks = np.flatnonzero(np.isnan(d15N[:-steps]) & (excess >= 0))
            share = short[locks] / (short - excess)[locks]
            d15N[locks] = early[locks] + share * (late - early)[locks]
        before = now
    return d15N
