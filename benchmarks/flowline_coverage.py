"""How often the intervals of `flowline` hold the core of a synthetic line.

python -m benchmarks.flowline_coverage [CASES]

Each line is 40 km long, and has six isochrones in the upper 60 % of its 3000 m. It is fitted with
four segments, by one chain of 200 draws.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.arrays import Array
from tests.flowline import other_ice
from tests.flowline.other_ice import CORE, GLACIAL, LENGTH, NODES, Ice

KINDS = (
    "Independent picks",
    "Dense, correlated picks",
    "Errors shared by layers",
    "Lliboutry's profile",
    "Power-law profile",
    "Lagging speed",
    "Fields that vary within segments",
    "Misdated layers",
)
LAYERS = np.linspace(300, 1800, 6)
DEPTHS = np.array([500, 1000, 1500, 2100, 2400, 2700])
"""Three lie above the oldest isochrone, and three below it."""
CASES, FIRST_SEED = 30, 200
PICK_ERROR, AGE_ERROR = 10.0, 0.02


def make_ice(kind: str, rng: np.random.Generator) -> Ice:
    """Draw the ice. Except where `kind` says otherwise, it obeys the study's model."""
    typical = np.exp(rng.uniform(np.log(0.03), np.log(0.2)))
    segment = np.maximum(np.arange(len(NODES)) - 1, 0) // 10
    accumulation = typical * rng.uniform(0.9, 1.1, 4)[segment]
    melt = typical * rng.uniform(0, 0.06) * np.ones(len(NODES))
    profile = other_ice.kinked(rng.uniform(0.2, 0.7), rng.uniform(0, 0.6))
    factor = speed_factor = 0.5**GLACIAL
    if kind == "Lliboutry's profile":
        profile = other_ice.lliboutry(rng.uniform(1, 8), rng.uniform(0, 0.3))
    if kind == "Power-law profile":
        profile, melt = other_ice.power_law(rng.uniform(1.2, 2)), 0 * melt
    if kind == "Lagging speed":
        speed_factor = other_ice.vialov_speed(factor, typical, rng.uniform(5, 10))
    if kind == "Fields that vary within segments":
        waves = np.sin(NODES / rng.uniform(1e3, 5e3, (2, 1)) + rng.uniform(0, 7, (2, 1)))
        accumulation, melt = typical * (1 + 0.1 * waves[0]), melt * (1 + waves[1])
    speed = typical * (1 + NODES / 5e3)
    return Ice(profile, accumulation, melt, speed, factor, speed_factor)


def pick_errors(kind: str, rng: np.random.Generator) -> Array:
    """Return errors of unit variance along (layer, position)."""
    if kind == "Dense, correlated picks":
        memory = np.exp(-0.2 / rng.uniform(1, 8))
        noise = rng.normal(size=(len(LAYERS), 500))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, -201:]
    if kind == "Errors shared by layers":
        shared = gaussian_filter1d(rng.normal(size=2000), rng.uniform(3, 15))
        return 0.8 * shared[900:1101] / shared.std() + 0.6 * rng.normal(size=(len(LAYERS), 201))
    return rng.normal(size=(len(LAYERS), 41))


def one_case(kind: str, seed: int, folder: Path) -> dict[str, Array]:
    """Return each quantity's draws over its truth, along (draw, depth or segment)."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    ice, errors = make_ice(kind, rng), pick_errors(kind, rng)
    ages, positions = ice.trace(CORE, LAYERS)[0], np.linspace(0, LENGTH, errors.shape[1])
    picks, keys = ice.isochrones(ages, positions) + PICK_ERROR * errors, {}
    if kind == "Misdated layers":
        keys = {"isochrone_age_sd": (AGE_ERROR * ages).tolist()}
        steps = rng.normal(size=len(ages)) * np.sqrt([0.75, *[0.1] * (len(ages) - 1)])
        ages = ages * (1 + AGE_ERROR * np.cumsum(steps))
    study = load_study(ice.write_job(folder, ages, positions, picks, **keys))
    draws = other_ice.short_chain(study, rng, 100, 200)
    ratios = {"accumulation": draws["accumulation"] / ice.accumulation[1:].reshape(4, -1).mean(1)}
    for name, truth in ice.core(DEPTHS).items():
        above, below = np.split(draws[name][:, DEPTHS // 100] / truth, 2, axis=1)
        ratios |= {f"{name} above": above, f"{name} below": below}
    return ratios


def cell(ratios: Array) -> str:
    """Describe draws over the truth, which lie along (case, draw, depth or segment)."""
    low, high = np.quantile(ratios, [0.05, 0.95], axis=1)
    held, width = np.mean((low < 1) & (high > 1)), np.median(high - low)
    stated, missed = ratios.var(axis=1).mean(), np.mean((ratios.mean(axis=1) - 1) ** 2)
    return f"{100 * held:.0f}, {100 * width:.{int(width < 0.1)}f}, {np.sqrt(stated / missed):.1f}"


def main() -> None:
    cases = int(sys.argv[1]) if len(sys.argv) > 1 else CASES
    print("Each cell: held (%), median width (% of the truth), and stated s.d. over rms error.")
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            runs = [one_case(kind, FIRST_SEED + case, Path(folder)) for case in range(cases)]
        if kind == KINDS[0]:
            print("| Lines |", " | ".join(runs[0]), "|")
        cells = [cell(np.array([run[name] for run in runs])) for name in runs[0]]
        print(f"| {kind} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
