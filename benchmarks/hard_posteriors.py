"""Whether "Converged" means right, on posteriors that are hard to sample and have exact answers.

    python -m benchmarks.hard_posteriors [SAMPLER [SEEDS [PROBLEM ...]]]

A run is wrong if any checked quantity has a Kolmogorov-Smirnov distance of over 0.11 from the exact
draws, which 400 independent draws exceed once in 10,000 times. So it is if a mean is off by a
quarter of an s.d., or an s.d. by a quarter of itself. Those two are not checked under heavy tails.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import tomli_w
from scipy import stats

from benchmarks import hard_models
from benchmarks.contestants import CONTESTANTS, contest
from benchmarks.hard_models import DRAWS, PROBLEMS, Draws, Gaussians
from benchmarks.measure import shared
from firnfleet import RunError
from firnfleet.ensemble.execution.machine import allowed_cores

SEEDS = 5
GIVEN = {
    "bowl": lambda rng: {"radius": rng.normal(rng.chisquare(2, DRAWS), 0.2)},
    "funnel": lambda rng: {"u": rng.normal(0, rng.choice([0.02, 1], DRAWS))},
    "solar-cycle": lambda rng: {"period": rng.normal(11.005, 0.022, DRAWS)},
    "quick-cycle": lambda rng: {"period": rng.normal(6.305, 0.006, DRAWS)},
    "two-modes": lambda rng: {"u": Gaussians([4, 6], [[-2], [3]], [0.7, 0.25]).draws(rng)["x"]},
}
"""The jobs of the data folder's `cases/samplers`, with their answers."""


def job_of(name: str, folder: Path) -> Path:
    if name in GIVEN:
        return shared() / "cases" / "samplers" / f"{name}.toml"
    job = {"study": f"{hard_models.__file__}:{name}", "parameters": PROBLEMS[name][0]}
    (folder / "job.toml").write_text(tomli_w.dumps(job | {"chains": {"until": {}}}))
    return folder / "job.toml"


@cache
def exact_draws(name: str) -> Draws:
    return (GIVEN.get(name) or PROBLEMS[name][1])(np.random.default_rng(0))


def excess(draws: Draws, exact: Draws) -> float:
    """Return the largest error over what is allowed, so that a run is wrong above 1."""
    errors = []
    for name, truth in exact.items():
        columns = (each.reshape(len(each), -1).T for each in (draws[name], truth))
        for ours, theirs in zip(*columns, strict=True):
            errors.append(stats.ks_2samp(ours, theirs, method="asymp").statistic / 0.11)
            if stats.kurtosis(theirs) < 20:
                shift = (ours.mean() - theirs.mean()) / theirs.std()
                ratio = ours.std() / theirs.std()
                errors += [abs(shift) / 0.25, abs(ratio - 1) / 0.25]
    return max(errors)


def trial(sampler: str, name: str, seed: int) -> tuple[str, int, float]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            outcome = contest(sampler, job_of(name, Path(folder)), seed)
        except RunError:
            return "failed", 0, np.nan
    error = excess(outcome.draws, exact_draws(name))
    verdict = "unfinished" if not outcome.converged else "right" if error <= 1 else "WRONG"
    return verdict, outcome.calls, error


def main() -> None:
    seeds = range(1, 1 + int(sys.argv[2]) if sys.argv[2:] else 1 + SEEDS)
    with ProcessPoolExecutor(allowed_cores()) as pool:
        for sampler in sys.argv[1:2] or CONTESTANTS:
            names, total = sys.argv[3:] or [*GIVEN, *PROBLEMS], Counter[str]()
            runs = {name: [pool.submit(trial, sampler, name, s) for s in seeds] for name in names}
            for name, futures in runs.items():
                verdicts, calls, errors = zip(*(each.result() for each in futures), strict=True)
                total.update(verdicts)
                print(
                    f"{sampler:<11}{name:<16}{np.median(calls):>9.0f} calls  "
                    f"{dict(Counter(verdicts))}  errors {np.round(errors, 1)}",
                    flush=True,
                )
            print(f"{sampler}: {dict(total)}", flush=True)


if __name__ == "__main__":
    main()
