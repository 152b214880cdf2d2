"""Transient firn against the Community Firn Model and steady firn, and on three Greenland cores."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.catalogue import load_study
from tests.transient_firn.cores import drawn_climates, jump
from tests.transient_firn.references import (
    ONSETS,
    kindler_errors,
    kindler_jumps,
    mean_of,
    rms,
    south_pole_differences,
    step_errors,
    summit_job,
)

DRAWS = 2000


def show_draws(label: str, values: Array) -> None:
    """Print the mode, which comes first, and the s.d. of the draws."""
    show(label, values[0], f"± {values[1:].std():.2g}")


def ngrip() -> None:
    study = load_study(example(shared(), "ngrip-transient"))
    age, temperature, _ = drawn_climates(study, DRAWS)
    for name, published in kindler_jumps(shared()).items():
        label = f"NGRIP: {name} (Kindler et al. {published:.1f})"
        show_draws(label, jump(age + 50, temperature, ONSETS[name]))
    show_draws("NGRIP: 19 to 23 ka", mean_of(age, temperature, 18950, 22950))
    values = study.central.unknowns.values(study.modes.best.mode)
    for name in ("conductivity", "trapping_width"):
        show(f"NGRIP: {name}", values[name])


def summit(folder: Path) -> None:
    age, warmth, _ = drawn_climates(load_study(summit_job(shared(), "GRIP", folder)), DRAWS)
    warming = mean_of(age, warmth, 72140, 72240) - mean_of(age, warmth, 72390, 72590)
    show_draws("GRIP: interstadial 19", warming)
    for label, today in (("GISP2", {}), ("GISP2 with today's", {"today_temperature": -31.4})):
        study = load_study(summit_job(shared(), "GISP2", folder, **today))
        age, warmth, snow = drawn_climates(study, DRAWS)
        cooling = mean_of(age, warmth, 8140, 8200) - mean_of(age, warmth, 8270, 8470)
        show_draws(f"{label}: the 8.2 ka event", cooling)
        show_draws(f"{label}: temperature, 100 to 1000 yr", mean_of(age, warmth, 100, 1000))
        for young, old in ((100, 1000), (3000, 6000), (8000, 9000)):
            show_draws(
                f"{label}: accumulation, {young} to {old} yr", mean_of(age, snow, young, old)
            )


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
    ngrip()
    with tempfile.TemporaryDirectory() as folder:
        summit(Path(folder))


if __name__ == "__main__":
    main()
