"""The synthetic core of `firnfleet new firn`: a known climate, seen through the forward model."""

from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.physics.firn.densification import herron_langway, herron_langway_ice_depth
from firnfleet.physics.firn.forward import Site, steady_firn
from firnfleet.physics.firn.thinning import dansgaard_johnsen

THICKNESS = 2700.0
SLOPE = 0.9
"""Of δ¹⁸O on temperature, in ‰/K."""

_SITE = Site(surface_density=350, pressure=0.7, convective_zone=3)
_ERRORS = {"delta_age": 0.02, "diffusion_length": 0.04, "layer_thickness": 0.02}
_EARLIER, _LATER = (19000, 23000), (1000, 5000)

_JOB = """\
# Temperature, accumulation and thinning of a SYNTHETIC core. The truth is in truth.csv: the
# climate warms by {change:.2f} K between the windows of [change], and δ18O by {slope} ‰ a kelvin.
study = "firn"
seed = 1

[data.observations]
file = "observations.csv"        # each series has a column NAME_sd; any may be absent or have gaps
units = {{ age = "yr BP" }}

[data.comparison]                # drawn in the figures, and never fitted
file = "truth.csv"
label = "Truth"
units = {{ age = "yr BP" }}

[parameters]
thickness = {thickness:.0f}                 # m of ice, for the prior on thinning
law = "herron-langway"           # or "ligtenberg", "goujon", "simonsen", "li-zwally"
surface_density = 350            # kg/m3; or a prior, such as {{ normal = [350, 20] }}
pressure = 0.7                   # atm
temperature_timescale = 3000     # yr: the longer, the smoother the history

[chains]
count = 4
until = {{ r_hat = 1.01, ess = 400 }}

[change]                         # yr BP
earlier = {earlier}
later = {later}
"""


def true_core(age: Array) -> dict[str, Array]:
    """Return the climate and the core at ascending ages, without noise."""
    time = np.linspace(0, age[-1], 2001)
    glacial = (1 + np.tanh((time - 14500) / 2500)) / 2
    temperature = -50 - 7 * glacial + 0.8 * glacial * np.sin(2 * np.pi * time / 6000)
    accumulation = 0.085 * np.exp(0.08 * (temperature + 50) + 0.05 * np.sin(time / 700))
    ice_depth = np.zeros_like(time)
    for _ in range(30):  # thinning depends on depth, and depth on thinning
        thinning = dansgaard_johnsen(ice_depth, THICKNESS, 0.2) * (1 + 0.06 * np.sin(time / 3000))
        ice_depth = cumulative_trapezoid(accumulation * thinning, time, initial=0)
    depth = np.linspace(0, THICKNESS, 2001)
    profile = herron_langway_ice_depth(depth, temperature[0], accumulation[0], 350)
    firn = steady_firn(herron_langway, temperature, accumulation, _SITE)
    truth = {
        "age": time,
        "depth": np.interp(ice_depth, profile, depth),
        "temperature": temperature,
        "accumulation": accumulation,
        "thinning": thinning,
        "delta_age": firn.delta_age,
        "diffusion_length": thinning * firn.diffusion_length,
        "layer_thickness": thinning * accumulation,
        "d18O": -50 + SLOPE * (temperature + 50),
    }
    return {name: np.interp(age, time, values) for name, values in truth.items()}


def write_sample(directory: Path) -> None:
    rng = np.random.default_rng(1)
    age = np.arange(1250.0, 30001, 250)
    truth = true_core(age)
    observed = {"age": age, "depth": truth["depth"]}
    for name, error in _ERRORS.items():
        observed[name] = rng.normal(truth[name], error * truth[name])
        observed[f"{name}_sd"] = error * truth[name]
    observed["d18O"] = rng.normal(truth["d18O"], 0.1)
    write_synthetic(directory / "observations.csv", "observations: not a real core.", observed)
    write_synthetic(directory / "truth.csv", "truth behind observations.csv.", truth)
    earlier, later = (
        truth["temperature"][(age >= young) & (age <= old)].mean()
        for young, old in (_EARLIER, _LATER)
    )
    job = _JOB.format(
        change=later - earlier,
        slope=SLOPE,
        thickness=THICKNESS,
        earlier=list(_EARLIER),
        later=list(_LATER),
    )
    (directory / "job.toml").write_text(job, encoding="utf-8")
