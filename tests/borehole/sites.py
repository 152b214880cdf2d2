"""Synthetic boreholes, made by other physics than the study's and by a solver of their own.

The flow is Dansgaard and Johnsen's, with a kink that moves. The conductivity follows one of three
laws, and rises with the fabric. The bed melts whenever it is warm enough, and the thickness follows
the climate. No climate is drawn from the study's prior.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tomli_w
from scipy.linalg.lapack import dgtsv
from scipy.ndimage import gaussian_filter1d

from firnfleet.physics.firn.forward import LAWS, Site, steady_firn

YEAR, LOG_YEAR = 31_557_600.0, 2000
TIMES = np.r_[0:30_000:20, 30_000:150_000:100, 150_000:900_001:500].astype(float)
AGES = TIMES + 1950 - LOG_YEAR
SIGMA = np.linspace(0, 1, 201)
KINDS = {
    "summit": ((-33, -28), (0.18, 0.28), (12, 21), (0.042, 0.055), (2700, 3100), 110_000),
    "slope": ((-48, -36), (0.06, 0.13), (5, 12), (0.04, 0.07), (2200, 3000), 150_000),
    "plateau": ((-58, -52), (0.022, 0.035), (3, 10), (0.045, 0.065), (2900, 3400), 700_000),
}
"""The ranges of today's temperature and accumulation, the cooling, the flux and the thickness, and
the oldest dated ice."""
CONDUCTIVITIES = (
    lambda kelvin: 9.828 * np.exp(-0.0057 * kelvin),
    lambda kelvin: 0.4685 + 488.19 / kelvin,
    lambda kelvin: 2.22 * (1 - 0.0067 * (kelvin - 273.15)),
)


class Truth(NamedTuple):
    """The tables and parameters of a job, and what is true of the site."""

    tables: dict
    parameters: dict
    temperature: np.ndarray
    flux: float
    melt: float

    def mean(self, young, old):
        return np.interp(np.arange(young, old + 1, 100), AGES, self.temperature).mean()


def wander(rng, sd, years):
    """Return smooth noise at the `TIMES`."""
    even = np.arange(0, TIMES[-1] + years, years / 3)
    noise = gaussian_filter1d(rng.standard_normal(even.size), 3, mode="wrap")
    return sd * np.interp(TIMES, even, noise / noise.std())


def synthetic_site(rng, kind):
    *ranges, oldest = KINDS[kind]
    today, snow, cooling, flux, thickness = (rng.uniform(*each) for each in ranges)
    ka = np.array([0, 10.5, 11.5, 17.5, 26, 45, 65, 85, 108, 115])
    cold = np.interp(AGES / 1000 % 115, ka, [0, 0, 0.25, 1, 1, 0.7, 0.85, 0.5, 0.3, 0]) * (AGES > 0)
    events = np.tanh(3 * wander(rng, 1, 500)) * cold * (0.25 if kind == "summit" else 0.08)
    optimum = rng.uniform(-0.5, 2) * np.exp(-(((AGES - 7000) / 3000) ** 2))
    slow = wander(rng, 1.0, 6000) + wander(rng, 0.4, 300) + optimum
    temperature = today + cooling * (events - cold) + slow - slow[0]
    signal = rng.uniform(5, 7.5) * (rng.uniform(0.8, 1.4) * events - cold)
    d18O = -20 + today / 2 + signal + slow * rng.uniform(0, 0.7) + wander(rng, 0.4, 8000)
    drying = rng.uniform(1.1, 1.5) if kind == "summit" else rng.uniform(0.6, 0.9)
    accumulation = snow * np.exp(drying * (events - cold) + wander(rng, 0.08, 3000))
    lagged = np.interp(TIMES + 2000, TIMES, gaussian_filter1d(cold, 60))
    height = rng.uniform(-180, 120) * lagged + wander(rng, 40, 15_000)
    kink = np.clip(rng.uniform(0.25, 0.6) + wander(rng, 0.06, 20_000), 0.1, 0.8)
    history = temperature, accumulation, thickness + height - height[0], kink
    air = 24 + (-30 - today) * 0.4
    profile, layers, melt = simulate(rng, *history, flux, air)

    ice_depth = thickness * SIGMA
    real = ice_depth + air * (1 - np.exp(-ice_depth / 35))
    depth = np.arange(80, real[-1] - rng.uniform(5, 100), 5)
    log = np.interp(depth * rng.normal(1, 3e-4), real, profile) + rng.normal(0, 0.02)
    dated = (oldest >= AGES) & (layers < 0.96)
    core_depth = np.interp(layers[dated], SIGMA, real)
    core_age = TIMES[dated] * (1 + wander(rng, 0.01, 30_000)[dated]) + 1950 - LOG_YEAR
    core = {"depth": core_depth, "age": core_age, "d18O": rng.normal(d18O[dated], 0.5)}
    law = LAWS[rng.choice(["goujon", "ligtenberg"])]
    gas = np.flatnonzero(dated & (TIMES > 2000) & (TIMES < 120_000))[::15]
    smooth = (gaussian_filter1d(each, 25)[gas] for each in (temperature, accumulation))
    delta_age = steady_firn(law, *smooth, Site(350, 0.7, 3)).delta_age
    tables = {
        "log": {"depth": depth, "temperature": rng.normal(log, 0.005)},
        "timescale": core,
        "isotopes": core,
        "delta_age": {
            "depth": np.interp(np.interp(TIMES[gas] + delta_age / 2, TIMES, layers), SIGMA, real),
            "delta_age": delta_age * np.exp(wander(rng, 0.05, 1000)[gas]),
            "delta_age_sd": 0.1 * delta_age,
        },
    }
    parameters = {"thickness": thickness + rng.normal(0, 5), "log_year": LOG_YEAR}
    return Truth(tables, parameters, temperature, flux, melt)


def simulate(rng, temperature, accumulation, thickness, kink, flux, air):
    """Return today's temperature at `SIGMA`, the σ of each time's layer, and today's melt.

    Heat is stepped by backward Euler on even nodes, above 3 km of rock. It starts steady.
    """
    law, descent = CONDUCTIVITIES[rng.integers(3)], rng.uniform(5, 40)
    faces, bed = (SIGMA[1:] + SIGMA[:-1]) / 2, SIGMA.size - 1
    porosity = air / 35 * np.exp(-thickness[0] * faces / 35)
    factor = (1 + rng.uniform(0, 0.04) * faces) / (1 + porosity) ** 2.4
    rock, spacing = np.full(30, rng.uniform(2.2, 3.5)), np.full(30, 100.0)
    heat, layers, melt = np.full(bed + 31, temperature[-1]), np.zeros(TIMES.size), 0.0
    for n in range(TIMES.size - 2, -1, -1):
        step, depth = TIMES[n + 1] - TIMES[n], thickness[n]
        rise, snow = (depth - thickness[n + 1]) / step, accumulation[n : n + 2].mean()
        up = 1 - SIGMA
        shape = np.where(up > kink[n], 2 * up - kink[n], up**2 / kink[n]) / (2 - kink[n])
        speed = melt + (snow - rise - melt) * shape + up * rise
        middle = layers[n + 1 :] + step / 2 * np.interp(layers[n + 1 :], SIGMA, speed) / depth
        layers[n + 1 :] += step * np.interp(middle, SIGMA, speed) / depth

        kelvin, width = heat[: bed + 1] + 273.15, depth / bed
        in_ice = factor * law((kelvin[1:] + kelvin[:-1]) / 2) / width
        conductance = YEAR * np.append(in_ice, rock / spacing)
        of_ice = 917 * (185 + 7.037 * kelvin)
        capacity = np.append(of_ice * width, 2.3e6 * spacing) / step * (TIMES[n] < 890_000)
        carried = np.append(of_ice * speed / 2, 0 * spacing)
        carried[bed] = 0
        lower, upper = -conductance - carried[1:], carried[:-1] - conductance
        own = capacity - np.append(0, lower) - np.append(upper, 0)
        given = capacity * heat
        given[: bed + 1] += 917 * 9.8 * snow * descent * 4 * SIGMA**3 / bed
        given[-1] += YEAR * flux
        own[0], upper[0], given[0] = 1, 0, temperature[n]
        sink = np.zeros(heat.size)
        sink[bed] = 917 * 333_500
        unmelted, per_melt = dgtsv(lower, own, upper, np.column_stack([given, sink]))[3].T
        melt = max(unmelted[bed] + 7.4e-4 * depth, 0) / per_melt[bed]
        heat = unmelted - melt * per_melt
    return heat[: bed + 1], layers, melt


def write_job(folder, tables, parameters, **sections):
    """Write a job whose tables are dicts of columns."""
    data = {}
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
        data[name] = {"file": f"{name}.csv", "units": {"age": "yr BP"} if "age" in columns else {}}
    job = {"study": "borehole", "data": data, "parameters": parameters} | sections
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"
