"""How often the 90 % intervals of the `layers` study hold the accumulation of synthetic cores.

The cores are made by the paper's own yearly steps, from climates that are not the study's prior.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks.layers_speed import move_every_layer
from benchmarks.measure import show
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.arrays import Array

Climate = Callable[[np.random.Generator, int], Array]
SPIN_UP = 300
JOB = """\
study = "layers"
[data.layers]
file = "layers.csv"
units = {{ year = "CE" }}
[parameters]
thickness = {thickness}
exponent = {{ uniform = [1, 2.5] }}
[chains]
draws = 100
"""


def steps(rng: np.random.Generator, years: int) -> Array:
    """Return log accumulation like the paper's: a new rate every 30 to 100 years."""
    return np.repeat(rng.normal(0, 0.3, years), rng.integers(30, 100, years))[:years]


def drifts(rng: np.random.Generator, years: int) -> Array:
    """Return log accumulation that wanders with a memory of 100 years, and never jumps."""
    return lfilter([0.3 * np.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(years))


def write_core(folder: Path, climate: Climate, rng: np.random.Generator, years: int) -> Array:
    """Write a core of about 100 m that ends in 2000, and its job. Return its accumulation."""
    total = SPIN_UP + years
    accumulation = 0.6 * np.exp(climate(rng, total) + rng.normal(0, 0.2, total))
    heights = move_every_layer(accumulation, 0.6 / 100**5, rng.uniform(1, 2.5), 100.0)
    rows = np.column_stack((np.arange(2001 - years, 2001), heights[-1] - heights[-years - 1 : -1]))
    np.savetxt(folder / "layers.csv", rows, "%d,%.4f", header="year,ice_depth", comments="")
    (folder / "job.toml").write_text(JOB.format(thickness=heights[-1]))
    return accumulation[-years:]


def short_chain(study: Study[Any], rng: np.random.Generator, draws: int = 150) -> dict[str, Array]:
    """Run one chain in this process, and return what it keeps."""
    posterior, thin = study.posterior(study.default_sampler()), 8
    warmup = 120 * thin
    state, kept = posterior.sampler.start(posterior.target, rng), []
    for index in range(warmup + draws * thin):
        state, _ = posterior.sampler.step(posterior.target, state, rng, index, warmup)
        if index >= warmup and index % thin == 0:
            kept.append(posterior.quantities(state.position, rng))
    return {name: np.array([draw[name] for draw in kept]) for name in kept[0]}


def coverage(climate: Climate, cores: int) -> Array:
    """Return, for each core, the share of its 120 years that the 90 % intervals hold."""
    shares = []
    with tempfile.TemporaryDirectory() as name:
        for core in range(cores):
            rng = np.random.default_rng([1, core])
            truth = write_core(Path(name), climate, rng, 120)
            drawn = short_chain(load_study(Path(name) / "job.toml"), rng)
            low, high = np.quantile(drawn["accumulation"], [0.05, 0.95], axis=0, method="weibull")
            shares.append(np.mean((low <= truth) & (truth <= high)))
    return np.array(shares)


def main() -> None:
    for climate in (steps, drifts):
        shares = 100 * coverage(climate, 60)
        label = f"layers: cover of 90 % intervals, climate of {climate.__name__}"
        error = shares.std(ddof=1) / np.sqrt(shares.size)
        show(label, shares.mean(), f"± {error:.0f} %")


if __name__ == "__main__":
    main()
