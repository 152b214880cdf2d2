"""Count the calls that the samplers for a user's own model need on seven published posteriors.

    python -m benchmarks.posteriors [SAMPLER [SEEDS [PROBLEM ...]]]

A run's error is that of its worst mean, in reference s.d.
"""

import csv
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.contestants import Draws, contest
from benchmarks.measure import shared
from firnfleet.ensemble.execution.machine import allowed_cores

PROBLEMS = (
    "kilpisjarvi",
    "garch",
    "autoregression",
    "lynx_hare",
    "schools",
    "gaussian_process",
    "diamonds",
)
SEEDS = {"fitted": 2, "population": 1, "emcee": 1, "nautilus": 1}


def error(name: str, draws: Draws) -> float:
    with (shared() / "posteriors/reference.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["problem"] == name]
    return max(abs(draws[r["parameter"]].mean() - float(r["mean"])) / float(r["sd"]) for r in rows)


def trial(sampler: str, name: str, seed: int) -> str:
    converged, calls, draws, remark = contest(sampler, shared() / f"posteriors/{name}.toml", seed)
    return (
        f"{sampler:<11}{name:<17} seed {seed} {calls:>8} calls  "
        f"{'converged' if converged else 'cut short'}  error {error(name, draws):.2f}  {remark}"
    )


def main() -> None:
    shared()
    with ProcessPoolExecutor(allowed_cores()) as pool:
        lines = [
            pool.submit(trial, sampler, name, 1 + seed)
            for sampler in sys.argv[1:2] or SEEDS
            for name in sys.argv[3:] or PROBLEMS
            for seed in range(int(sys.argv[2]) if sys.argv[2:] else SEEDS[sampler])
        ]
        for line in lines:
            print(line.result(), flush=True)


if __name__ == "__main__":
    main()
