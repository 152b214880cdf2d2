"""Our figures for the isotope model, to set beside those of Markle & Steig (2022)."""

import tempfile
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import firnfleet
from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.studies.catalogue import build_study, load_study
from firnfleet.jobs.studies.isotopes.budget import KINDS, Budget
from firnfleet.jobs.studies.isotopes.correlations import core_correlations
from firnfleet.jobs.studies.tuning.posterior import fit_curve
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES
from firnfleet.physics.isotopes.notation import Composition
from tests.isotopes.helpers import sweep_here, write_job

SIDES = ("source", "condensation", "surface")
WINDOWS = "parameters.linear_windows=[[0, 10000], [20000, 30000]]"
PAPERS_BUDGET = ["parameters.temporal_slope_error=0", "parameters.surface_offset_error=0"]


def member(study: Any, **changes: Any) -> Mapping[str, Any]:
    settings = study.base.model_copy(update=changes)
    return study.member(settings, np.random.default_rng(0))


def warming(study: Any, series: np.ndarray) -> float:
    ages = study.ages["sample"]
    return np.nanmean(series[ages <= 4000]) - np.nanmean(series[abs(ages - 21_000) <= 2000])


def core(job: str) -> None:
    study = load_study(example(shared(), job), [WINDOWS, *PAPERS_BUDGET])
    base, physical = member(study), member(study, humidity="physical")
    closed = member(study, closure="global")
    errors = Budget(study, study.cores, study.reconstruct).of_core(study.cores[0], base)
    for side in SIDES:
        name, about = f"{side}_temperature", f"{job}, {side}:"
        show(f"{about} warming", warming(study, base[name]), "K")
        for kind in KINDS:
            show(f"{about} {kind} uncertainty", np.nanmean(errors[f"{name}_{kind}"].values), "K")
        show(f"{about} global closure", np.nanmean(closed[name] - base[name]), "K")
        show(f"{about} physical humidity", np.nanmean(physical[name] - base[name]), "K")
        show(f"{about} its effect on the warming", warming(study, physical[name] - base[name]), "K")
    for side in ("surface", "source"):
        largest = np.nanmax(np.abs(base[f"linear_{side}_difference"]))
        show(f"{job}, {side}: largest error of the linear method", largest, "K")
    for window, beta in zip(
        ("Holocene", "glacial"), base["linear_coefficients"][:, 3], strict=True
    ):
        show(f"{job}: β2, {window}", beta, "‰/K")


def cold_sources() -> None:
    """Weigh in cold sources, with the physical humidity and the climatology held below −10 °C."""
    air, climatology = np.arange(-28.0, 29), CLIMATOLOGIES["ncep", "south"]
    held = np.maximum(air, climatology.coldest)
    table = [air, climatology.sea_temperature(held), 100 * climatology.relative_humidity(held)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "held.csv"
        np.savetxt(file, np.transpose(table), delimiter=",", header="T0,sst,rh", comments="")
        overrides = [f"data.climatology.file={file}", "parameters.cold_sources=fixed"]
        overrides += ["parameters.humidity=physical"]
        study = load_study(example(shared(), "epica-dome-c"), overrides)
    base = member(study, cold_sources="ignore")
    for method in ("fixed", "mixing_ratio"):
        found = member(study, cold_sources=method)
        has_two = found["cold_source_share"] > 0
        show(f"Cold sources, {method}: samples that have one", 100 * has_two.mean(), "%")
        show(f"Cold sources, {method}: weight", found["cold_source_share"][has_two].mean())
        for side in SIDES[:2]:
            difference = (found[f"{side}_temperature"] - base[f"{side}_temperature"])[has_two]
            show(f"Cold sources, {method}: {side}, mean", difference.mean(), "K")
            show(f"Cold sources, {method}: {side}, sd", difference.std(), "K")


def show_changes(about: str, job: Path, overrides: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        summary = firnfleet.run(job, out, backend="serial", overrides=overrides, report=False)
    for side in SIDES:
        found = summary["quantities"][f"{side}_temperature_change"]
        show(f"{about}, {side}: change", found["mean"], f"± {found['sd']:.2f} K")


def changes() -> None:
    for name in ("epica-dome-c", "dome-fuji"):
        show_changes(name, example(shared(), name), [])
        show_changes(f"{name}, the paper's budget", example(shared(), name), PAPERS_BUDGET)


def measured_sites() -> None:
    """Compare the surface temperature of Antarctic snow with that measured at each site."""
    for about, overrides in (("defaults", []), ("the paper's budget", PAPERS_BUDGET)):
        study = load_study(example(shared(), "antarctic-snow"), overrides)
        derived, result = sweep_here(study)
        error = result["members"]["surface_temperature"].values[0] - study.cores[0].temperature
        scores = (error / derived.total_sd["surface_temperature"])[np.isfinite(error)]
        show(f"Snow of {scores.size} sites, {about}: held", 100 * np.mean(abs(scores) < 1.645), "%")
    show("Snow: rms error", np.sqrt(np.nanmean(error**2)), "K")


def greenland() -> None:
    """Fit the relation to T = 1.45 δ18O + 19.7, and try it on NGRIP with an excess of 9 ‰."""
    ngrip = shared() / "firn" / "data" / "ngrip"
    layers = pd.read_csv(ngrip / "layers.csv")
    ages = (layers["age_top_yr_b2k"] + layers["age_bottom_yr_b2k"]) / 2 - 50
    ocean = shared() / "isotopes" / "data" / "bintanja_seawater_d18O.csv"
    tables = {
        "record": {"age": ages, "d18O": layers["d18O_permil"], "d_xs": 9.0},
        "seawater": {"file": ocean, "columns": {"age": 1, "d18O": 2}, "units": {"age": "ka BP"}},
    }
    with tempfile.TemporaryDirectory() as folder:
        job = write_job(
            Path(folder),
            "isotopes",
            tables,
            parameters={"hemisphere": "north", "surface_slope": 0.59},
            change={"earlier": [19_000, 23_000], "later": [10_000, 11_000]},
        )
        for slope in (0.59, 0.42):
            show_changes(f"NGRIP, slope {slope}", job, [f"parameters.surface_slope={slope}"])
        study = load_study(job)
    nitrogen = pd.read_csv(ngrip / "kindler2014.csv")
    temperature, age = nitrogen["temperature_degC"], nitrogen["age_gicc05_yr_b2k"] - 50
    later, earlier = age.between(10_000, 11_000), age.between(19_000, 23_000)
    show("NGRIP, from δ15N: change", temperature[later].mean() - temperature[earlier].mean(), "K")
    d18O = np.linspace(-40, -25, 31)
    found = study.reconstruction(study.base)(Composition.from_deltas(d18O, 8 * d18O + 10))
    slope, intercept = np.polyfit(1.45 * d18O + 19.7, found["condensation_temperature"], 1)
    show("Greenland's sites: surface slope", slope, f"intercept {intercept:.1f}")


def tuning() -> None:
    snow = {"file": "Masson_Delmotte_surface_short_2.txt", "columns": {"dD": 8, "d18O": 9}}
    keys = {"study": "tuning", "data": {"precipitation": snow}}
    keys["parameters"] = {"independent_samples": 794}
    tune("Antarctic snow", build_study(parse_job(keys, shared() / "isotopes" / "data")))
    job = example(shared(), "global-precipitation")
    tune("Global precipitation", load_study(job, ["parameters.independent_samples=1194"]))


def tune(samples: str, study: Any) -> None:
    a, b, _ = fit_curve(study.water)
    show(f"{samples}: observed A", 1000 * a)
    show(f"{samples}: observed B", b)
    slopes = np.round(np.linspace(0.003, 0.007, 401), 5)
    fits = {slope: member(study, supersaturation_slope=slope) for slope in slopes}
    best = min(fits, key=lambda slope: fits[slope]["misfit"])
    show(f"{samples}: best slope", best, "1/K")
    for slope in (0.003, best, 0.00525, 0.007):
        fall = fits[best]["log_likelihood"] - fits[slope]["log_likelihood"]
        show(f"{samples}: misfit at {slope:g}", fits[slope]["misfit"], "‰")
        show(f"{samples}: fall in log-likelihood at {slope:g}", fall)
    matched = min(fits, key=lambda slope: abs(fits[slope]["curve_a"] + 0.0285))
    show(f"{samples}: slope at which A is the global −0.0285", matched, "1/K")


def mixing() -> None:
    cases = (10, 10, 5), (5, 15, 5), (5, 15, 0)
    for (first, second, contrast), weighting in product(cases, ("site", "mixing")):
        parameters = {
            "weighting": weighting,
            "source_temperature": first,
            "second_source_temperature": second,
            "condensation_temperature": -30,
            "largest_contrast": contrast,
            "mixtures": 10_000,
        }
        found = member(
            build_study(parse_job({"study": "mixing", "parameters": parameters}, Path()))
        )
        for name in ("d18O", "dD", "d_ln"):
            about = (
                f"Mixing {first} with {second} °C, up to {contrast} K apart, by {weighting}: {name}"
            )
            show(about, found[f"{name}_shift"], "‰")


def correlations() -> None:
    study = load_study(example(shared(), "plateau-cores"))
    found = core_correlations(study.cores, study.base, study.member(study.base), study.stack_edges)
    for name, matrix in found.items():
        if len(matrix.dims) > 1:
            show(f"Dome C with Dome Fuji: {name}", np.ravel(matrix.values)[1])


def main() -> None:
    core("dome-fuji")
    core("epica-dome-c")
    changes()
    measured_sites()
    greenland()
    cold_sources()
    correlations()
    tuning()
    mixing()


if __name__ == "__main__":
    main()
