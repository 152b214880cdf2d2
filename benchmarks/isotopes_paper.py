"""Our figures for the isotope model, to set beside those of Markle & Steig (2022)."""

import tempfile
from collections.abc import Mapping
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import firnfleet
from benchmarks.measure import shared, show
from benchmarks.real_data import example
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.studies.catalogue import build_study, load_study, study_class
from firnfleet.jobs.studies.isotopes.budget import KINDS, budget
from firnfleet.jobs.studies.isotopes.correlations import core_correlations
from firnfleet.jobs.studies.tuning.posterior import fit_curve
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES
from firnfleet.physics.isotopes.notation import Composition

SIDES = ("source", "condensation", "surface")
WINDOWS = "parameters.linear_windows=[[0, 10000], [20000, 30000]]"


def member(study: Any, **changes: Any) -> Mapping[str, Any]:
    settings = study.base.model_copy(update=changes)
    return study.member(settings, np.random.default_rng(0))


def warming(study: Any, series: np.ndarray) -> float:
    ages = study.ages["sample"]
    return np.nanmean(series[ages <= 4000]) - np.nanmean(series[abs(ages - 21_000) <= 2000])


def core(job: str) -> None:
    study = load_study(example(shared(), job), [WINDOWS])
    base, physical = member(study), member(study, humidity="physical")
    closed = member(study, closure="global")
    errors = budget(study.cores[0], study.base, cache(partial(member, study)))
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


def changes() -> None:
    """Run the examples and the sample, for the total error of their changes."""
    with tempfile.TemporaryDirectory() as folder:
        study_class("isotopes").write_sample(Path(folder))
        jobs = {name: example(shared(), name) for name in ("epica-dome-c", "dome-fuji")}
        for name, job in (jobs | {"sample": Path(folder, "job.toml")}).items():
            summary = firnfleet.run(job, Path(folder, name), backend="serial", report=False)
            for side in SIDES:
                found = summary["quantities"][f"{side}_temperature_change"]
                errors = f"± {found['total_sd']:.2f} K, spread {found['sd'] or 0:.2f} K"
                show(f"{name}, {side}: change", found["mean"], errors)


def northern_relation() -> None:
    """Turn Greenland's T = 1.45 δ18O + 19.7 into the study's keys, and try them on NEEM."""
    data = shared() / "isotopes" / "data"
    columns = {"age": 1, "d18O": 2, "dD": 3}
    neem = {"file": "neem_gkinis2021_20yr.txt", "columns": columns, "units": {"age": "ka b2k"}}
    keys = {"study": "isotopes", "data": {"record": neem}, "parameters": {"hemisphere": "north"}}
    study = build_study(parse_job(keys, data))
    d18O = np.linspace(-40, -25, 31)
    for excess in (5, 10):
        found = study.reconstruction(study.base)(Composition.from_deltas(d18O, 8 * d18O + excess))
        slope, intercept = np.polyfit(1.45 * d18O + 19.7, found["condensation_temperature"], 1)
        show(f"Greenland, excess of {excess} ‰: surface slope", slope, f"intercept {intercept:.1f}")
    surface = member(study, surface_slope=slope, surface_intercept=intercept)["surface_temperature"]
    ages = study.ages["sample"]
    rise = np.nanmean(surface[ages <= 10_000]) - np.nanmean(surface[abs(ages - 21_000) <= 2000])
    show("NEEM: warming from 19–23 to 8–10 ka, with no sea-water correction", rise, "K")


def tuning() -> None:
    snow = {"file": "Masson_Delmotte_surface_short_2.txt", "columns": {"dD": 8, "d18O": 9}}
    keys = {"study": "tuning", "data": {"precipitation": snow}}
    tune("Antarctic snow", build_study(parse_job(keys, shared() / "isotopes" / "data")))
    tune("Global precipitation", load_study(example(shared(), "global-precipitation")))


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
    northern_relation()
    cold_sources()
    correlations()
    tuning()
    mixing()


if __name__ == "__main__":
    main()
