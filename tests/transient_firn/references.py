"""What the transient firn is held against: other models, and its own scheme in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dgtsv

from firnfleet.physics.firn.densification import herron_langway, lock_in_density
from firnfleet.physics.firn.diffusion import vapour_transport
from firnfleet.physics.firn.forward import Site, steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment
from firnfleet.physics.firn.heat import HeatGrid
from firnfleet.physics.firn.transient import Forcing, TransientFirn
from tests.transient_firn.cores import jump, write_job

ONSETS = {
    "Holocene": 11703, "GI-1": 14692, "GI-2": 23340, "GI-3": 27780, "GI-4": 28900,
    "GI-5": 32500, "GI-6": 33740, "GI-7": 35480, "GI-8": 38220,
}  # fmt: skip
"""In yr b2k, from Rasmussen et al. (2014)."""
PLAIN = [
    f"parameters.{setting}"
    for setting in (
        *("trapping_spread=0", "conductivity_spread=0", "sharpness_centre=0", "sharpness_spread=0"),
        *("law_error=0", "timescale_error=0", "temperature_centre_spread=0", "thinning_growth=0"),
        *("thinning_spread=0.2", "quick_timescale=400", "denoising=3"),
    )
]
"""The inversion with a simpler prior, an exact model, and a fixed trapping and conductivity."""
SUMMIT = {
    "GRIP": ("grip_layers_68-80ka", "grip_d15N_interstadial_19", 3005, 0.02),
    "GISP2": ("gisp2_layers_0-11ka", "gisp2_d15N_0-9ka", 3030, 0.005),
}
"""Each core's tables of layers and of δ15N, its thickness in m of ice, and the error of δ15N."""


def summit_job(shared, name, folder, **parameters):
    """Write a job that inverts one of the `SUMMIT` cores."""
    *files, thickness, error = SUMMIT[name]
    layers, samples = (pd.read_csv(shared / f"firn/data/summit/{each}.csv") for each in files)
    tables = {
        "timescale": {"depth": layers.depth_top_m, "age": layers.age_top_yr_b2k - 50},
        "isotopes": {"depth": layers.depth_middle_m, "d18O": layers.d18O_permil},
        "nitrogen": {"depth": samples.depth_m, "d15N": samples.d15N_permil},
    }
    return write_job(folder, tables, {"thickness": thickness, "d15N_error": error} | parameters)


def mean_of(age, values, young, old):
    return values[..., (age >= young) & (age <= old)].mean(axis=-1)


def site_and_forcing(temperature, step, thickness, accumulation):
    """Return a firn and its forcing, from values at the steps' ends."""
    grid = HeatGrid.of_steady_firn(temperature.mean(), accumulation.mean(), 350, thickness)
    means = (accumulation[1:] + accumulation[:-1]) / 2
    return TransientFirn(step, grid, 350, 0.7), Forcing(temperature, means, 1.0, 3.0)


def step_errors(shared, step):
    """Return our response to a step, less the Community Firn Model's, at each parcel's lock-in."""
    table = pd.read_csv(shared / "firn/reference_transient.csv")
    time = np.arange(-1200, 2401, step, dtype=float)

    def at(times, column):
        return np.interp(times, table.time_yr, table[column])

    firn, forcing = site_and_forcing(
        at(time, "surface_temperature_degC"), step, 3000, at(time, "accumulation_m_ice_per_yr")
    )
    found = firn.run(forcing)
    locked = time + found.ice_age
    inside = (locked >= 0) & (locked <= 2200)
    columns = {
        "depth": "lock_in_depth_m",
        "delta_age": "delta_age_yr",
        "temperature": "lock_in_temperature_degC",
        "diffusion_length": "sigma18_m_ice",
        "d15N": "d15N_permil",
    }
    return {
        name: (getattr(found, name) - at(locked, each))[inside] for name, each in columns.items()
    }


def kindler_errors(shared):
    """Under Kindler's climate, return δ15N less the measured, and Δage over theirs, less 1."""
    table = pd.read_csv(shared / "firn/data/ngrip/kindler2014.csv")[::-1]
    samples = pd.read_csv(shared / "firn/data/ngrip/d15N.csv").query("ice_age_ss09_yr_b2k > 10300")
    firn, forcing = site_and_forcing(
        table.temperature_degC.to_numpy(), 20, 3060, table.accumulation_m_ice_per_yr.to_numpy()
    )
    found = firn.run(forcing)
    d15N = np.interp(-samples.ice_age_ss09_yr_b2k, -table.age_ss09_yr_b2k, found.d15N)
    ratio = found.delta_age / table.delta_age_ss09_yr.to_numpy()
    return d15N - samples.d15N_permil.to_numpy(), ratio[np.isfinite(ratio)] - 1


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def kindler_jumps(shared):
    table = pd.read_csv(shared / "firn/data/ngrip/kindler2014.csv")
    age = np.arange(10000, 44000, 20)
    temperature = np.interp(age, table.age_gicc05_yr_b2k, table.temperature_degC)
    return {name: jump(age, temperature, onset) for name, onset in ONSETS.items()}


def south_pole_differences(shared):
    """Return steady over transient firn, less 1, under the climate of Kahle et al.'s sampler.

    That climate is dated by the ice whose firn it made. To allow for the time that the ice takes
    to sink through the firn, it is applied half a Δage after the snow fell.
    """
    (age, temperature), (_, accumulation) = (
        np.loadtxt(shared / f"firn/data/{name}.txt", delimiter=",", usecols=(0, 1), unpack=True)
        for name in ("temperature", "accumulation_rate")
    )
    steady = steady_firn(herron_langway, temperature, accumulation, Site(350, 0.7, 3))
    time = np.arange(age[-1] + 2000, -2000, -20)
    at = (np.interp(time, age - steady.delta_age / 2, each) for each in (temperature, accumulation))
    firn, forcing = site_and_forcing(next(at), 20, 2800, next(at))
    found = firn.run(forcing)
    return {
        name: getattr(steady, name) / np.interp(-age, -time, getattr(found, name)) - 1
        for name in ("delta_age", "diffusion_length", "column_height")
    }


def in_numpy(firn, forcing):
    """Run the same scheme with whole columns as arrays, and LAPACK for heat."""
    step, grid, surface = firn.step, firn.grid, forcing.temperature
    start, critical_u = -np.log(1 - np.array([firn.surface_density, 550]) / 917)
    table = np.arange(-80, 0, 0.05)
    transport = vapour_transport("d18O", table, firn.pressure)
    heat = earlier = np.full(grid.nodes.size, surface[0])
    up, down = (step * forcing.conductivity * each[1:] for each in (grid.above, grid.below))
    locked, critical = np.full((5, surface.size), np.nan), 0.0
    load, v, q, variance, depth = np.zeros((5, 1))
    r = firn.surface_density / 917
    diffusion = 2 / 917 * r * (1 - r) * (1 - 1.3 * r**2) * np.interp(surface[:1], table, transport)
    v, temperature, excess = v + start, surface[:1], np.array([-1.0])
    for n, layer in enumerate(step * forcing.accumulation, 1):
        above, below = up + layer * grid.advection[1:], down - layer * grid.advection[1:]
        known = 2 * heat[1:] - earlier[1:] / 2
        known[0] += above[0] * surface[n]
        solved = dgtsv(-above[1:], 1.5 + above + below, -below[:-1], known)[3]
        earlier, heat = heat, np.concatenate([surface[n : n + 1], solved])

        start_of_ramp, old_temperature = load - critical, temperature
        load = np.concatenate([[0], load + layer])
        temperature = np.interp(load, grid.nodes, heat)
        inverse = 1 / (8.314 * ((temperature[1:] + old_temperature) / 2 + 273.15))
        v = np.concatenate([[start], v + 0.917 * 11 * layer * np.exp(-10160 * inverse)])
        critical = np.interp(critical_u, v, load, right=0.0)
        end_of_ramp = (load[1:] - critical) * (v[1:] >= critical_u)
        crossing = end_of_ramp**2 / (2 * (end_of_ramp - np.minimum(start_of_ramp, -1e-300)))
        ramp = np.where(
            (start_of_ramp >= 0) & (end_of_ramp > 0), (start_of_ramp + end_of_ramp) / 2, crossing
        )
        q = np.concatenate([[0], q + step * 2 * 0.917 * 575**2 * np.exp(-42800 * inverse) * ramp])
        r = 1 - np.exp(-np.minimum(v, critical_u) - np.sqrt(q))

        old = depth, old_temperature, variance, excess, diffusion
        depth = np.concatenate([[0], np.cumsum(2 * (load[1:] - load[:-1]) / (r[1:] + r[:-1]))])
        pores = r * (1 - r) * np.maximum(1 - 1.3 * r**2, 0)
        diffusion = 2 / 917 * pores * np.interp(temperature, table, transport)
        variance = np.concatenate([[0], variance + step * (old[4] + diffusion[1:]) / 2])
        excess = r - lock_in_density(temperature) / 917
        count = excess.size
        while excess[count - 1] >= 0:
            count = k = count - 1
            share = old[3][k - 1] / (old[3][k - 1] - excess[k])
            before = (k - 1) * step, surface[n - 1], old[0][k - 1], old[1][k - 1], old[2][k - 1]
            after = k * step, surface[n], depth[k], temperature[k], variance[k]
            locked[:, n - k] = [a + share * (b - a) for a, b in zip(before, after, strict=True)]
        load, v, q, variance, depth, diffusion, temperature, excess = (
            each[:count] for each in (load, v, q, variance, depth, diffusion, temperature, excess)
        )
    age, top, depth, foot, variance = locked
    d15N = nitrogen_enrichment(depth - forcing.convective_zone, (top + foot) / 2, foot - top)
    return {"ice_age": age, "depth": depth, "d15N": d15N, "diffusion_length": np.sqrt(variance)}
