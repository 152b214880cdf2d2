"""How often `firn`'s 90 % intervals hold the truth, on cores that other physics made.

The synthetic cores are those of `tests/firn/wrong_model.py`, and are inverted with the defaults.
Intervals are the Laplace approximation's, which a chain checks on the last core of each kind.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from firnfleet.jobs.studies.firn.study import FirnInversion
from tests.firn.cores import run_chains, study_of
from tests.firn.real_cores import warming_weights
from tests.firn.wrong_model import SITES, WINDOWS, Physics, wrong_core

CORES, DRAWS = 100, 200
KINDS = {
    "The study's own model": Physics(),
    "Melting bed": Physics(flow="melting"),
    "Ligtenberg, melting bed": Physics("ligtenberg", "melting"),
    "Goujon": Physics("goujon", "frozen"),
    "Simonsen, melting bed": Physics("simonsen", "melting"),
    "Li-Zwally": Physics("li-zwally", "frozen"),
    "Biased diffusion lengths": Physics(flow="frozen", lengths="biased"),
    "Miscounted layers": Physics(flow="frozen", miscounted=True),
    "Transient firn": Physics(flow="frozen", transient=True),
    "Transient firn, abrupt changes": Physics(flow="frozen", transient=True, abrupt=True),
    "Ligtenberg, melt, both biases, transient": Physics(
        "ligtenberg", "melting", "biased", miscounted=True, transient=True
    ),
    "Ligtenberg, melt, no diffusion lengths": Physics("ligtenberg", "melting", "absent"),
}


def synthetic_study(folder: Path, physics: Physics, seed: list[int], **keys: float) -> tuple:
    """Return a core's study, and its true temperature and ln accumulation.

    Cold and warm sites take turns, but only warm ones have abrupt changes.
    """
    site = "warm" if physics.abrupt else list(SITES)[seed[-1] % 2]
    columns, parameters, truth = wrong_core(np.random.default_rng(seed), site, physics)
    return study_of(folder, {"observations": columns}, parameters | keys, change=WINDOWS), truth


def errors_of(study: FirnInversion, truth: tuple) -> dict[str, np.ndarray]:
    """Return each quantity's errors and their stated s.d., as two rows. A step is between ages."""
    laplace, rng = study.modes.best, np.random.default_rng(0)
    positions = [laplace.mode, *(laplace.draw(rng) for _ in range(DRAWS))]
    errors = np.array([study.central.unknowns.split(each)[0][:2] for each in positions]) - truth
    quantities = {
        "warming": errors[:, 0] @ warming_weights(study)[:, None],
        "temperature": errors[:, 0],
        "ln accumulation": errors[:, 1],
        "step": np.diff(errors[:, 0]),
    }
    return {name: np.array([each[0], each[1:].std(axis=0)]) for name, each in quantities.items()}


def held(cores: list[dict], name: str) -> float:
    """Return the percentage of a quantity's 90 % intervals that hold the truth."""
    error, sd = np.hstack([core[name] for core in cores])
    return 100 * np.mean(np.abs(error) < 1.645 * sd)


def report(label: str, cores: list[dict]) -> None:
    for name in cores[0]:
        error, sd = np.hstack([core[name] for core in cores])
        ratio = np.sqrt(np.mean(sd**2) / np.mean(error**2))
        details = (
            f"%; width {3.29 * np.median(sd):.2f}; ratio {ratio:.1f}; bias {error.mean():+.2f}"
        )
        show(f"{label}: {name} held", held(cores, name), details)


def main() -> None:
    everything, chains = [], []
    with tempfile.TemporaryDirectory() as folder:
        for number, (label, physics) in enumerate(KINDS.items()):
            cores = []
            for index in range(CORES):
                study, truth = synthetic_study(Path(folder), physics, [number, index])
                cores.append(errors_of(study, truth))
            draws = run_chains(study.posterior("split"), 600)["temperature"][0]
            chains.append(np.std(draws @ warming_weights(study)) / cores[-1]["warming"][1, 0])
            report(label, cores)
            everything += cores
    report(f"All {len(everything)} cores", everything)
    spread = f"({min(chains):.2f} to {max(chains):.2f})"
    show("The warming's s.d. in chains, over the approximation's", np.mean(chains), spread)


if __name__ == "__main__":
    main()
