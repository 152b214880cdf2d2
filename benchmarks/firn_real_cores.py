"""The `firn` study sampled on real cores, with its defaults and with the model taken as exact."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import shared, show
from tests.firn.cores import run_chains
from tests.firn.real_cores import (
    EXACT_LAW,
    borehole_temperature,
    case,
    cover,
    nitrogen_temperature,
    warming_weights,
    window,
)

DRAWS = 2000
BOTH = ("South Pole", "sample", "WAIS a", "WAIS b", "Dome C")
REFERENCES = {"WAIS": borehole_temperature, "NGRIP": nitrogen_temperature}
CASES = [
    *((name, "exact law", EXACT_LAW) for name in BOTH),
    *((name, "defaults", {}) for name in (*BOTH, "Dome C, isotopes")),
    ("NGRIP c", "exact law", EXACT_LAW),
    ("NGRIP c", "defaults", {}),
]


def report(name: str, model: str, parameters: dict, folder: Path) -> None:
    study = case(name, shared(), folder, **parameters)
    found = run_chains(study.posterior("split"), DRAWS)
    age, temperature, label = study.core.age, found["temperature"][0], f"{name}, {model}"
    scalars = {"warming": temperature @ warming_weights(study)} if study.job.change else {}
    if study.regressor:
        scalars["slope on the regressor"] = found["regressor_slope"]
    if "WAIS" in name:
        scalars["55 to 65 ka"] = temperature @ window(age, 55000, 65000)
    for quantity, draws in scalars.items():
        show(f"{label}: {quantity}", draws.mean(), f"± {draws.std():.2f}")
    if reference := REFERENCES.get(name.split()[0]):
        band = np.percentile(temperature, [5, 95], axis=0)
        show(f"{label}: ages that hold the reference", cover(reference(shared(), age), *band), "%")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for each in CASES:
            report(*each, Path(folder))


if __name__ == "__main__":
    main()
