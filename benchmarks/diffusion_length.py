"""The results of `diffusion-length` on real cores."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.diffusion_length.estimates import Estimate
from firnfleet.jobs.studies.diffusion_length.study import WholeCoreMembers
from firnfleet.physics.arrays import Array

PAPER = "parameters.fit_shape=false", "parameters.blank_spikes=false"
SOUTH_POLE_TOPS = (np.arange(1, 532, 5), np.arange(584, 715, 5), np.arange(1078, 1404, 5))
"""The three stretches of 20 m windows in the file of South Pole spectra, in m."""


def core_lengths(job: Path, *overrides: str) -> tuple[Array, dict[str, Estimate]]:
    """Return the depths of a job's windows, and their lengths."""
    single = load_study(job, overrides)
    study = WholeCoreMembers(single.job, single.settings, {})
    return study.core.depths, study.fits.lengths(study.settings, study.core.column)


def wais_lengths(data: Path, *overrides: str) -> tuple[Array, Array, Array]:
    """Return σ18 and its s.d., in m, and σ18² − σD², in cm², of WAIS Divide's deepest windows."""
    lengths = core_lengths(example(data, "wais-spectra"), *overrides)[1]
    oxygen, deuterium = (lengths[name].value[-10:] for name in ("sigma18", "sigmaD"))
    return oxygen, lengths["sigma18"].sd[-10:], 1e4 * (oxygen**2 - deuterium**2)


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
    depths, found = core_lengths(folder / "job.toml")
    lengths = found["diffusion_length"].value
    table = np.loadtxt(data / "SPC_sigmaFINAL_CFAandSOLIDcorrected_depth_age_sigma18_up_dn.txt")
    published = np.interp(depths, table[:, 0], table[:, 2])
    stretches = [np.isin(depths, tops + 10) & (depths > 130) for tops in SOUTH_POLE_TOPS]
    return [np.nanmedian(lengths[each]) / np.median(published[each]) for each in stretches]


def main() -> None:
    for way, keys in (("defaults", ()), ("Eq. 1 alone", PAPER)):
        for value, sd, difference in zip(*wais_lengths(shared(), *keys), strict=True):
            show(f"WAIS Divide, {way}: σ18", value, f"± {sd:.4f} m; less σD: {difference:.1f} cm²")
        depths, found = core_lengths(example(shared(), "b19-spectra"), *keys)
        length = found["diffusion_length"]
        for depth, value, sd in zip(depths[-3:], length.value[-3:], length.sd[-3:], strict=True):
            show(f"B19 at {depth:.0f} m, {way}", value, f"± {sd:.3f} m")
    with tempfile.TemporaryDirectory() as folder:
        ratios = south_pole_ratios(shared() / "firn/data", Path(folder))
    for tops, ratio in zip(SOUTH_POLE_TOPS, ratios, strict=True):
        show(f"South Pole to {tops[-1] + 20} m: median over the published", ratio)


if __name__ == "__main__":
    main()
