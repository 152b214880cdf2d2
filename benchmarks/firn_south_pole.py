"""The South Pole result under each choice that Kahle et al. (2021) vary."""

import tempfile
from pathlib import Path

from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from tests.firn.cores import run_chains, south_pole_files, warming
from tests.firn.real_cores import EXACT_LAW

PREPARED = {
    "as prepared": [],
    "Ligtenberg": ["law=ligtenberg"],
    "Goujon": ["law=goujon"],
    "Simonsen": ["law=simonsen"],
    "Li-Zwally": ["law=li-zwally"],
    "surface density 450": ["surface_density=450"],
    "surface density 350 ± 30": ["surface_density={normal=[350, 30]}"],
    "the paper's errors": ["errors=laplace", "error_scale=2.83"],
    "time scales of 1 ka": ["temperature_timescale=1000", "accumulation_timescale=1000"],
    "time scales of 10 ka": ["temperature_timescale=10000", "accumulation_timescale=10000"],
    "no Δage": ['fit=["diffusion_length", "layer_thickness"]'],
    "no diffusion length": ['fit=["delta_age", "layer_thickness"]'],
    "no layer thickness": ['fit=["delta_age", "diffusion_length"]'],
}
FROM_FILES = {
    "from the separate files": [],
    "the same, with δ15N": ['fit=["delta_age", "diffusion_length", "layer_thickness", "d15N"]'],
}


def report(job: Path, cases: dict[str, list[str]]) -> None:
    keys = [f"{key}={value}" for key, value in EXACT_LAW.items()]
    exact = {f"{case}, exact law": [*settings, *keys] for case, settings in cases.items()}
    for case, settings in (cases | exact).items():
        study = load_study(job, [f"parameters.{setting}" for setting in settings])
        temperature = run_chains(study.posterior("split"), 400)["temperature"]
        age, change = study.core.age, warming(study.core.age, temperature)
        show(f"{case}: warming", change.mean(), f"± {change.std():.2f} K")
        show(f"{case}: late Holocene", temperature[..., age <= 2500].mean(), "°C")
        show(f"{case}: before 15 ka", temperature[..., age > 15000].mean(), "°C")


def main() -> None:
    report(example(shared(), "south-pole"), PREPARED)
    with tempfile.TemporaryDirectory() as folder:
        report(south_pole_files(shared(), Path(folder)), FROM_FILES)


if __name__ == "__main__":
    main()
