"""How often the 90 % intervals of the `firn` study hold the truth, over synthetic cores."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from tests.firn.cores import HISTORIES, coverage, observations, study_of

PRIOR = {"prior_temperature": -54, "prior_accumulation": 0.06}
CASES = {
    "Gaussian errors": (150, 100, 99, {}),
    "uncertain surface density": (200, 20, 99, {"surface_density": {"normal": [350, 20]}}),
    "no diffusion length": (200, 20, 99, {"fit": ["delta_age", "layer_thickness"]}),
    "Laplace errors": (60, 10, 299, {"errors": "laplace"}),
}
"""The numbers of cores, of ages in each and of draws for each, and the parameters."""


def main() -> None:
    for case, (cores, ages, draws, parameters) in CASES.items():
        tables = {"observations": observations(1250 + 250 * np.arange(ages))}
        with tempfile.TemporaryDirectory() as folder:
            study = study_of(Path(folder), tables, PRIOR | parameters, chains={"draws": draws})
        covered = 100 * coverage(study, cores, draws)
        errors = covered.std(axis=0, ddof=1) / np.sqrt(cores)
        for name, mean, error in zip(HISTORIES, covered.mean(axis=0), errors, strict=True):
            show(f"{cores} cores, {case}: {name}", mean, f"± {error:.1f} %")


if __name__ == "__main__":
    main()
