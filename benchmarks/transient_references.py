"""Transient firn against the Community Firn Model, Kindler et al. (2014) and steady firn.

Given the folder of a finished run of `examples/ngrip-transient.toml`, it prints its jumps too.
"""

import sys

import numpy as np

import firnfleet
from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.catalogue import load_study
from tests.transient_firn.references import (
    ONSETS,
    PLAIN,
    jump,
    kindler_errors,
    kindler_jumps,
    rms,
    south_pole_differences,
    step_errors,
)


def show_climate(label: str, age: Array, temperature: Array) -> None:
    """`temperature` is along (draw, age), and `age` is in yr BP."""
    found = {name: jump(age + 50, temperature, onset) for name, onset in ONSETS.items()}
    found["19 to 23 ka"] = temperature[:, (age >= 18950) & (age <= 22950)].mean(axis=1)
    for name, values in found.items():
        show(f"{label}: {name}", values.mean(), f"± {values.std():.2f}")


def main() -> None:
    for step in (20, 10):
        for name, errors in step_errors(shared(), step).items():
            show(f"Step response, {step} yr: {name}, largest", np.abs(errors).max())
            show(f"Step response, {step} yr: {name}, rms", rms(errors))
    d15N, delta_age = kindler_errors(shared())
    show("Kindler's climate: δ15N, rms", rms(d15N), "‰")
    show("Kindler's climate: δ15N, bias", d15N.mean(), "‰")
    show("Kindler's climate: Δage, rms", 100 * rms(delta_age), "%")
    for name, differences in south_pole_differences(shared()).items():
        show(f"South Pole, steady over transient: {name}, rms", 100 * rms(differences), "%")
        show("  largest", 100 * np.abs(differences).max(), "%")
    for name, size in kindler_jumps(shared()).items():
        show(f"Kindler's jump: {name}", size, "K")
    study = load_study(example(shared(), "ngrip-transient"), PLAIN)
    problem, best, rng = study.central, study.modes.best, np.random.default_rng(0)
    misfit = rms(problem.residuals(best.mode)[0] * study.core.samples.sd)
    show("Plain mode: δ15N, rms", misfit, "‰")
    white = rng.standard_normal((500, problem.size))
    values = (problem.unknowns.values(best.position(each)) for each in np.vstack([white, -white]))
    drawn = np.array([problem.model.prior.climate(each).temperature for each in values])
    show_climate("Plain, Laplace", study.core.age, drawn)
    for folder in sys.argv[1:]:
        temperature = firnfleet.open_result(folder)["posterior"]["temperature"]
        show_climate(
            "Chains", temperature["age"].to_numpy(), np.concatenate(temperature.to_numpy())
        )


if __name__ == "__main__":
    main()
