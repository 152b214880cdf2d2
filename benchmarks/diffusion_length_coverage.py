"""How often the intervals of `diffusion-length` hold, on synthetic cores made with other physics.

Snow is laid on a grid of 2.5 mm, diffused there and then measured, with none of the study's code.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from benchmarks.diffusion_length import core_lengths
from firnfleet.jobs.studies.diffusion_length.synthetic import annual_cycle
from firnfleet.physics.arrays import Array

CORES, WINDOWS, STEP = 12, 6, 0.0025
Snow = Callable[[Array, np.random.Generator], Array]


def white(depth: Array, rng: np.random.Generator) -> Array:
    """Return snowfall whose variance is 1 ‰² m over the grid's step."""
    return rng.normal(0, STEP**-0.5, depth.size)


def remembering(memory: float) -> Snow:
    kept = np.exp(-STEP / memory)
    return lambda depth, rng: lfilter([1 - kept], [1, -kept], white(depth, rng))


def power_law(slope: float) -> Snow:
    def snow(depth: Array, rng: np.random.Generator) -> Array:
        frequency = np.maximum(np.fft.rfftfreq(depth.size, STEP), 0.02)
        return np.fft.irfft(np.fft.rfft(white(depth, rng)) * frequency ** (-slope / 2), depth.size)

    return snow


def storms(depth: Array, rng: np.random.Generator) -> Array:
    """Return uniform layers of lognormal thickness, 4 cm on average."""
    bottoms = depth[0] + np.cumsum(rng.lognormal(np.log(0.04) - 0.32, 0.8, depth.size))
    return rng.normal(0, 4, depth.size)[np.searchsorted(bottoms, depth)]


def half_red(depth: Array, rng: np.random.Generator) -> Array:
    return np.where(depth < depth.mean(), white(depth, rng), remembering(0.04)(depth, rng))


def seasons(depth: Array, rng: np.random.Generator) -> Array:
    cycle = annual_cycle(depth, np.array(STEP), rng, thickness=0.15, scatter=0.15)
    return white(depth, rng) + 4 * cycle


class Core(NamedTuple):
    """A kind of core. Lengths are in m."""

    snow: Snow = white
    length: float = 0.06
    window: float = 20
    spacing: float = 0.01
    instrument: float = 0
    unevenness: float = 0
    """The length swings by this share of itself, once in each 4 m."""
    faults: int = 0
    """The stretches of 2 to 30 cm in each window that are 3 to 8 ‰ off."""
    keys: str = ""


KINDS = {
    "White snowfall, with `sample_length`": Core(keys="sample_length = 0"),
    "A memory of 3 cm": Core(remembering(0.03)),
    "A memory of 6 cm": Core(remembering(0.06)),
    "A spectrum of f^−0.5": Core(power_law(0.5)),
    "A spectrum of f^−1": Core(power_law(1)),
    "Storms that leave 4 cm each": Core(storms),
    "White above, a memory of 4 cm below": Core(half_red),
    "σ swings by ± 7 % within a window": Core(unevenness=0.07),
    "σ swings by ± 15 % within a window": Core(unevenness=0.15),
    "Seasons of 4 ‰ in layers of 15 cm": Core(seasons),
    "Two wrong stretches in each window": Core(faults=2),
    "σ = 3 cm, an unstated instrument of 1.2 cm": Core(white, 0.03, 6, 0.005, instrument=0.012),
}


def write_core(folder: Path, core: Core, seed: int, windows: int = WINDOWS) -> Path:
    """Write a synthetic record with 0.07 ‰ of noise, and return its job."""
    rng = np.random.default_rng(seed)
    depth = np.arange(99, 101 + windows * core.window, STEP)
    snow = core.snow(depth, rng)
    # Each depth takes its value from the snow as smoothed by the two nearest of a few lengths.
    levels = np.linspace(-1, 1, 7) if core.unevenness else np.zeros(1)
    swing, ice = np.sin(np.pi * depth / 2), np.zeros(depth.size)
    for level in levels:
        length = np.hypot(core.length * (1 + core.unevenness * level), core.instrument)
        smoothed = gaussian_filter1d(snow, length / STEP, truncate=7)
        ice += np.interp(swing, levels, levels == level) * smoothed
    for top in rng.uniform(100, depth[-1] - 1, core.faults * windows):
        wrong = (depth > top) & (depth < top + rng.uniform(0.02, 0.3))
        ice[wrong] += rng.choice([-1, 1]) * rng.uniform(3, 8)
    samples = 100 + np.arange(0, windows * core.window, core.spacing)
    rows = np.column_stack([samples, rng.normal(np.interp(samples, depth, ice) - 40, 0.07)])
    np.savetxt(folder / "core.csv", rows, "%.4f", ",", header="depth,d18O", comments="")
    (folder / "job.toml").write_text(
        'study = "diffusion-length"\n[data.record]\nfile = "core.csv"\n'
        f"[parameters]\nwindow = {core.window}\n{core.keys}\n"
    )
    return folder / "job.toml"


def main() -> None:
    print("| Core | Holds | Width | Bias | Stated s.d. / rms error | Shared s.d. | Windows |")
    for number, (name, core) in enumerate(KINDS.items()):
        with tempfile.TemporaryDirectory() as folder:
            jobs = (
                write_core(Path(folder), core, 100 * number + 50 + seed) for seed in range(CORES)
            )
            found = [core_lengths(job)[1]["diffusion_length"] for job in jobs]
        parts = np.hstack([(each.value, each.sd, each.fit_sd) for each in found]) / core.length
        length, sd, own = parts[:, np.isfinite(parts[0])]
        errors, shared = length - 1, np.sqrt(sd**2 - own**2)
        print(
            f"| {name} | {np.mean(np.abs(errors) < 1.645 * sd):.0%} | {3.29 * np.median(sd):.1%} "
            f"| {errors.mean():+.1%} | {np.median(sd) / np.sqrt(np.mean(errors**2)):.1f} "
            f"| {np.median(shared):.1%} | {errors.size} |".replace("%", " %").replace("  ", " "),
            flush=True,
        )


if __name__ == "__main__":
    main()
