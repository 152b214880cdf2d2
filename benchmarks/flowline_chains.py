"""The flow-line inversions, run to convergence, and a race with the paper's sampler.

python -m benchmarks.flowline_chains [FOLDER]

It takes about a quarter of an hour of CPU time. Runs are kept in FOLDER, if one is given, and
finished ones are not repeated.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import firnfleet
from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.flowline.line import FIELDS

TRUE_SENSITIVITIES = {"warm_sensitivity": 0.10, "cold_sensitivity": 0.14}
RACE_SECONDS = 15
"""Of CPU time for each of four chains of each sampler."""


def converge(name: str, job: Path, folder: Path) -> xr.Dataset:
    """Run a job as it is written, and return its summary."""
    before = sum(os.times()[:4])
    summary = firnfleet.run(job, folder / name, backend="serial", report=False)
    show(f"{name}: CPU time of this command", (sum(os.times()[:4]) - before) / 60, "min")
    show("  draws a chain", summary["draws"])
    show("  largest R-hat", summary["max_r_hat"])
    show("  smallest ESS", summary["min_ess"])
    show("  depth misfit", summary["quantities"]["depth_misfit"]["mean"], "m")
    for key in ("depth_error_scale", "independent_picks"):
        show(f"  {key}", summary["quantities"][key]["mean"])
    return xr.open_datatree(folder / name / "result.zarr", engine="zarr")["summary"].to_dataset()


def coverage(summary: xr.Dataset) -> float:
    """Return the percentage of the twin's true values that lie in their 90 % intervals."""
    table = pd.read_csv(shared() / "flow/data/eastgrip/twin_truth.csv", comment="#")
    truth = {name: table[name].to_numpy() for name in FIELDS} | TRUE_SENSITIVITIES
    low, high = summary.sel(statistic="q5"), summary.sel(statistic="q95")
    return 100 * np.hstack([(low[k] < truth[k]) & (truth[k] < high[k]) for k in truth]).mean()


def vostok(summary: xr.Dataset) -> None:
    """Set the core beside that of the model whose isochrones were fitted."""
    theirs = pd.read_csv(shared() / "flow/data/vostok/published_core.csv", index_col="depth")
    for depth in (1000, 2000, 3000):
        ours, (age, origin) = summary.sel(depth=depth), theirs.loc[depth]
        mean, sd = ours["age"].to_numpy()[:2] / 1000
        show(f"  age at {depth} m, against {age:.0f}", mean, f"± {sd:.0f} ka")
        mean, sd = ours["upstream_distance"].to_numpy()[:2]
        show(f"  upstream distance, against {370 - origin:.0f}", mean, f"± {sd:.0f} km")


def widening(job: Path, folder: Path) -> None:
    """Set the sample's intervals against those that its true errors give when they are trusted."""

    def spreads(understated: int, scales: bool) -> tuple[np.ndarray, dict[str, Any]]:
        out = folder / f"sample-{understated}-{scales}"
        overrides = [
            f"parameters.depth_sd={10 / understated}",
            f"parameters.strain_rate_sd={5e-6 / understated}",
            f"parameters.scale_errors={str(scales).lower()}",
        ]
        summary = firnfleet.run(job, out, backend="serial", overrides=overrides, report=False)
        sd = firnfleet.open_result(out)["summary"].sel(statistic="sd")
        return np.hstack([sd[name] for name in (*FIELDS, *TRUE_SENSITIVITIES)]), summary

    right, _ = spreads(1, False)
    for understated, scales in ((1, True), (4, True), (4, False)):
        found, summary = spreads(understated, scales)
        label = f"Sample, errors over {understated}, scale_errors {scales}: median ratio of s.d."
        show(label, np.median(found / right))
        if scales:
            show("  depth_error_scale", summary["quantities"]["depth_error_scale"]["mean"])


def ess_rate(posterior: Posterior, states: list[State], thin: int) -> float:
    """Go on with warmed-up chains, and return the smallest bulk ESS per CPU second."""
    rng, chains = np.random.default_rng(2), []
    for state in states:
        draws, end = [], time.process_time() + RACE_SECONDS
        while time.process_time() < end:
            for _ in range(thin):
                state, _ = posterior.sampler.step(posterior.target, state, rng, 0, 0)
            draws.append(state.position)
        chains.append(draws)
    length = min(map(len, chains))
    ess = array_stats.ess(np.array([draws[:length] for draws in chains]).transpose(2, 0, 1))
    return ess.min() / (RACE_SECONDS * len(states))


def race() -> None:
    """Start both samplers from the same draws of the twin's posterior.

    The paper's chains do not mix in this time. Their ESS is then about the number of chains,
    however slow they are, so the ratio is a lower bound.
    """
    study = load_study(example(shared(), "eastgrip-twin"))
    default, paper = study.posterior("hamiltonian"), study.posterior("paper")
    rng, warmup = np.random.default_rng(1), study.samplers["hamiltonian"].warmup
    state, states = default.sampler.start(default.target, rng), []
    for index in range(warmup + 200):
        state, _ = default.sampler.step(default.target, state, rng, index, warmup)
        if index >= warmup and index % 50 == 49:
            states.append(state)
    fast, slow = ess_rate(default, states, 1), ess_rate(paper, states, 100)
    show("Twin, smallest ESS per CPU second: default sampler", fast)
    show("  the paper's sampler, at most", slow)
    show("  ratio, at least", fast / slow, "×")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)
        firnfleet.new("flowline", Path(scratch) / "new")
        converge("sample", Path(scratch) / "new/job.toml", folder)
        widening(Path(scratch) / "new/job.toml", folder)
        twin = converge("eastgrip-twin", example(shared(), "eastgrip-twin"), folder)
        show("  true values inside their 90 % intervals", coverage(twin), "%")
        converge("little-dome-c", example(shared(), "little-dome-c"), folder)
        vostok(converge("vostok-line", example(shared(), "vostok-line"), folder))
        race()


if __name__ == "__main__":
    main()
