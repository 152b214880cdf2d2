"""The synthetic site of `firnfleet new borehole`: a Greenland summit, after a cold glacial."""

from pathlib import Path

import numpy as np

from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.physics.borehole import heat
from firnfleet.physics.borehole.sinking import Flow, History, layer_depths, velocity_shape
from firnfleet.physics.constants import ICE_DENSITY
from firnfleet.physics.firn.densification import herron_langway_density, herron_langway_ice_depth

THICKNESS, LOG_YEAR, WARMING = 2800.0, 2020, 14.0

_JOB = f"""\
# A glacial that was {WARMING:.1f} K colder, from the temperature log of a SYNTHETIC borehole.
study = "borehole"

[data.log]                       # depth and temperature in the hole
file = "log.csv"

[data.timescale]                 # how deep each layer has sunk gives the flow of the ice
file = "core.csv"
units = {{ age = "yr BP" }}

[data.isotopes]                  # d18O or dD times the changes
file = "core.csv"
units = {{ age = "yr BP" }}

[data.comparison]                # drawn in the figures, and never fitted
file = "truth.csv"
label = "Truth"
units = {{ age = "yr BP" }}

[parameters]
thickness = {THICKNESS:.0f}                 # m of ice, without the air in the firn
log_year = {LOG_YEAR}

[change]                         # yr BP
earlier = [19000, 23000]
later = [0, 4000]
"""


def write_sample(directory: Path) -> None:
    rng, times, sigma = np.random.default_rng(1), heat.years_ago(1120), heat.nodes(200)
    age = times + 1950 - LOG_YEAR
    ka = [10, 12, 15, 18, 25, 40, 60, 70, 110, 120]
    cold = np.interp(age / 1000, ka, [0, 0.6, 0.7, 1, 1, 0.7, 0.8, 0.9, 0.3, 0.5])
    climate = {"temperature": -31 - WARMING * cold, "accumulation": 0.22 * np.exp(-1.1 * cold)}
    history = History(times, thickness=np.full(times.size, THICKNESS), **climate)
    levels = np.arange(THICKNESS + 50), -31, 0.22, 350
    ice_depth, density = herron_langway_ice_depth(*levels), herron_langway_density(*levels)
    faces = np.interp(THICKNESS * (sigma[1:] + sigma[:-1]) / 2, ice_depth, density / ICE_DENSITY)
    ice, flow = heat.Ice(sigma, heat.firn_conductivity(faces), 20.0), Flow(velocity_shape(3), 0.0)
    profile, _ = heat.temperature_profile(ice, flow, heat.Bed(True, flux=0.052), history)

    depth = np.arange(60, THICKNESS, 10)
    measured = np.interp(np.interp(depth, levels[0], ice_depth), THICKNESS * sigma, profile)
    log = {"depth": depth, "temperature": rng.normal(measured, 0.005)}
    write_synthetic(directory / "log.csv", "log: not a real borehole.", log)
    layers = np.interp(layer_depths(flow, history, 1), ice_depth, levels[0])
    core = {"depth": layers, "age": age, "d18O": rng.normal(-35 - 6 * cold, 0.4)}
    for file, what, columns in (
        ("core.csv", "layers: not a real core.", core),
        ("truth.csv", "climate behind the other files.", {"age": age, **climate}),
    ):
        write_synthetic(directory / file, what, {n: v[age < 100_000] for n, v in columns.items()})
    (directory / "job.toml").write_text(_JOB, encoding="utf-8")
