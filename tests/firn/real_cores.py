"""Four real cores and the sample, as the tests and the benchmarks of honest intervals take them."""

import numpy as np
import pandas as pd
import tomli_w

from benchmarks.real_data import example
from firnfleet.jobs.statistics.binning import bin_means, edges_around
from firnfleet.jobs.studies.catalogue import load_study, study_class

EXACT_LAW = {
    "delta_age_correlation": 0.0,
    "delta_age_law_error": 0.0,
    "diffusion_length_law_error": 0.0,
    "d15N_law_error": 0.0,
    "thinning_growth": 0.0,
    "temperature_centre_spread": 0.0,
    "accumulation_centre_spread": 0.0,
    "temperature_glacial_spread": 0.0,
    "accumulation_glacial_spread": 0.0,
    "abrupt_threshold": 10.0,
}
"""The settings that take the law, the flow and the prior's centres to be right."""

_WAIS = {"earlier": [18000, 23000], "later": [500, 2500]}
_NGRIP = {"thickness": 3065, "age_range": [10000, 60000]}
_QUICK = {"temperature_timescale": 300, "accumulation_timescale": 300}
_DOME_C = (
    {"thickness": 3240, "age_range": [0, 140000]},
    {"earlier": [19000, 23000], "later": [1500, 5000]},
)
_FROM_FILES = {
    "WAIS a": ("wais", [], {"thickness": 3440}, _WAIS),
    "WAIS b": ("wais", ["diffusion_length"], {"thickness": 3440}, _WAIS),
    "Dome C": ("dome-c", [], *_DOME_C),
    "Dome C, isotopes": ("dome-c", ["condensation_temperature"], *_DOME_C),
    "NGRIP a": ("ngrip", [], _NGRIP, None),
    "NGRIP b": ("ngrip", [], _NGRIP | _QUICK, None),
    "NGRIP c": ("ngrip", ["diffusion_length"], _NGRIP, None),
}
"""The folder, the tables beside the timescale and Δage, the parameters and the windows."""


def case(name, shared, folder, **parameters):
    """Return the study of one case, with chains."""
    job = folder / "job.toml"
    if name == "South Pole":
        job = example(shared, "south-pole")
    elif name == "sample":
        study_class("firn").write_sample(folder)
    else:
        site, more, given, change = _FROM_FILES[name]
        tables = ["timescale", "delta_age", *more]
        data = {each: {"file": str(shared / f"firn/data/{site}/{each}.csv")} for each in tables}
        keys = {"study": "firn", "data": data, "parameters": given, "chains": {"until": {}}}
        job.write_text(tomli_w.dumps(keys | ({"change": change} if change else {})))
    return load_study(job, [f"parameters.{key}={value}" for key, value in parameters.items()])


def window(age, young, old):
    """Return the weights of the mean between two ages."""
    inside = (age >= young) & (age <= old)
    return inside / inside.sum()


def warming_weights(study):
    age, change = study.core.age, study.job.changes[""]
    return window(age, *change.later) - window(age, *change.earlier)


class Mode:
    """A study's most probable temperature, with the errors of the Laplace approximation."""

    def __init__(self, study):
        problem = study.problem(study.settings)
        self.unknowns, self.laplace = problem.unknowns, problem.modes(study.searches(problem)).best
        self.temperature = self.unknowns.values(self.laplace.mode)["temperature"]

    def of(self, weights):
        """Return a weighted sum of the temperatures, and its s.d."""
        padded = np.zeros_like(self.laplace.mode)
        self.unknowns.split(padded)[0][0] = weights
        return weights @ self.temperature, self.laplace.sd_of(padded)

    def sd(self):
        return np.array([self.of(unit)[1] for unit in np.eye(self.temperature.size)])


def borehole_temperature(shared, age):
    """Return the mean in each cell of WAIS Divide's temperature from Cuffey et al. (2016)."""
    table = pd.read_csv(shared / "firn/data/wais/cuffey2016_temperature.csv")
    return bin_means(*table.to_numpy().T, edges_around(age))


def nitrogen_temperature(shared, age):
    """Return the mean in each cell of NGRIP's temperature from Kindler et al. (2014)."""
    table = pd.read_csv(shared / "firn/data/ngrip/kindler2014.csv")
    ages, temperature = table[["age_gicc05_yr_b2k", "temperature_degC"]].to_numpy().T
    return bin_means(ages - 50, temperature, edges_around(age))


def cover(truth, low, high):
    """Return the percentage of the known values that lie within their intervals."""
    return 100 * np.mean(((low < truth) & (truth < high))[np.isfinite(truth)])
