"""Synthetic Greenland cores, jobs that invert them, and what the inversion makes of them."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import tomli_w
from scipy.ndimage import gaussian_filter1d

from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.transient_firn.sample import FIRN_AIR, THICKNESS, interstadials
from firnfleet.physics.firn.heat import HeatGrid
from firnfleet.physics.firn.thinning import dansgaard_johnsen
from firnfleet.physics.firn.transient import Forcing, TransientFirn
from tests.transient_firn.other_laws import d15N_under

STEP = 5.0
"""The years in a step of the true firn."""


class Core(NamedTuple):
    """The tables of a job, and the true climate at the ages that its timescale gives."""

    tables: dict
    age: np.ndarray
    temperature: np.ndarray
    accumulation: np.ndarray
    onsets: np.ndarray


def write_job(folder, tables, parameters=None, **sections):
    """Write a job whose tables are dicts of columns."""
    data = {}
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
        data[name] = {"file": f"{name}.csv", "units": {"age": "yr BP"} if "age" in columns else {}}
    parameters = {"thickness": THICKNESS} | (parameters or {})
    job = {"study": "transient-firn", "data": data, "parameters": parameters} | sections
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def study_of(folder, tables, parameters=None, **sections):
    return load_study(write_job(folder, tables, parameters, **sections))


def greenland(rng, events=3, cold=-45.0, snow=0.065, *, top=0.5, **physics):
    """Return a glacial core. `physics` is passed to `drill`.

    The climate is no draw of the study's prior. Each warming has a size of 5 to 15 K and a slope on
    δ18O of its own.
    """
    onsets = 31800 + 1900 * np.arange(events) + rng.uniform(-200, 200, events)
    age = np.arange(30000.0, 33801 + 1900 * events, STEP)
    wander = partial(_wander, rng, age.size)
    shapes = np.array([interstadials(age, onsets[[each]]) for each in range(events)])
    sizes, slopes = rng.uniform(5, 15, events), 2.3 * rng.lognormal(0, 0.2, events)
    slow = wander(1.5, 1500) + wander(0.5, 150)
    temperature = cold + slow + sizes @ shapes
    accumulation = snow * np.exp(0.06 * (temperature - cold) + wander(0.05, 300))
    d18O = rng.normal(-42.5 + slow / 3 + sizes / slopes @ shapes, 0.7)
    sampled = np.arange(onsets[0] - 200, onsets[-1] + 2000, 50)
    truth = Core({}, age, temperature, accumulation, onsets)
    return drill(rng, truth, d18O, sampled, 0.02, top, **physics)


def holocene(rng, events=3, **physics):
    """Return a shallow core with quiet δ18O, and coolings of 2 to 4 K that last 200 years."""
    onsets = 2200 + 1000 * np.arange(events) + rng.uniform(-200, 200, events)
    age = np.arange(900.0, 2801 + 1000 * events, STEP)
    wander, since = partial(_wander, rng, age.size), onsets[:, None] - age
    shapes = (np.tanh((since - 20) / 20) - np.tanh((since - 220) / 40)) / 2
    sizes, slopes = -rng.uniform(2, 4, events), 2.0 * rng.lognormal(0, 0.2, events)
    slow = wander(0.7, 1500) + wander(0.4, 100)
    temperature = -31 + slow + sizes @ shapes
    accumulation = 0.23 * np.exp(0.04 * (temperature + 31) + wander(0.03, 300))
    d18O = rng.normal(-35 + slow / 3 + sizes / slopes @ shapes, 0.35)
    sampled = np.arange(onsets[0] - 400, onsets[-1] + 700, 20)
    truth = Core({}, age, temperature, accumulation, onsets)
    return drill(rng, truth, d18O, sampled, 0.005, 0.075, wrinkles=0.03, **physics)


def drill(rng, truth, d18O, sampled, error, top, *, law=None, strain=1, wrinkles=0.1, miscount=1):
    """Return the core that a climate leaves, with noisy layers, and δ15N at the `sampled` ages.

    Its youngest ice lies at `top` of the thickness. Its thinning is the flow model's times
    `strain`, and wanders by `wrinkles`. Its timescale counts `miscount` layers a year. Without a
    `law` the firn is the study's own, with constants that are drawn at random.
    """
    age, temperature = truth.age, truth.temperature
    snow = (truth.accumulation[1:] + truth.accumulation[:-1]) / 2
    ice_depth = [top * THICKNESS]
    for layer in STEP * snow * strain * np.exp(_wander(rng, snow.size, wrinkles, 3000)):
        ice_depth.append(ice_depth[-1] + layer * dansgaard_johnsen(ice_depth[-1], THICKNESS, 0.2))
    depth = np.array(ice_depth) + FIRN_AIR
    forcing = Forcing(temperature[::-1], snow[::-1], rng.lognormal(0, 0.2), abs(rng.normal(3, 1)))
    if law:
        d15N = d15N_under(law, STEP, *forcing)
    else:
        grid = HeatGrid.of_steady_firn(temperature.mean(), snow.mean(), 350, THICKNESS)
        d15N = TransientFirn(STEP, grid, 350, 0.7).run(forcing).d15N
    width = min(40, 4 / snow.mean()) * rng.lognormal(0, 0.3)
    d15N = gaussian_filter1d(d15N[::-1], width / STEP)
    sampled = sampled + rng.uniform(-0.3, 0.3, sampled.size) * np.gradient(sampled)
    dated, onsets = (age[0] + miscount * (each - age[0]) for each in (age, truth.onsets))
    counted = rng.normal(depth[::4], 0.05 * np.gradient(depth[::4]))
    tables = {
        "timescale": {"depth": counted, "age": dated[::4]},
        "isotopes": {"depth": counted, "d18O": d18O[::4]},
        "nitrogen": {
            "depth": np.interp(sampled, age, depth),
            "d15N": rng.normal(np.interp(sampled, age, d15N), error),
            "d15N_sd": np.full(sampled.size, error),
        },
    }
    return truth._replace(tables=tables, age=dated, onsets=onsets)


def coarsened(core, name):
    """Return the core with one row in 500 years of the named table."""
    fewer = {role: values[::25] for role, values in core.tables[name].items()}
    return core._replace(tables=core.tables | {name: fewer})


def _wander(rng, size, sd, years):
    noise = gaussian_filter1d(rng.standard_normal(size), years / STEP, mode="wrap")
    return sd * noise * np.sqrt(2 * np.sqrt(np.pi) * years / STEP)


def drawn_climates(study, draws=200):
    """Return the ages, and temperature and accumulation along (draw, age), without chains.

    The first row is the mode, which such a run reports, and the rest are Laplace draws.
    """
    problem, rng = study.central, np.random.default_rng(0)
    positions = [study.modes.best.mode, *(study.modes.draw(rng) for _ in range(draws))]
    climates = [problem.model.prior.climate(problem.unknowns.values(each)) for each in positions]
    temperature = np.array([each.temperature[1:] for each in climates])
    return study.core.age[1:], temperature, np.array([each.accumulation for each in climates])


def jump(age, temperature, onset):
    """Return the mean of 50 to 150 yr after an onset, less that of 100 to 300 yr before it."""
    after, before = (abs(age - onset - shift) <= half for shift, half in ((-100, 50), (200, 100)))
    return temperature[..., after].mean(axis=-1) - temperature[..., before].mean(axis=-1)


def measures(onsets, age, temperature, accumulation):
    """Return the jump at each onset, and the mean climate over the span of all the jumps."""
    within = (age > onsets[0] - 150) & (age < onsets[-1] + 300)
    return {
        "jump": np.stack([jump(age, temperature, onset) for onset in onsets], axis=-1),
        "temperature": temperature[..., within].mean(axis=-1),
        "log_accumulation": np.log(accumulation[..., within].mean(axis=-1)),
    }


def errors_of(study, core):
    """Return the error of each of the `measures`, and its stated s.d."""
    age, *drawn = drawn_climates(study)
    true = (np.interp(age, core.age, each) for each in (core.temperature, core.accumulation))
    found, truth = measures(core.onsets, age, *drawn), measures(core.onsets, age, *true)
    return {name: (found[name][0] - truth[name], found[name][1:].std(axis=0)) for name in truth}
