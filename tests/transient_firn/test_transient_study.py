"""The `transient-firn` study, forward and inverse."""

import numpy as np
import pandas as pd
import pytest

import firnfleet
from benchmarks.real_data import example
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.statistics.denoising import total_variation
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.forward import Site, steady_firn
from tests.transient_firn.cores import greenland, holocene, jump, study_of, write_job
from tests.transient_firn.references import ONSETS, PLAIN, rms

STEP = {
    "age": [0, 1950, 2000, 2200],
    "temperature": [-36, -36, -46, -46],
    "accumulation": [0.12, 0.12, 0.06, 0.06],
}


def core(**site):
    return greenland(np.random.default_rng(0), events=1, **site)


@pytest.mark.parametrize(("temperature", "accumulation"), [(-55, 0.03), (-30, 0.25), (-19, 1.2)])
def test_a_forward_run_picks_a_step_that_resolves_the_firn(tmp_path, temperature, accumulation):
    climate = {"age": [0, 4000], "temperature": temperature, "accumulation": accumulation}
    study = study_of(tmp_path, {"climate": climate})
    found = study.evaluate({}, None)
    steady = steady_firn(herron_langway, temperature, accumulation, Site(350, 0.7, 3))
    sealed = study.ages["age"] > steady.ice_age + study.step
    assert set(found) == set(study.variables)
    np.testing.assert_allclose(found["delta_age"][sealed], steady.delta_age, rtol=2e-3)
    assert np.isnan(found["d15N"][study.ages["age"] < 0.99 * steady.ice_age]).all()


def test_a_forward_run_dates_the_community_firn_models_response(shared, tmp_path):
    table = pd.read_csv(shared / "firn/reference_transient.csv")
    study = study_of(tmp_path, {"climate": STEP})
    found = study.evaluate({}, None)
    age = (2200 - table.time_yr + table.ice_age_at_lock_in_yr)[:-3]
    d15N, depth = (np.interp(age, study.ages["age"], found[n]) for n in ("d15N", "lock_in_depth"))
    np.testing.assert_allclose(d15N, table.d15N_permil[:-3], atol=0.01)
    np.testing.assert_allclose(depth, table.lock_in_depth_m[:-3], atol=0.6)


def test_seasons_are_averaged_and_not_sampled(tmp_path):
    age = np.arange(10000, 11500, 1 / 8)
    climate = {"age": age, "temperature": -35 + 15 * np.cos(2 * np.pi * age), "accumulation": 0.2}
    found = study_of(tmp_path, {"climate": climate}).evaluate({}, None)
    np.testing.assert_allclose(found["temperature"], -35, atol=0.2)


def test_a_sweep_runs_to_its_report(tmp_path):
    offsets = {"temperature_offset": {"choice": [-2, 0, 2]}}
    job = write_job(tmp_path, {"climate": STEP}, offsets, sweep={"design": "grid"})
    assert not firnfleet.run(job, tmp_path / "run", backend="serial")["failed"]
    depth = firnfleet.open_result(tmp_path / "run")["members"]["lock_in_depth"].sel(age=1500)
    assert (np.diff(depth) < -3).all()
    assert (tmp_path / "run/figures/firn.png").exists()


@pytest.mark.parametrize(
    ("parameters", "sections", "message"),
    [
        ({"step": 200}, {}, "cannot resolve"),
        ({"step": 0.01}, {}, "too short"),
        ({"prior_temperature": -40}, {}, "is for an inversion"),
        ({"age_range": [5000, 6000]}, {}, "no ages to run"),
        ({}, {"chains": {"draws": 10}}, "nothing to fit"),
    ],
)
def test_a_faulty_forward_job_is_refused(tmp_path, parameters, sections, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path, {"climate": STEP}, parameters, **sections)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"thickness": 1500}, "whole thickness"),
        ({"depth_range": [0, 100]}, "has 0 samples"),
        ({"today_temperature": -31}, "too long ago"),
        ({"temperature_offset": 1}, "is for a forward run"),
        ({"pressure": {"uniform": [0.6, 0.8]}}, "chains can fit only"),
    ],
)
def test_a_faulty_inversion_is_refused(tmp_path, parameters, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path, core()[0], parameters, chains={"draws": 10})


def test_a_job_runs_one_way(tmp_path):
    with pytest.raises(InputError, match="either"):
        study_of(tmp_path, core()[0] | {"climate": STEP})


def test_denoising_finds_the_minimum():
    values = np.random.default_rng(0).normal(np.repeat([0, 4], 50))
    smooth = total_variation(values, 3, 0.05)
    pull = np.pad(3 * np.diff(smooth) / np.hypot(np.diff(smooth), 0.05), 1)
    np.testing.assert_allclose(smooth - values, np.diff(pull), atol=1e-3)


def test_the_posteriors_gradient_agrees_with_differences(tmp_path):
    parameters = {
        "conductivity": {"uniform": [0.5, 2]},
        "today_temperature": -33,
        "today_accumulation": 0.2,
    }
    tables = holocene(np.random.default_rng(0), events=1).tables
    inversion = study_of(tmp_path, tables, parameters, chains={"draws": 10}).central
    point = 0.5 * np.random.default_rng(0).normal(size=inversion.size)
    differences = [
        (inversion.log_density(point + each) - inversion.log_density(point - each)) / 2e-6
        for each in 1e-6 * np.eye(inversion.size)
    ]
    np.testing.assert_allclose(inversion.gradient(point)[1], differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("site", [{}, {"cold": -33, "snow": 0.2}])
def test_the_mode_finds_a_warming_with_no_prior_temperature(tmp_path, site):
    tables, age, temperature, _, (onset,) = core(**site)
    windows = {"earlier": [onset + 100, onset + 300], "later": [onset - 150, onset - 50]}
    job = write_job(tmp_path, tables, change=windows)
    summary = firnfleet.run(job, tmp_path / "run", backend="serial", report=False)
    found = firnfleet.open_result(tmp_path / "run")["summary"]["temperature_change"]
    mean, sd = found.sel(statistic=["mean", "sd"]).to_numpy()
    assert mean == pytest.approx(jump(age, temperature, onset), abs=3 * sd)
    assert sd < 2
    assert not summary["warnings"]


def test_data_that_cannot_show_a_warming_are_warned_of(tmp_path):
    tables = greenland(np.random.default_rng(0))[0]

    def warnings(name, rows):
        fewer = {role: values[rows] for role, values in tables[name].items()}
        return " ".join(study_of(tmp_path, tables | {name: fewer}).warnings)

    assert not warnings("nitrogen", slice(None))
    assert "No sample holds the air" in warnings("nitrogen", np.r_[:30, -20:0])
    tables["isotopes"]["d18O"] = np.random.default_rng(0).normal(-42, 0.7, 476)
    assert "nowhere abruptly" in warnings("isotopes", slice(None))


def test_a_misfit_is_placed(tmp_path):
    tables = greenland(np.random.default_rng(0)).tables
    tables["nitrogen"]["d15N"][20:30:2] += 0.12
    summary = firnfleet.run(write_job(tmp_path, tables), tmp_path / "run", report=False)
    assert any(
        "misses d15N by up to" in text and "in ice of" in text for text in summary["misfits"]
    )


def test_the_mode_at_ngrip_is_that_of_an_independent_program(shared):
    study = load_study(example(shared, "ngrip-transient"), PLAIN)
    problem, age = study.central, study.ages["age"] + 50
    found = study.record(problem, problem.search(*study.searches(problem)[0]).mode, None)
    jumps = [jump(age, found["temperature"], onset) for onset in ONSETS.values()]
    assert jumps == pytest.approx([9.0, 9.2, 3.5, 15.2, 9.4, 10.0, 7.1, 9.6, 9.8], abs=1)
    assert rms(found["d15N"] - study.core.samples.d15N) < 0.019
    assert found["temperature"][(age >= 19000) & (age <= 23000)].mean() == pytest.approx(
        -47.4, abs=1
    )
