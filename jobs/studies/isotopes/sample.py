"""A synthetic core with a known history, for `firnfleet new isotopes`."""

from pathlib import Path

import numpy as np

from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.physics.isotopes import seawater
from firnfleet.physics.isotopes.inversion import SURFACE_INTERCEPT, SURFACE_SLOPE
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import state_space

SURFACE_WARMING, SOURCE_WARMING = 8.0, 3.0
D18O_ERROR, DD_ERROR = 0.05, 0.5

JOB = f"""\
# Temperature from the water isotopes of a SYNTHETIC ice core. Its true surface warming between
# the two windows of [change] is {SURFACE_WARMING:g} K, and that of its moisture source \
{SOURCE_WARMING:g} K.
study = "isotopes"
seed = 1

[data.record]                    # add more cores as [data.record_NAME]
file = "synthetic_core.csv"
columns = {{ age = "age", d18O = "d18O", dD = "dD" }}  # or d_xs in place of dD
units = {{ age = "yr BP" }}

[data.seawater]                  # a record older than 7000 yr needs the ocean's history
file = "synthetic_seawater.csv"
columns = {{ age = "age", d18O = "d18O" }}
units = {{ age = "yr BP" }}

[data.comparison]                # a curve to draw beside the result; remove it for a real core
file = "synthetic_core.csv"
label = "Truth"
columns.age = "age"
columns.surface_temperature = "true_surface"
columns.source_temperature = "true_source"
units = {{ age = "yr BP" }}

[parameters]                     # a plain value is fixed; a distribution is drawn from
hemisphere = "south"             # "north" also needs its own surface_slope
supersaturation_slope = {{ uniform = [0.0051, 0.0054] }}
alpha_diff = {{ uniform = [1.008, 1.010] }}
reanalysis = {{ choice = ["ncep", "era"] }}
d18O_sd = {D18O_ERROR:<23}# measurement errors in per mil, drawn anew in each member
dD_sd = {DD_ERROR}

[sweep]
design = "sobol"
members = 128

[change]                         # windows of age in yr BP
earlier = [19000, 23000]
later = [0, 4000]
"""


def write_sample(directory: Path) -> None:
    """Write the job, a core of 30,000 years made by the base model, and its ocean's history."""
    age = np.arange(0, 30_001, 100.0)
    glacial = np.interp(age, [11_500, 12_800, 14_500, 18_000], [0, 0.45, 0.3, 1])
    ripple = np.sin(2 * np.pi * age / 2000) * (0.2 + 0.5 * glacial)
    surface = -52 - SURFACE_WARMING * glacial + ripple
    source = 14 - SOURCE_WARMING * glacial - ripple / 2
    enrichment = np.interp(age, [7_000, 19_000], [0, 1])

    model = Model()
    space, condensation = state_space(model), SURFACE_SLOPE * surface + SURFACE_INTERCEPT
    tables = space.precipitation.oxygen, space.precipitation.deuterium
    snow = Composition(*(space.at(table, source, condensation) for table in tables))
    ice = seawater.correct(snow, -enrichment, model.seawater_d18O + enrichment)
    rng = np.random.default_rng(2022)
    core = {
        "age": age,
        "d18O": rng.normal(ice.d18O, D18O_ERROR),
        "dD": rng.normal(ice.dD, DD_ERROR),
        "true_surface": surface,
        "true_source": source,
    }
    (directory / "job.toml").write_text(JOB, encoding="utf-8")
    write_synthetic(
        directory / "synthetic_core.csv",
        "ice core: age in yr BP, isotopes in per mil, true temperatures in degrees C",
        core,
    )
    write_synthetic(
        directory / "synthetic_seawater.csv",
        "history of the ocean: age in yr BP, d18O in per mil",
        {"age": age[::10], "d18O": enrichment[::10]},
    )
