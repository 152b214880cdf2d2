"""The default sampler against the paper's, and under Laplace errors, on the South Pole posterior.

Each figure is the smallest bulk or tail ESS of the 624 values of the three histories, over the CPU
time of four chains, with reading the data, finding the mode and warm-up counted. The paper's chains
are far from converged, and the ESS of four such chains stays near 4 however long they run. Their
figure is therefore an upper bound, and the ratio a lower one.
"""

import time

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from tests.firn.cores import HISTORIES, run_chains

PAPERS_ERRORS = ("parameters.errors=laplace", "parameters.error_scale=2.83")


def ess_per_second(
    sampler: str,
    overrides: tuple[str, ...] = (),
    *,
    draws: int = 500,
    warmup: int = 50,
    thin: int = 1,
) -> float:
    start = time.process_time()
    study = load_study(example(shared(), "south-pole"), overrides)
    posterior = study.posterior(sampler)
    found = run_chains(posterior, draws, chains=4, warmup=warmup, thin=thin)
    seconds = time.process_time() - start
    unknowns = np.concatenate([found[name] for name in HISTORIES], axis=-1)
    axes = {"chain_axis": 0, "draw_axis": 1}
    bulk = array_stats.ess(unknowns, method="bulk", **axes)
    tail = array_stats.ess(unknowns, method="tail", prob=(0.05, 0.95), **axes)
    smallest = min(bulk.min(), tail.min())
    show(f"{sampler}: CPU time", seconds, "s")
    show(f"{sampler}: acceptance", found["acceptance_rate"].mean())
    show(f"{sampler}: largest R-hat", array_stats.rhat(unknowns, **axes).max())
    show(f"{sampler}: smallest ESS", smallest)
    show(f"{sampler}: smallest ESS a CPU second", smallest / seconds)
    return smallest / seconds


def main() -> None:
    load_study(example(shared(), "south-pole")).posterior("paper")  # imports are not timed
    default = ess_per_second("split")
    paper = ess_per_second("paper", draws=200, warmup=50, thin=50)
    show("South Pole: default over the paper's sampler", default / paper, "×")

    print("Under the paper's Laplace errors: the default, and NUTS")
    mixture = ess_per_second("split", PAPERS_ERRORS)
    nuts = ess_per_second("hamiltonian", PAPERS_ERRORS, warmup=100)
    show("Drawing the errors' variances, over NUTS", mixture / nuts, "×")


if __name__ == "__main__":
    main()
