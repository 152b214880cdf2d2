"""Synthetic cores for the `layers` study, thinned by flow laws of which only one is the study's.

Every layer is moved every year, so the cores share no code with the study.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from firnfleet.physics.arrays import Array

Shape = Callable[[Array], Array]
"""The speed at which ice sinks, over that at the surface, against height over thickness."""
THICKNESS, RATE, SPIN_UP, MOST_YEARS = 100.0, 0.8, 200, 300


def power_law(rng: np.random.Generator) -> Shape:
    exponent = rng.uniform(1, 2.5)
    return lambda height: height**exponent


def sliding(rng: np.random.Generator) -> Shape:
    """Part of the flux is plug flow, and in the rest the speed rises evenly from the bed."""
    share = rng.uniform(0.1, 0.7)
    return lambda height: share * height + (1 - share) * height**2


def dansgaard_johnsen(rng: np.random.Generator) -> Shape:
    kink = rng.uniform(0.2, 0.7)
    return lambda height: np.where(height > kink, 2 * height - kink, height**2 / kink) / (2 - kink)


def basal_melt(rng: np.random.Generator) -> Shape:
    melt, exponent = rng.uniform(0.02, 0.2), rng.uniform(1.2, 2)
    return lambda height: melt + (1 - melt) * np.maximum(height, 0) ** exponent


def stagnant_layer(rng: np.random.Generator) -> Shape:
    top, exponent = rng.uniform(0.05, 0.2), rng.uniform(1, 2)
    return lambda height: (np.maximum(height - top, 0) / (1 - top)) ** exponent


LAWS = (power_law, sliding, dansgaard_johnsen, basal_melt, stagnant_layer)


def steady(rng: np.random.Generator, years: int) -> Array:
    return np.zeros(years)


def steps(rng: np.random.Generator, years: int) -> Array:
    """Return log accumulation like the paper's: a new rate every 30 to 100 years."""
    return np.repeat(rng.normal(0, 0.3, years), rng.integers(30, 100, years))[:years]


def drifts(rng: np.random.Generator, years: int) -> Array:
    """Return log accumulation that wanders with a memory of 100 years, and never jumps."""
    return lfilter([0.3 * np.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(years))


CLIMATES = (steady, steps, drifts)


def sink(accumulation: Array, shape: Shape, *, responds: bool) -> Array:
    """Return the final height of each layer's top.

    If the glacier `responds`, it sinks as the fifth power of its thickness. If not, it keeps it.
    """
    heights, thickness = np.empty(accumulation.size), THICKNESS
    for year, layer in enumerate(accumulation):
        heights[year] = thickness = thickness + layer
        speed = RATE * (thickness / THICKNESS) ** 5 if responds else layer
        heights[: year + 1] -= speed * shape(heights[: year + 1] / thickness)
        thickness = heights[year]
    return heights


def write_core(folder: Path, heights: Array, years: int) -> Path:
    """Write the top `years` layers, which end in 2000, and return a job without an exponent."""
    rows = np.column_stack((np.arange(2001 - years, 2001), heights[-1] - heights[-years - 1 : -1]))
    np.savetxt(folder / "layers.csv", rows, "%d,%.6f", header="year,ice_depth", comments="")
    (folder / "job.toml").write_text(
        'study = "layers"\n[data.layers]\nfile = "layers.csv"\nunits = { year = "CE" }\n'
        f"[parameters]\nthickness = {heights[-1]}\n"
    )
    return folder / "job.toml"


def random_core(folder: Path, law: int, number: int, seed: int) -> tuple[Path, Array]:
    """Write a core that is counted through 50 to 90 % of the ice. Return its job and its truth.

    The cores of one of `LAWS` take `CLIMATES` in turn. Unless the law is the study's, every other
    glacier keeps its thickness.
    """
    rng, total = np.random.default_rng([seed, law, number]), SPIN_UP + MOST_YEARS
    climate = CLIMATES[number % len(CLIMATES)](rng, total)
    accumulation = RATE * np.exp(climate + rng.normal(0, 0.2, total))
    heights = sink(accumulation, LAWS[law](rng), responds=law == 0 or number % 2 == 0)
    years = min(int(np.sum(heights > rng.uniform(0.1, 0.5) * heights[-1])) - 1, MOST_YEARS)
    return write_core(folder, heights, years), accumulation[-years:]
