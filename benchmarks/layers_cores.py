"""The `layers` study on real cores: Huascarán, and GISP2 beside Cuffey and Clow (1997)."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import firnfleet
from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.readers import Column, read_table
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.arrays import Array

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
exponent = 1.3        # chosen to agree with the published history
"""
CHAINS = ("parameters.exponent={ uniform = [1, 2.5] }", "chains.count=2", "chains.draws=400")
WINDOWS = ((0, 1000), (2000, 3000), (4500, 5500), (7000, 8000), (9000, 10_000), (0, 10_000))


def timed_run(job: Path, out: Path, *overrides: str) -> tuple[dict[str, Any], float]:
    """Return the summary of a serial run, and the CPU seconds of all its processes."""
    before = sum(os.times()[:4])
    summary = firnfleet.run(job, out, backend="serial", overrides=overrides, report=False)
    return summary, sum(os.times()[:4]) - before


def huascaran(folder: Path) -> None:
    summary, seconds = timed_run(example(shared(), "huascaran"), folder / "huascaran")
    found = summary["quantities"]
    show("Huascarán: CPU time to converge", seconds, "s")
    show("Huascarán: largest R-hat", summary["max_r_hat"])
    show("Huascarán: rms age misfit, mean of draws", found["age_misfit"]["mean"], "yr")
    show("Huascarán: rms age misfit, steady model", found["steady_misfit"]["mean"], "yr")
    for name in ("exponent", "deep_exponent"):
        show(f"Huascarán: {name}", found[name]["mean"], f"± {found[name]['sd']:.2f}")


def gisp2_job(folder: Path) -> Path:
    layers = shared() / "flow/data/layers/GISP2_COUNTAGE.DAT"
    (folder / "gisp2.toml").write_text(GISP2.format(file=layers))
    return folder / "gisp2.toml"


def gisp2_chains(folder: Path) -> None:
    summary, seconds = timed_run(gisp2_job(folder), folder / "gisp2", *CHAINS)
    exponent = summary["quantities"]["exponent"]
    show("GISP2: CPU time", seconds, "s")
    show("GISP2: largest R-hat", summary["max_r_hat"])
    show("GISP2: exponent", exponent["mean"], f"± {exponent['sd']:.2f}")
    draws = firnfleet.open_result(folder / "gisp2")["posterior"]["accumulation"]
    rates = draws.values.reshape(-1, draws.sizes["year"])
    compare("GISP2", draws["year"].values, rates[np.isfinite(rates[:, 0])])


def gisp2_best_fit(folder: Path) -> None:
    study = load_study(gisp2_job(folder))
    rates = study.member(study.settings, np.random.default_rng(0))["accumulation"]
    compare("GISP2, m = 1.3", np.asarray(study.coordinates["year"].values), np.array([rates]))


def compare(title: str, years: Array, rates: Array) -> None:
    """Show by how much the rows of `rates` exceed the published accumulation."""
    published = read_table(
        shared() / "flow/data/layers/GISP2_ACCUM.DAT",
        {"age": Column(None), "rate": Column(None)},
        key="published",
        names={"age": 1, "rate": 4},  # the authors' preferred history, of a 200 km retreat
    )
    for young, old in WINDOWS:
        theirs = published["rate"][(published["age"] > young) & (published["age"] < old)]
        ours = rates[:, (1950 - years >= young) & (1950 - years < old)].mean(axis=1)
        excess = 100 * (ours / np.nanmean(theirs) - 1)
        label = f"{title}: above the published, {young:,} to {old:,} yr BP"
        show(label, excess.mean(), f"± {excess.std():.0f} %")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        huascaran(Path(name))
        gisp2_chains(Path(name))
        gisp2_best_fit(Path(name))


if __name__ == "__main__":
    main()
