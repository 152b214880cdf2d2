"""Bias and errors of the spectral fit on synthetic series, and its results on real cores."""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.statistics.periodogram import periodogram, usual_spacing
from firnfleet.jobs.statistics.spectral_fit import Unresolved, fit_spectrum
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.diffusion_length.synthetic import annual_cycle, diffused_series
from firnfleet.jobs.studies.diffusion_length.windows import GAP_SPACINGS
from firnfleet.physics.arrays import Array

SERIES, CYCLE_SERIES = 200, 60
EVEN = np.arange(0, 20, 0.01)
SOUTH_POLE_TOPS = (np.arange(1, 532, 5), np.arange(584, 715, 5), np.arange(1078, 1404, 5))
"""The three stretches of 20 m windows in the file of South Pole spectra, in m."""


class Case(NamedTuple):
    """A way of sampling a series of known diffusion length, and what else to add to it."""

    length: float
    depths: Callable[[np.random.Generator], Array]
    extra: Callable[[Array, np.random.Generator], Array] = lambda depth, rng: 0 * depth
    thickness: float = math.nan
    """That of its annual layers, in m."""


def _line(depth: Array, rng: np.random.Generator) -> Array:
    return 0.5 * np.sin(2 * np.pi * depth / 0.25 + np.cumsum(rng.normal(0, 0.02, depth.size)))


def _wandering(depth: Array, rng: np.random.Generator) -> Array:
    """Return a diffused random walk, which outweighs the snowfall in waves longer than 2 m."""
    return np.cumsum(diffused_series(depth, np.array(0.06), rng)) * 0.01 * np.pi


CASES = {
    "20 m at 1 cm": Case(0.06, lambda rng: EVEN),
    "3.5 m at 5 mm": Case(0.025, lambda rng: np.arange(0, 3.5, 0.005)),
    "30 m at 5 cm": Case(0.04, lambda rng: np.arange(0, 30, 0.05)),
    "steps of 0.9 to 2.6 cm": Case(0.08, lambda rng: np.cumsum(rng.uniform(0.009, 0.026, 1200))),
    "a tenth of samples lost": Case(0.06, lambda rng: EVEN[rng.random(EVEN.size) > 0.1]),
    "10 cm lost in each metre": Case(0.06, lambda rng: EVEN[EVEN % 1 < 0.9]),
    "a gap of 3 m": Case(0.06, lambda rng: EVEN[np.abs(EVEN - 8) > 1.5]),
    "instrument noise": Case(
        0.04,
        lambda rng: np.arange(0, 15, 0.005),
        lambda depth, rng: 0.02 * diffused_series(depth, np.array(0.008), rng),
    ),
    "a sharp line": Case(0.06, lambda rng: EVEN, _line),
    "a wandering climate": Case(0.06, lambda rng: EVEN, _wandering),
}


def _layered(amplitude: float, thickness: float, scatter: float, **shape: float) -> Case:
    """Return 20 m at 1 cm with a seasonal cycle of `amplitude` ‰, over snowfall of 1 ‰² m."""

    def cycle(depth: Array, rng: np.random.Generator) -> Array:
        return amplitude * annual_cycle(
            depth, np.array(0.06), rng, thickness=thickness, scatter=scatter, **shape
        )

    return Case(0.06, lambda rng: EVEN, cycle, thickness)


CYCLES = {
    "1 ‰, layers of 0.23 m ± 15 %": _layered(1, 0.23, 0.15),
    "2 ‰, layers of 0.23 m ± 15 %": _layered(2, 0.23, 0.15),
    "4 ‰, layers of 0.23 m ± 15 %": _layered(4, 0.23, 0.15),
    "10 ‰, layers of 0.23 m ± 15 %": _layered(10, 0.23, 0.15),
    "4 ‰, layers of 0.23 m ± 25 %": _layered(4, 0.23, 0.25),
    "4 ‰, layers of 0.15 m ± 15 %": _layered(4, 0.15, 0.15),
    "4 ‰, layers of 0.3 m ± 5 % that thin by 30 %": _layered(4, 0.3, 0.05, drift=0.3),
    "4 ‰, layers of 0.5 m ± 15 %, harmonics": _layered(4, 0.5, 0.15, harmonic=0.4),
    "4 ‰, layers of 1 m ± 20 %, harmonics": _layered(4, 1.0, 0.2, harmonic=0.4),
}


def trials(case: Case, count: int, **options: Any) -> tuple[Array, Array]:
    """Return the errors and the stated standard deviations of fits, as shares of the length."""
    rng, fits = np.random.default_rng(1), []
    for _ in range(count):
        depth = case.depths(rng)
        values = diffused_series(depth, np.array(case.length), rng) + case.extra(depth, rng)
        spectrum = periodogram(
            depth, rng.normal(values, 0.07), GAP_SPACINGS * usual_spacing(np.diff(depth))
        )
        fits.append(fit_spectrum(spectrum, **options)[:2])
    lengths, sds = np.array(fits).T / case.length
    return lengths - 1, sds


def window_lengths(job: Path, *overrides: str) -> tuple[Array, Array]:
    """Return the depth and the diffusion length of each window of a job."""
    study = load_study(job, overrides)
    lengths = np.full(study.core.depths.size, np.nan)
    for index, depth in enumerate(study.core.depths):
        with suppress(Unresolved):
            lengths[index] = study.evaluate({"window_depth": depth}, None)["diffusion_length"]
    return study.core.depths, lengths


def wais_differences(data: Path) -> tuple[Array, Array]:
    """Return the depth and σ18² − σD², in cm², of the ten deepest windows at WAIS Divide."""
    study = load_study(example(data, "wais-spectra"))
    depths = study.core.depths[-10:]
    windows = [study.evaluate({"window_depth": depth}, None) for depth in depths]
    return depths, 1e4 * np.array([each["sigma18"] ** 2 - each["sigmaD"] ** 2 for each in windows])


def south_pole_ratios(data: Path, folder: Path, every: int = 1) -> list[float]:
    """Return, for each stretch below the firn, the median length over the published median."""
    pairs = np.loadtxt(data / "SP_20m_win_5m_step_depth_spectra.txt").T.reshape(200, 2, -1)
    centres = np.concatenate(SOUTH_POLE_TOPS) + 10
    rows = np.column_stack(
        (np.repeat(centres[::every], pairs.shape[2]), *np.hstack(pairs[::every]))
    )
    np.savetxt(folder / "spectra.csv", rows, "%g", ",", header="depth,frequency,power", comments="")
    (folder / "job.toml").write_text(
        'study = "diffusion-length"\n[data.spectra]\nfile = "spectra.csv"\n[parameters]\n'
        "min_frequency = 1\n"  # the mean was left in, and leaks up to here
    )
    depths, lengths = window_lengths(folder / "job.toml")
    table = np.loadtxt(data / "SPC_sigmaFINAL_CFAandSOLIDcorrected_depth_age_sigma18_up_dn.txt")
    published = np.interp(depths, table[:, 0], table[:, 2])
    stretches = [np.isin(depths, tops + 10) & (depths > 130) for tops in SOUTH_POLE_TOPS]
    return [np.nanmedian(lengths[each]) / np.median(published[each]) for each in stretches]


def main() -> None:
    for name, case in CASES.items():
        start = time.process_time()
        errors, sds = trials(case, SERIES)
        show(f"{name}: bias", 100 * errors.mean(), "%")
        show(f"{name}: scatter", 100 * errors.std(), f"%, stated {100 * np.median(sds):.1f} %")
        show(f"{name}: cover of 90 % intervals", 100 * np.mean(np.abs(errors) < 1.645 * sds), "%")
        show(f"{name}: time for a window", 1000 * (time.process_time() - start) / SERIES, "ms")

    for name, case in CYCLES.items():
        ways: dict[str, dict[str, Any]] = {
            "no peak fitted": {"annual_peak": False},
            "without ages": {},
            "with ages": {"expected_peak": 1 / case.thickness},
        }
        for way, options in ways.items():
            errors, sds = trials(case, CYCLE_SERIES, **options)
            cover = np.mean(np.abs(errors) < 1.645 * sds)
            rest = f"%, scatter {errors.std():.1%}, stated {np.median(sds):.1%}, cover {cover:.0%}"
            show(f"{name}, {way}: bias", 100 * errors.mean(), rest)

    for depth, difference in zip(*wais_differences(shared()), strict=True):
        show(f"WAIS Divide at {depth:.0f} m: σ18² − σD²", difference, "cm²")
    depths, lengths = window_lengths(example(shared(), "b19-spectra"))
    show("B19: median below 90 m", np.median(lengths[depths > 90]), "m")
    with tempfile.TemporaryDirectory() as folder:
        ratios = south_pole_ratios(shared() / "firn/data", Path(folder))
    for tops, ratio in zip(SOUTH_POLE_TOPS, ratios, strict=True):
        label = f"South Pole to {tops[-1] + 20} m: median over the published"
        show(label, ratio)


if __name__ == "__main__":
    main()
