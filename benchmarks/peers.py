"""Race the `firn` study's samplers against nutpie on the South Pole posterior.

The score is the smallest bulk or tail ESS of the three histories for each CPU second, with set-up
and warm-up counted. All call the same NumPy log density, so none compiles anything. nutpie is
favoured: it gets our Laplace approximation as its units free of charge, and runs one long chain,
so that it warms up only once.
"""

import time
from functools import partial

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc
from threadpoolctl import threadpool_limits

from benchmarks.measure import shared, show_spread
from benchmarks.real_data import example
from firnfleet.ensemble.inference.diagnostics import diagnose
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.firn.study import FirnInversion

HISTORIES = ("temperature", "accumulation", "thinning")
CHAINS = 4
DRAWS = 500
REPEATS = 3


def smallest_ess(draws: Array) -> float:
    return float(diagnose(draws)[1:].min())


def race_firnfleet(study: FirnInversion, sampler: str, seed: int) -> float:
    """Do all that the workers do but store: find the mode, warm up, draw, and derive the rest."""
    start = time.process_time()
    posterior, warmup, kept = study.posterior(sampler), study.samplers[sampler].warmup, []
    for chain in range(CHAINS):
        rng = np.random.default_rng([seed, chain])
        state = posterior.sampler.start(posterior.target, rng)
        for index in range(warmup + DRAWS):
            state, _ = posterior.sampler.step(posterior.target, state, rng, index, warmup)
            quantities = posterior.quantities(state.position, rng)
            kept.append(np.concatenate([quantities[name] for name in HISTORIES]))
    seconds = time.process_time() - start
    return smallest_ess(np.reshape(kept, (CHAINS, warmup + DRAWS, -1))[:, warmup:]) / seconds


def race_nutpie(study: FirnInversion, seed: int) -> float:
    """Run nutpie's NUTS with its own default warm-up, on the target of our Hamiltonian samplers."""
    posterior, rng = study.posterior("hamiltonian"), np.random.default_rng(seed)
    target = posterior.target

    def histories(position: Array) -> dict[str, Array]:
        quantities = posterior.quantities(position, rng)
        return {"histories": np.concatenate([quantities[name] for name in HISTORIES])}

    model = from_pyfunc(
        target.size,
        lambda: target.gradient,
        lambda *seeds: histories,
        [np.dtype(float)],
        [(len(HISTORIES) * study.core.age.size,)],
        ["histories"],
        make_initial_point_fn=lambda seed: target.start(np.random.default_rng(seed)),
    )
    start = time.process_time()
    trace = nutpie.sample(
        model, draws=CHAINS * DRAWS, chains=1, cores=1, seed=1 + seed, progress_bar=False
    )
    seconds = time.process_time() - start
    return smallest_ess(trace.posterior["histories"].values) / seconds


def race(errors: str) -> None:
    study = load_study(example(shared(), "south-pole"), [f"parameters.errors={errors}"])
    assert isinstance(study, FirnInversion)
    runners = {
        "split": partial(race_firnfleet, study, "split"),
        "hamiltonian": partial(race_firnfleet, study, "hamiltonian"),
        "nutpie": partial(race_nutpie, study),
    }
    scores = np.array([[runner(seed) for runner in runners.values()] for seed in range(REPEATS)])
    for name, score in zip(runners, scores.T, strict=True):
        show_spread(f"{errors} errors, {name}", score, "ESS/s")
        if name != "split":
            show_spread("  split, the default, over that", scores[:, 0] / score, "×")


def main() -> None:
    with threadpool_limits(1):
        race("gaussian")
        race("laplace")


if __name__ == "__main__":
    main()
