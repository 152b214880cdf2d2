"""The synthetic core of `firnfleet new transient-firn`: abrupt warmings, seen through the firn."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.physics.firn.heat import HeatGrid
from firnfleet.physics.firn.thinning import dansgaard_johnsen
from firnfleet.physics.firn.transient import Forcing, TransientFirn

THICKNESS, FIRN_AIR, STEP, TRAPPING_WIDTH = 3000.0, 25.0, 20.0, 40.0
ONSET = 32000
"""Of the sample's warming, in yr BP."""

_JOB = """\
# An abrupt warming of {change:.1f} K in a SYNTHETIC Greenland core, from its δ15N.
study = "transient-firn"
seed = 1

[data.timescale]                 # its layers give the quick changes of accumulation
file = "layers.csv"
units = {{ age = "yr BP" }}

[data.isotopes]                  # δ18O times the quick changes of temperature
file = "layers.csv"
units = {{ age = "yr BP" }}

[data.nitrogen]                  # δ15N gives their size
file = "nitrogen.csv"

[data.comparison]                # drawn in the figures, and never fitted
file = "truth.csv"
label = "Truth"
units = {{ age = "yr BP" }}

# To run forward instead, keep only `thickness` below, drop [chains], and replace the tables by
# [data.climate]
# file = "truth.csv"
# units = {{ age = "yr BP" }}

[parameters]
thickness = {thickness:.0f}                 # m of ice
prior_temperature = -43          # °C, on average over the record

[chains]
count = 4
warmup = 40
block = 120
until = {{ r_hat = 1.05, ess = 100 }}    # a quick look: ask for 1.01 and 400 to publish

[change]                         # yr BP
earlier = {earlier}
later = {later}
"""


def interstadials(age: Array, onsets: Array) -> Array:
    """Return 0 in the cold. From each onset it rises to 1 in decades, sags, and drops back."""
    since = onsets[:, None] - age
    rise, fall = ((1 + np.tanh(each)) / 2 for each in ((since - 20) / 20, (800 - since) / 80))
    return np.sum(rise * fall * (1 - np.clip(since, 0, 1000) / 2500), axis=0)


def synthetic_core(age: Array, temperature: Array, accumulation: Array) -> dict[str, Array]:
    """Return the depth and the δ15N at ascending ages, `STEP` apart, without noise.

    The youngest ice lies at half the thickness.
    """
    snow = (accumulation[1:] + accumulation[:-1]) / 2
    ice_depth = [THICKNESS / 2]
    for layer in STEP * snow:
        ice_depth.append(
            ice_depth[-1] + layer * float(dansgaard_johnsen(ice_depth[-1], THICKNESS, 0.2))
        )
    grid = HeatGrid.of_steady_firn(temperature.mean(), snow.mean(), 350, THICKNESS)
    forcing = Forcing(temperature[::-1], snow[::-1], conductivity=1.0, convective_zone=3.0)
    d15N = TransientFirn(STEP, grid, 350, 0.7).run(forcing).d15N[::-1]
    return {
        "depth": np.array(ice_depth) + FIRN_AIR,
        "d15N": gaussian_filter1d(d15N, TRAPPING_WIDTH / STEP),
    }


def write_sample(directory: Path) -> None:
    rng = np.random.default_rng(1)
    age = np.arange(30600.0, 34001, STEP)
    warmth = interstadials(age, np.array([ONSET]))
    temperature, accumulation = -45 + 11 * warmth, 0.065 * np.exp(0.7 * warmth)
    core = synthetic_core(age, temperature, accumulation)
    d18O = rng.normal(-42.5 + 4.5 * warmth, 0.5)
    layers = {"depth": core["depth"], "age": age, "d18O": d18O}
    write_synthetic(directory / "layers.csv", "layers: not a real core.", layers, "%.8g")
    cut = np.flatnonzero((age > 31700) & (age < 33600))[::3]
    nitrogen = {"depth": core["depth"][cut], "d15N": rng.normal(core["d15N"][cut], 0.02)}
    nitrogen["d15N_sd"] = np.full(cut.size, 0.02)
    write_synthetic(directory / "nitrogen.csv", "samples: not a real core.", nitrogen, "%.7g")
    truth = {"age": age, "temperature": temperature, "accumulation": accumulation}
    write_synthetic(directory / "truth.csv", "climate behind the other files.", truth)
    earlier, later = [ONSET + 100, ONSET + 300], [ONSET - 150, ONSET - 50]
    before, after = (temperature[(age >= a) & (age <= b)].mean() for a, b in (earlier, later))
    job = _JOB.format(change=after - before, thickness=THICKNESS, earlier=earlier, later=later)
    (directory / "job.toml").write_text(job, encoding="utf-8")
