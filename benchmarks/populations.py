"""Try tempered populations on two modes, on an exact evidence and on many workers.

python -m benchmarks.populations [modes] [evidence] [workers]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import firnfleet
from benchmarks.measure import show, show_spread
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.runs.directory import RunDirectory
from tests.samplers.chains import sweeps

SEEDS = range(1, 6)
POPULATIONS, PARTICLES = 4, 256
WORKERS, SLEEP = 32, 0.25  # seconds

SLEEPER = """
import time
def f(a):
    time.sleep({})
    return -2 * (a - 0.5) ** 2
"""


def two_modes(scores: Array) -> float:
    """In a square of side 10: 90 % of the mass at (3, 3), s.d. 0.1; 10 % at (−2, −2), s.d. 0.7."""
    point = 10 * ndtr(scores) - 5
    sharp = np.log(0.9 / 0.1**2) - (point - 3) @ (point - 3) / 2 / 0.1**2
    return np.logaddexp(sharp, np.log(0.1 / 0.7**2) - (point + 2) @ (point + 2) / 2 / 0.7**2)


def modes() -> None:
    shares = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        stages = [next(sweeps(two_modes, 2, PARTICLES, rng)) for _ in range(POPULATIONS)]
        shares.append(np.mean([stage.particles[:, 0] > 0.4 for stage in stages]))
    show_spread("population: weight of the sharp mode, which is 0.9", shares)


def evidence() -> None:
    """Ten coefficients with standard normal priors, and 50 data with an error of 0.1."""
    errors = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        design = rng.standard_normal((50, 10))
        seen = design @ rng.standard_normal(10) + 0.1 * rng.standard_normal(50)
        exact = stats.multivariate_normal(cov=design @ design.T + 0.01 * np.eye(50)).logpdf(seen)

        def log_likelihood(x: Array, design: Array = design, seen: Array = seen) -> float:
            return -50 * (misfit := seen - design @ x) @ misfit - 25 * np.log(2 * np.pi * 0.01)

        stages = [next(sweeps(log_likelihood, 10, PARTICLES, rng)) for _ in range(POPULATIONS)]
        halves = np.ravel([stage.best_evidence() for stage in stages])
        errors.append(np.logaddexp.reduce(halves) - np.log(halves.size) - exact)
    show_spread("population: error of the log evidence of a linear model", errors)


def workers() -> None:
    """One worker would need at least the time of all the sleeps, so that run is not made."""
    from distributed import LocalCluster

    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=1, threads_per_worker=WORKERS, **options) as cluster,
    ):
        model, out = Path(folder, "model.py"), Path(folder, "run")
        model.write_text(SLEEPER.format(SLEEP))
        job = {
            "study": f"{model}:f",
            "parameters": {"a": {"normal": [0, 1]}},
            "chains": {"sampler": "population", "count": 2, "particles": 64, "draws": 64},
        }
        firnfleet.run(job, out, scheduler=cluster.scheduler_address, report=False)
        store = RunDirectory.open(out).store
        records, _ = store.read_records(verify=False)
        # Start-up ends when the last worker to do so begins its first task.
        moves = {part: record for part, record in records.items() if part.kind == "particles"}
        starts = {part: record["finished"] - record["seconds"] for part, record in moves.items()}
        firsts = {
            moves[part]["worker"]: starts[part] for part in sorted(starts, key=starts.get)[::-1]
        }
        began, ended = max(firsts.values()), max(record["finished"] for record in records.values())
        calls = sum(store.read(p)["notes"][:, -4].sum() for p in moves if starts[p] >= began)
    show("Calls after start-up", calls)
    show(f"Their sleep over the time that {WORKERS} workers took", calls * SLEEP / (ended - began))


def main() -> None:
    with threadpool_limits(1):
        for part in (modes, evidence, workers):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part()


if __name__ == "__main__":
    main()
