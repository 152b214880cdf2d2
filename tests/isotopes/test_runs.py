"""Whole runs: the real jobs, the samples of `firnfleet new`, and what the studies derive."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import firnfleet
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.tuning.sample import TRUE_SLOPE
from tests.isotopes.helpers import figure_names, record, run, single, sweep_here, write_job


def mean(summary, name):
    return summary["quantities"][name]["mean"]


def test_dome_fuji(shared, tmp_path):
    summary, _ = run(example(shared, "dome-fuji"), tmp_path / "run")
    assert summary["failed"] == 0
    assert mean(summary, "surface_temperature_change") == pytest.approx(6.93, abs=0.05)


def test_epica_dome_c(shared):
    study = load_study(example(shared, "epica-dome-c"))
    assert with_changes(study, single)(study)["surface_temperature_change"] == pytest.approx(
        8.40, abs=0.05
    )


def test_antarctic_snow(shared, tmp_path):
    summary, result = run(example(shared, "antarctic-snow"), tmp_path / "run")
    assert result["members"].sizes["sample"] == 1279
    assert mean(summary, "fitted_surface_slope") == pytest.approx(0.689, abs=0.003)
    assert mean(summary, "fitted_surface_intercept") == pytest.approx(-8.16, abs=0.1)
    assert "5 of 794 samples are outside the model's range of δ18O and d_ln" in " ".join(
        summary["warnings"]
    )
    assert "calibration" in figure_names("isotopes", result)
    low, high = result["summary"]["surface_temperature"].sel(statistic=["q5", "q95"]).values
    measured = result["observed_data"]["temperature"].values
    held = ((low < measured) & (measured < high))[np.isfinite(low + measured)]
    assert 0.85 < held.mean() < 0.95


@pytest.fixture(scope="module")
def cores(tmp_path_factory):
    folder, ages = tmp_path_factory.mktemp("cores"), np.arange(0, 21_000, 1000.0)
    data = {
        "record": record(ages, 14 - ages / 5000, -44 - ages / 3000),
        "record_coast": record(ages[:4], [0.5, 10, 11, 12], -10),
        "record_lost": {"age": [0, 3000], "d18O": [-50.0, -51], "dD": [-350.0, -358]},
    }
    data["record_coast"]["dD"][1] += 50
    parameters = {"hemisphere": "south", "seawater_corrected": True, "linear_windows": [[0, 3000]]}
    job = write_job(folder, "isotopes", data, parameters=parameters)
    return run(job, folder / "run")


def test_samples_in_the_fold_and_out_of_range_are_flagged(cores):
    summary, result = cores
    assert_allclose(result["members"]["coast_ambiguous"][0], [1, np.nan, 0, 0])
    assert not summary["fits"]
    assert [warning.split(".")[1] for warning in summary["warnings"]] == [
        "record_coast: the model cannot give 25% of the record",
        "record_lost: the model cannot give 100% of the record",
        "record_coast: 1 of 4 samples are outside the model's range of δ18O and d_ln",
        "record_coast: 1 of 4 samples have more than one solution",
        "record_lost: 2 of 2 samples are outside the model's range of δ18O and d_ln",
    ]
    drawn = figure_names("isotopes", result)
    assert {"linear", "coast-budget"} <= set(drawn)
    assert "lost-budget" not in drawn


def test_a_record_wholly_out_of_range_leaves_the_others_alone(cores):
    members = cores[1]["members"]
    for name in ("lost_surface_temperature", "lost_linear_source_difference"):
        assert members[name].isnull().all()
    assert members["linear_source_difference"].notnull().all()


def test_every_series_has_its_whole_error_in_the_summary(cores):
    summary, budget = cores[1]["summary"], cores[1]["uncertainty"]
    for name in ("source_temperature", "surface_temperature", "coast_condensation_temperature"):
        low, high = summary[name].sel(statistic=["q5", "q95"]).values
        assert_allclose(high - low, 3.29 * budget[f"{name}_absolute"], rtol=1e-3)
    for name in ("linear_surface_temperature", "linear_source_difference"):
        assert (summary[name].sel(statistic="sd") > 0).all()
    # Both methods share the error of the surface relation, which is 3 K in the oldest ice.
    assert summary["linear_surface_difference"].sel(statistic="sd").max() < 0.3


def sample(name, folder):
    firnfleet.new(name, folder / "job")
    return load_study(folder / "job" / "job.toml")


def test_distillation_counts_members_without_precipitation(tmp_path):
    derived, result = sweep_here(
        sample("distillation", tmp_path),
        source_temperature=[10, 10],
        condensation_temperature=[-30, 9],
        precipitation=["saturation"] * 2,
    )
    assert derived.warnings[0].startswith("In 1 of 2 members")
    assert figure_names("distillation", result) == ["precipitation"]


def test_a_member_that_would_have_to_warm_fails(tmp_path):
    with pytest.raises(ValueError, match="the air only cools"):
        single(sample("distillation", tmp_path), source_temperature=4, condensation_temperature=5)


def test_the_state_space_sample(tmp_path):
    _, result = sweep_here(sample("state-space", tmp_path))
    d18O = result["members"]["d18O"].sel(source=0, condensation=-70)
    assert_allclose(d18O, -82.062045, atol=1e-4)
    assert len(figure_names("state-space", result)) == 4


def test_the_mixing_sample_is_within_the_papers_bounds(tmp_path):
    study, rng = sample("mixing", tmp_path), np.random.default_rng(0)
    draws = {name: prior.quantile(rng.random(200)) for name, prior in study.priors.items()}
    derived, result = sweep_here(study, **draws)
    found = {name: quantity.values for name, quantity in derived.groups["mixing"].items()}
    assert abs(found["condensation_shift_mean"]) < 0.06
    assert found["condensation_shift_sd"] < 0.2
    assert found["source_shift_sd"] < 0.35
    assert figure_names("mixing", result) == ["mixing"]


def test_tuning_recovers_the_slope_by_a_sweep_and_by_chains(tmp_path):
    slopes = np.linspace(0.005, 0.006, 101)
    derived, result = sweep_here(sample("tuning", tmp_path), supersaturation_slope=slopes)
    found = derived.groups["tuning"]
    low, high = (found[f"{end}_supersaturation_slope"].values for end in ("lowest", "highest"))
    assert low < TRUE_SLOPE < high < low + 0.0006
    assert figure_names("tuning", result) == ["tuning"]

    job = write_job(
        tmp_path,
        "tuning",
        {"precipitation": {"file": tmp_path / "job" / "synthetic_snow.csv"}},
        parameters={"supersaturation_slope": {"uniform": [0.003, 0.007]}},
        chains={"count": 2, "warmup": 200, "draws": 300, "thin": 1},
    )
    _, result = run(job, tmp_path / "chains")
    slope = result["posterior"]["supersaturation_slope"]
    assert_allclose(slope.quantile([0.025, 0.975]), [low, high], atol=1e-4)
    assert figure_names("tuning", result) == ["tuning"]
