"""The `layers` study on real cores: Huascarán, and GISP2 beside Cuffey and Clow (1997)."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jobs
from benchmarks.measure import shared, show
from jobs.readers import Column, read_table

GISP2 = """\
study = "layers"
seed = 1
[data.layers]
file = "{file}"
columns = {{ depth = 1, age = 2 }}
units = {{ age = "yr BP" }}
[parameters]
thickness = 3023      # the borehole's 3047.9 m, less 25 m of air
temperature = -31
max_depth = 1600      # where the file stops giving every year
depth_at = "top"
exponent = {{ uniform = [1, 2.5] }}
[chains]
count = 2
draws = 400
"""
MILLENNIA = ((0, 1000), (2000, 3000), (4500, 5500), (7000, 8000), (9000, 10_000))


def timed_run(job: Path, out: Path) -> tuple[dict[str, Any], float]:
    """Return the summary of a serial run, and the CPU seconds of all its processes."""
    before = sum(os.times()[:4])
    summary = jobs.run(job, out, backend="serial", report=False)
    return summary, sum(os.times()[:4]) - before


def huascaran(folder: Path) -> None:
    summary, seconds = timed_run(shared() / "jobs/huascaran.toml", folder / "huascaran")
    found = summary["quantities"]
    show("Huascarán: CPU time to converge", seconds, "s", at_most=60)
    show("Huascarán: largest R-hat", summary["max_r_hat"], at_most=1.01)
    show("Huascarán: rms age misfit, mean of draws", found["age_misfit"]["mean"], "yr", at_most=3)
    show("Huascarán: rms age misfit, steady model", found["steady_misfit"]["mean"], "yr")
    show("Huascarán: exponent", found["exponent"]["mean"], f"± {found['exponent']['sd']:.2f}")


def gisp2(folder: Path) -> None:
    data = shared() / "flow/data/layers"
    (folder / "gisp2.toml").write_text(GISP2.format(file=data / "GISP2_COUNTAGE.DAT"))
    summary, seconds = timed_run(folder / "gisp2.toml", folder / "gisp2")
    exponent = summary["quantities"]["exponent"]
    show("GISP2: CPU time", seconds, "s")
    show("GISP2: largest R-hat", summary["max_r_hat"])
    show("GISP2: exponent", exponent["mean"], f"± {exponent['sd']:.2f}")

    published = read_table(
        data / "GISP2_ACCUM.DAT",
        {"age": Column(None), "rate": Column(None)},
        key="published",
        names={"age": 1, "rate": 4},  # the authors' preferred history, of a 200 km retreat
    )
    draws = jobs.open_result(folder / "gisp2")["posterior"]["accumulation"]
    ages = 1950 - draws["year"].values
    rates = draws.values.reshape(-1, ages.size)
    rates = rates[np.isfinite(rates[:, 0])]
    theirs = np.interp(ages - 0.5, published["age"], published["rate"])
    for young, old in (*MILLENNIA, (0, 10_000)):
        inside = (ages > young) & (ages <= old)
        excess = 100 * (rates[:, inside].mean(axis=1) / theirs[inside].mean() - 1)
        label = f"GISP2: above the published accumulation, {young:,} to {old:,} yr BP"
        show(label, excess.mean(), f"± {excess.std():.1f} %")
    correlation = np.corrcoef(rates.mean(axis=0), theirs)[0, 1]
    show("GISP2: correlation with the published years", correlation)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        huascaran(Path(name))
        gisp2(Path(name))


if __name__ == "__main__":
    main()
