"""How often the 90 % intervals of abrupt warmings hold the truth, over synthetic Greenland cores.

The intervals are the Laplace approximation's. On the first few cores a chain checks them.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from firnfleet.ensemble.model.variables import Array
from tests.firn.cores import run_chains
from tests.transient_firn.cores import greenland, study_of
from tests.transient_firn.references import jump

CORES, WITH_CHAINS, DRAWS = 50, 4, 300


def jumps(age: Array, temperature: Array, onsets: Array) -> Array:
    return np.stack([jump(age, temperature, onset) for onset in onsets], axis=-1)


def main() -> None:
    held, errors, sds, shifts, ratios, held_by_chains = [], [], [], [], [], []
    for seed in range(CORES):
        rng = np.random.default_rng([1, seed])
        tables, (age, temperature), onsets = greenland(rng)
        with tempfile.TemporaryDirectory() as folder:
            study = study_of(Path(folder), tables, chains={"draws": DRAWS})
        problem = study.central
        truth = jumps(study.core.age, np.interp(study.core.age, age, temperature), onsets)
        values = (problem.unknowns.values(study.modes.draw(rng)) for _ in range(DRAWS))
        climates = np.array([problem.model.prior.climate(each)[0] for each in values])
        drawn = jumps(study.core.age, climates, onsets)
        held.append(np.abs((drawn < truth).mean(axis=0) - 0.5) < 0.45)
        errors.append(drawn.mean(axis=0) - truth)
        sds.append(drawn.std(axis=0))
        if seed < WITH_CHAINS:
            sampled = run_chains(study.posterior("split"), DRAWS)["temperature"][0]
            sampled = jumps(study.ages["age"], sampled, onsets)
            shifts.append((sampled.mean(axis=0) - drawn.mean(axis=0)) / sds[-1])
            ratios.append(sampled.std(axis=0) / sds[-1])
            held_by_chains.append(np.abs((sampled < truth).mean(axis=0) - 0.5) < 0.45)
    error = 100 * np.mean(held, axis=1).std(ddof=1) / np.sqrt(CORES)
    show(f"{np.size(held)} jumps in {CORES} cores: held", 100 * np.mean(held), f"± {error:.1f} %")
    show("Mean error", np.mean(errors), "K")
    show("Error, rms", np.sqrt(np.mean(np.square(errors))), "K")
    show("Stated s.d., rms", np.sqrt(np.mean(np.square(sds))), "K")
    show(f"Chains, {np.size(shifts)} jumps: held", np.sum(held_by_chains))
    show("  held by the approximation", np.sum(held[:WITH_CHAINS]))
    show("  shift of the mean, rms", np.sqrt(np.mean(np.square(shifts))), "s.d.")
    show("  s.d. over the approximation's", np.mean(ratios))


if __name__ == "__main__":
    main()
