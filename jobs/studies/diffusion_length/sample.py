"""What `firnfleet new diffusion-length` writes: a job, and a synthetic record for it."""

from pathlib import Path

import numpy as np

from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.jobs.studies.diffusion_length.synthetic import diffused_series
from firnfleet.physics.firn.diffusion import oxygen18_equivalent

JOB = """\
# Diffusion length along a SYNTHETIC core. The true length, as d18O, falls evenly from
# 0.08 m at 100 m depth to 0.06 m at 220 m.
study = "diffusion-length"

[data.record]
file = "synthetic_record.csv"    # depth, and any of d18O, dD and d17O; gaps are allowed

[data.comparison]                # a curve to draw beside the result; remove it for a real core
file = "synthetic_truth.csv"
label = "Truth"

[parameters]
window = 15             # m. With a column for age, or [data.ages], window_years will do instead
temperature = -40       # degrees C in the firn, to convert the length of dD to that of d18O
sample_length = 0       # m. These are point values; remove the line for samples cut end to end
# exclude_frequencies = [[4, 5]]    # cycles a metre: bands to leave out of the fit
# instrument_length = 0.007    # m: the smoothing of continuous-flow analysis
# fit_shape = false            # takes snowfall to be white, as Kahle et al. (2021) do
# thickness = 2800             # m: takes off diffusion in solid ice, and needs ages
"""


def write_sample(directory: Path) -> None:
    """Write 120 m of δ18O and δD at about 2 cm, with noise and half a metre of core lost."""
    rng = np.random.default_rng(2021)
    depth = np.round(100 + np.cumsum(rng.uniform(0.017, 0.023, 6000)), 3)
    depth = depth[np.abs(depth - 152) > 0.25]
    length = np.interp(depth, [100, 220], [0.08, 0.06])
    lengths = np.array([length, length / oxygen18_equivalent("dD", -40.0)])
    oxygen, deuterium = diffused_series(depth, lengths, rng)
    columns = {
        "depth (m)": depth,
        "d18O (permil)": rng.normal(oxygen - 40, 0.06),
        "dD (permil)": rng.normal(8 * (deuterium - 40) + 10, 0.5),
    }
    formats = "%.3f", "%.3f", "%.2f"
    write_synthetic(directory / "synthetic_record.csv", "record: no real core.", columns, formats)
    depth = np.linspace(100, 220, 25)
    truth = {"depth (m)": depth, "diffusion_length (m)": np.interp(depth, [100, 220], [0.08, 0.06])}
    write_synthetic(directory / "synthetic_truth.csv", "true length", truth, ("%.0f", "%.5f"))
    (directory / "job.toml").write_text(JOB, encoding="utf-8")
