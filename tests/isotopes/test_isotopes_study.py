"""Members of the `isotopes` study, on synthetic cores, and the jobs that it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.statistics.binning import interpolated_bin_means
from firnfleet.physics.isotopes.model import Model
from tests.isotopes.helpers import antarctic, build, forward, record, single, sweep_here

AGES = np.arange(0, 21_000, 1000.0)
SOURCES, SITES = 14 - AGES / 5000 + np.sin(AGES), -44 - AGES / 3000
SWEEP = {"design": "random", "members": 2}


@pytest.fixture(scope="module")
def core():
    return record(AGES, SOURCES, SITES)


def test_temperatures_follow_the_rows_of_the_file(tmp_path, core):
    columns = {name: values[::-1].copy() for name, values in core.items()}
    columns["dD"][3] = np.nan
    columns["dD"][5] += 60
    study = antarctic(tmp_path, {"record": columns})
    found, expected = single(study), SITES[::-1].copy()
    expected[[3, 5]] = np.nan
    assert_allclose(found["condensation_temperature"], expected, atol=0.005)
    assert_allclose(found["surface_temperature"], (expected + 8.2) / 0.69, atol=0.01)
    assert found["out_of_reach"] == 1


def test_the_excess_may_stand_in_for_deuterium(tmp_path, core):
    columns = {"d18O": core["d18O"], "d_xs": core["dD"] - 8 * core["d18O"]}
    found = single(antarctic(tmp_path, {"record": columns}))
    assert_allclose(found["source_temperature"], SOURCES, atol=0.01)


def test_ice_older_than_the_sea_water_series_is_undefined_and_counted(tmp_path, core):
    ocean = {"age": [0, 18_500], "d18O": [0.0, 0.0]}
    study = antarctic(tmp_path, {"record": core, "seawater": ocean})
    found = single(study)
    assert np.isnan(found["source_temperature"]).tolist() == (AGES > 18_500).tolist()
    assert found["out_of_reach"] == 0
    assert "2 samples" in study.warnings[0]


def test_a_job_may_give_its_own_surface_relation(tmp_path, core):
    own = {"hemisphere": "north", "surface_slope": 0.8, "surface_intercept": -3}
    found = single(antarctic(tmp_path, {"record": core}, own))
    assert_allclose(0.8 * found["surface_temperature"] - 3, found["condensation_temperature"])


def test_a_slope_alone_leaves_todays_temperature_that_of_the_hemisphere(tmp_path):
    """Greenland's sites have T = 1.45 δ18O + 19.7 °C today."""
    core = {"age": [0, 20_000], "d18O": [-35.0, -42], "d_xs": [10.0, 10]}
    found = single(
        antarctic(tmp_path, {"record": core}, {"hemisphere": "north", "surface_slope": 0.42})
    )
    assert found["surface_temperature"][0] == pytest.approx(1.45 * -35 + 19.7, abs=0.5)
    assert_allclose(
        0.42 * np.diff(found["surface_temperature"]), np.diff(found["condensation_temperature"])
    )


def test_a_key_without_effect_is_warned_of(tmp_path, core):
    study = antarctic(tmp_path, {"record": core}, parameters={"distal_fraction": 0.2})
    assert study.warnings == ['parameters.distal_fraction has no effect without closure = "mixed".']


def source_error_from_deuterium(error):
    steps = forward([12, 12.1, 12], [-45, -45, -44.9])
    slopes = np.array([(values[1:] - values[0]) / 0.1 for values in (steps.d18O, steps.dD)])
    return abs(np.linalg.solve(slopes, [0, error])[0])


def test_measurement_error_spreads_as_the_slopes_say(tmp_path):
    constant = {name: np.repeat(values, 2000) for name, values in record([0], 12, -45).items()}
    del constant["age"]
    study = antarctic(tmp_path, {"record": constant}, parameters={"dD_sd": 0.5}, sweep=SWEEP)
    expected = source_error_from_deuterium(0.5)
    assert_allclose(single(study)["source_temperature"].std(), expected, rtol=0.06)
    assert study.uses_rng


def test_a_single_run_has_measurement_error_in_its_budget_and_not_in_its_values(tmp_path):
    study = antarctic(
        tmp_path,
        {"record": record(np.arange(40), [12] * 40, -45)},
        {"dD_sd": 0.5},
        change={"earlier": [20, 39], "later": [0, 19]},
    )
    assert_allclose(single(study)["source_temperature"], 12, atol=0.01)
    found = sweep_here(study)[0].groups["uncertainty"]
    expected = source_error_from_deuterium(0.5)
    assert_allclose(found["source_temperature_absolute_terms"].values[-1].mean(), expected, 0.05)
    assert_allclose(found["source_temperature_change_terms"].values[-1], expected / 10**0.5, 0.2)


def test_cores_are_stacked_where_they_overlap(tmp_path):
    fine, coarse = np.arange(125, 9000, 250.0), np.arange(2500, 14_000, 1000.0)
    cores = {
        "record_a": record(fine, 12, -40 - fine / 2000),
        "record_b": record(coarse, 14, -50 - coarse / 1000),
    }
    study = antarctic(tmp_path, cores)
    found, ages = single(study), study.ages["stack_age"]
    assert_allclose(ages, np.arange(2500, 9000, 1000))
    assert_allclose(found["b_source_temperature"], 14, atol=0.01)
    assert_allclose(found["stack_source_temperature"], 13, atol=0.01)
    assert_allclose(found["stack_condensation_temperature"], -45 - 0.75e-3 * ages, atol=0.01)


def test_a_stack_interpolates_between_samples_but_not_over_undefined_ones():
    ages = np.array([4.5, 0.2, 0.8, 2.5, np.nan, 5.5, 7.5])
    values = np.array([9, 1, 3, 6.4, 100, np.nan, 1])
    expected = [2, 4.4, 6.4, 7.7, 9, np.nan, np.nan, 1]
    assert_allclose(interpolated_bin_means(ages, values, np.arange(9.0)), expected)


def test_fitted_linear_coefficients_are_the_local_slopes(tmp_path, core):
    parameters = {"linear_windows": [[0, 0], [0, 4000], [16_000, 20_000]]}
    found = single(antarctic(tmp_path, {"record": core}, parameters=parameters))
    steps = forward([14, 14, 14.1, 13.9], [-43.931, -44.069, -44, -44])
    slopes = [(values[::2] - values[1::2]) / 0.2 for values in (steps.d18O, steps.d_xs)]
    assert_allclose(found["linear_coefficients"][0], np.ravel(slopes), atol=0.01)
    difference = found["linear_source_difference"]
    assert np.abs(difference[1, :5]).max() < 0.05 < np.abs(difference[1, -5:]).min()


def test_given_linear_coefficients_solve_the_two_equations(tmp_path, core):
    parameters = {"linear_coefficients": [0.9, -0.4, -0.5, 1.3]}
    found = single(antarctic(tmp_path, {"record": core}, parameters=parameters))
    site, source = (
        np.diff(found[f"linear_{side}_temperature"][0]) for side in ("surface", "source")
    )
    assert_allclose(0.9 * site - 0.4 * source, np.diff(core["d18O"]))
    assert_allclose(-0.5 * site + 1.3 * source, np.diff(core["dD"] - 8 * core["d18O"]))
    assert_allclose(found["linear_surface_difference"].mean(), 0, atol=1e-10)


def test_cold_sources_are_blended_in(tmp_path):
    study = antarctic(
        tmp_path,
        {"record": record([0, 1], [-8, 20], -30)},
        parameters={"cold_sources": {"choice": ["ignore", "fixed"]}, "cold_source_weight": 0.25},
        sweep={"design": "grid"},
    )
    warm = single(study, cold_sources="ignore")["source_temperature"]
    blended = single(study, cold_sources="fixed")
    assert_allclose(blended["source_temperature"], [0.75 * warm[0] - 2, 20], atol=0.01)
    assert_allclose(blended["cold_source_share"], [0.25, 0])


@pytest.mark.parametrize("column", ["o17_excess", "d17O"])
def test_humidity_from_oxygen_17(tmp_path, column):
    snow = forward([6, 7], -30, Model(relative_humidity=0.85))
    columns = {name: getattr(snow, name) for name in ("d18O", "dD", column)}
    parameters = {"reconstruct_humidity": True}
    study = antarctic(tmp_path, {"record": columns}, parameters=parameters)
    assert_allclose(single(study)["source_humidity"], 85, atol=0.1)
    assert "experimental" in study.warnings[0]


def test_ice_from_higher_upstream_is_corrected_to_the_site(tmp_path, core):
    upstream = {"age": [0, 20_000], "source_height": [0, 200]}
    study = antarctic(tmp_path, {"record": core, "upstream": upstream})
    found = single(study, lapse_rate=10, d18O_lapse_rate=8)
    assert_allclose(
        found["site_temperature"] - found["surface_temperature"], AGES / 10_000, atol=1e-9
    )
    assert_allclose(found["site_d18O"] - core["d18O"], 0.8 * AGES / 10_000, atol=1e-9)
    assert set(found) == set(study.variables)


SNOW = {"d18O": [-50.0, -51], "dD": [-390.0, -399]}
GREENLAND = {"d18O": [-35.0, -47], "dD": [-270.0, -366]}
DATED = {"age": [0, 1000], **SNOW}
OCEAN = {"age": [0, 1000], "d18O": [0.0, 0.1]}
HEIGHTS = {"age": [0, 1000], "source_height": [0, 10]}
TABLE = {"T0": [0, 8, 16, 24], "sst_era_sh": [1, 9, 17, 25], "rh_era_sh": [85, 83, 80, 78]}


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        ({}, {}, r"needs \[data.record\]"),
        ({"record": {"d18O": [-50.0, -51], "depth": [1, 2]}}, {}, "neither δD nor"),
        ({"record": {"d18O": [-50.0, np.nan], "dD": [np.nan, -399]}}, {}, "no row has both"),
        ({"record": GREENLAND}, {}, "either hemisphere"),
        ({"record_a": SNOW, "record_b": GREENLAND}, {}, "record_b could be from either"),
        ({"record": GREENLAND}, {"hemisphere": "north"}, "needs parameters.surface_slope"),
        ({"record": SNOW | {"age": [0, 7500]}}, {}, r"7500 yr BP.*Add \[data.seawater"),
        ({"record": DATED, "seawater": OCEAN}, {"seawater_corrected": True}, "twice"),
        ({"record_stack": SNOW}, {}, "data.record_stack"),
        ({"record": SNOW, "seawater": OCEAN}, {}, "has no ages"),
        ({"record": DATED, "seawater": OCEAN | {"age": [5000, 9000]}}, {}, "from the present"),
        ({"record": DATED, "seawater": OCEAN | {"age": [0, 0]}}, {}, "line 3: age 0 stands twice"),
        ({"record": SNOW, "climatology": TABLE}, {}, "sst_ncep_sh and rh_ncep_sh"),
        ({"record": SNOW, "upstream": HEIGHTS}, {}, "matched to the samples by age"),
        ({"record_a": DATED, "record_b": DATED, "upstream": HEIGHTS}, {}, "to one core"),
        ({"record_a": DATED, "record_b": DATED}, {"stack_step": 1e-4}, "stack_step"),
        ({"record": SNOW}, {"linear_windows": [[0, 10]]}, "needs ages"),
        ({"record": DATED}, {"linear_windows": [[5000, 9000]]}, "no sample between 5000"),
        ({"record": SNOW}, {"linear_coefficients": [1, 2, 2, 4]}, "cannot tell"),
        ({"record": SNOW}, {"reconstruct_humidity": True}, "needs the 17O excess"),
        ({"record": SNOW}, {"reconstruct_humidity": True, "relative_humidity": 80}, "not go with"),
        ({"record": SNOW}, {"relative_humidity": 0.8}, "relative_humidity"),
    ],
)
def test_a_wrong_job_is_refused(tmp_path, data, parameters, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, "isotopes", data, parameters=parameters)


def test_a_cold_young_record_needs_neither_hemisphere_nor_ocean(tmp_path):
    (note,) = build(tmp_path, "isotopes", {"record": SNOW | {"age": [0, 7000]}}).notes
    assert "No sea-water correction" in note
