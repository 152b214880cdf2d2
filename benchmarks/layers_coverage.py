"""How often the 90 % intervals of the `layers` study hold the accumulation of synthetic cores.

python -m benchmarks.layers_coverage
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.layers_synthetic import LAWS, random_core
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers.study import Layers
from firnfleet.physics.arrays import Array

CORES, DRAWS, SEED = 36, 150, 2008
PRIOR = ("parameters.exponent={ uniform = [1, 2.5] }", "chains.draws=100")
JOBS = {
    "Chains": PRIOR,
    "Single run, m = 1.5": ("parameters.exponent=1.5",),
    "Chains, `flow_error = 0`": (*PRIOR, "parameters.flow_error=0"),
}


def quantities(accumulation: Array) -> list[Array]:
    """Return the logarithms of the years, the oldest third's mean, and the youngest's over that."""
    third = accumulation.shape[-1] // 3
    old, young = accumulation[..., :third].mean(-1), accumulation[..., -third:].mean(-1)
    return [np.log(each) for each in (accumulation, old, young / old)]


def score(draws: Array, truth: Array) -> tuple[float, ...]:
    """Return the share that is held, the median width, the variance and the squared error."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    held, error = (low <= truth) & (truth <= high), draws.mean(axis=0) - truth
    return np.mean(held), np.median(high - low), draws.var(axis=0).mean(), np.mean(error**2)


def scores(law: int, overrides: tuple[str, ...]) -> Array:
    """Return the scores along (core, quantity, score)."""
    found = []
    with tempfile.TemporaryDirectory() as name:
        for core in range(CORES):
            job, truth = random_core(Path(name), law, core, SEED)
            study = load_study(job, overrides)
            assert isinstance(study, Layers)
            draws = study.draws(DRAWS, np.random.default_rng(core))["accumulation"]
            found.append(list(map(score, quantities(draws), quantities(truth))))
    return np.array(found)


def cell(cores: Array) -> str:
    held, _, variance, squared_error = cores.mean(axis=0)
    width, ratio = np.median(cores[:, 1]), np.sqrt(variance / squared_error)
    return f"{100 * held:.0f} %, {width:.2f}, {ratio:.1f}"


def main() -> None:
    print("| Job | Flow | Years | Old mean | Change |\n|---|---|---|---|---|")
    for title, overrides in JOBS.items():
        for number, law in enumerate(LAWS):
            cells = map(cell, scores(number, overrides).swapaxes(0, 1))
            print("|", " | ".join((title, law.__name__, *cells)), "|", flush=True)


if __name__ == "__main__":
    main()
