"""From separate files to one grid, and what is refused on the way."""

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.firn.core import Series, binned
from firnfleet.jobs.studies.firn.sample import true_core
from firnfleet.physics.firn.densification import herron_langway, herron_langway_density
from firnfleet.physics.firn.gas import nitrogen_enrichment
from tests.firn.cores import FITTED, observations, study_of
from tests.firn.real_cores import EXACT_LAW

FINE = true_core(np.arange(0, 20001, 10.0))
WINDOWS = true_core(np.arange(130, 19800, 250.0))
AGES = np.arange(2000, 5000, 250.0)


def separate_tables():
    """Return the synthetic core as it would be measured: Δage where the air is found."""
    ice_age = FINE["age"] + FINE["delta_age"] / 2
    depth = np.interp(ice_age, FINE["age"], FINE["depth"])
    below = (depth > 120) & (ice_age < 20000)
    column = herron_langway(FINE["temperature"], FINE["accumulation"], 350)
    d15N = nitrogen_enrichment(column.lock_in_depth - 3, FINE["temperature"], 0)
    return {
        "timescale": {"depth": FINE["depth"], "age": FINE["age"]},
        "delta_age": {
            "depth": depth[below],
            "delta_age": FINE["delta_age"][below],
            "delta_age_2sd": np.full(below.sum(), 20.0),
        },
        "diffusion_length": {
            "depth": WINDOWS["depth"],
            "diffusion_length": WINDOWS["diffusion_length"],
            "diffusion_length_upper": WINDOWS["diffusion_length"] + 0.0015,
            "diffusion_length_lower": WINDOWS["diffusion_length"] - 0.0005,
        },
        "nitrogen": {"depth": depth[below][::70], "d15N": d15N[below][::70]},
    }


def test_separate_files_meet_on_the_diffusion_lengths_ages(tmp_path):
    core = study_of(tmp_path, separate_tables()).core
    np.testing.assert_allclose(core.age, WINDOWS["age"][4:], atol=1)
    truth = true_core(core.age)
    for name in FITTED:
        value = core.series[name].value[:-6]
        np.testing.assert_allclose(value, truth[name][:-6], rtol=0.01)
    assert np.isnan(core.series["delta_age"].value[-1])
    assert core.series["delta_age"].sd[0] == 10
    assert core.series["diffusion_length"].sd[0] == pytest.approx(0.001)


def test_files_may_run_upwards(tmp_path):
    tables = separate_tables()
    upwards = {name: {k: v[::-1] for k, v in each.items()} for name, each in tables.items()}
    first, second = (study_of(tmp_path, each).core for each in (tables, upwards))
    np.testing.assert_equal(dict(first.series), dict(second.series))


def test_measured_density_sets_the_ice_in_a_layer(tmp_path):
    tables = separate_tables()
    density = 0.95 * herron_langway_density(FINE["depth"], -50, 0.085, 350)
    tables["timescale"]["density"] = np.where(FINE["depth"] < 300, density, np.nan)
    core = study_of(tmp_path, tables).core
    ratio = core.series["layer_thickness"].value / true_core(core.age)["layer_thickness"]
    np.testing.assert_allclose(ratio[core.depth < 280], 0.95, atol=0.002)
    np.testing.assert_allclose(ratio[core.depth > 320], 1, atol=0.003)


def test_a_longer_step_averages_and_errors_follow_the_ages(tmp_path):
    errors = [[10000, 0.01], [12000, 0.05]]
    parameters = {"step": 750, "age_range": [3000, 15000], "layer_thickness_error": errors}
    core = study_of(tmp_path, separate_tables(), parameters).core
    assert set(np.diff(core.age).round(6)) == {750}
    assert 3000 <= core.age[0] < 3750
    np.testing.assert_allclose(core.series["diffusion_length"].sd, 0.001 / np.sqrt(3))
    value, sd = core.series["layer_thickness"]
    assert (sd / value)[[0, -1]] == pytest.approx([0.01, 0.05])


def test_diffusion_lengths_within_the_firn_are_left_out(tmp_path):
    tables = separate_tables()
    tables["diffusion_length"]["diffusion_length"] = np.where(WINDOWS["depth"] < 115, 0.01, 0.05)
    core = study_of(tmp_path, tables, {"step": 1000}).core
    assert core.age[0] - 500 < WINDOWS["age"][3]
    assert core.series["diffusion_length"].value[0] == pytest.approx(0.05)


def test_binning_leaves_gaps():
    ages, value = np.array([1, 2, 25, 26, np.nan, 99]), np.array([1, 3, 5, np.nan, 7, 9])
    found = binned(ages, Series(value, 0 * value + 2), np.arange(0, 31, 10.0), independent=True)
    np.testing.assert_allclose(found, [[2, np.nan, 5], [2**0.5, np.nan, 2]])


def test_nitrogen_and_layers_give_back_thinning_and_accumulation(tmp_path):
    study = study_of(tmp_path, separate_tables())
    found = study.member(study.settings, None)
    ties = true_core(study.core.ties.age)
    column = herron_langway(ties["temperature"], ties["accumulation"], 350)
    np.testing.assert_allclose(found["gas_column_height"], column.lock_in_depth - 3, rtol=0.003)
    steady = ties["age"] < 12000  # as Eq. 10 takes the climate to be
    np.testing.assert_allclose(found["gas_thinning"][steady], ties["thinning"][steady], rtol=0.015)
    layers = true_core(study.ages["layer_age"])
    np.testing.assert_allclose(found["layer_accumulation"], layers["accumulation"], rtol=0.02)
    assert set(found) == set(study.variables)


def test_what_comes_straight_from_the_data_has_their_errors(tmp_path):
    study, rng = study_of(tmp_path, separate_tables()), np.random.default_rng(0)
    draws = [study.record(study.central, study.modes.best.mode, rng) for _ in range(50)]
    ties = study.core.ties
    relative = {"layer_accumulation": 0.03, "gas_column_height": np.mean(0.005 / ties.d15N)}
    for name, error in relative.items():
        spread = np.std([np.log(each[name]) for each in draws], axis=0, ddof=1)
        assert spread.mean() == pytest.approx(error, rel=0.1)


def test_nitrogen_constrains_only_when_asked(tmp_path):
    tables = separate_tables()
    tables["nitrogen"]["d15N"] -= 0.03

    def temperature_and_excess(parameters):
        study = study_of(tmp_path, tables, EXACT_LAW | parameters)
        found = study.member(study.settings, None)
        excess = found["d15N"] - study.core.series["d15N"].value
        return found["temperature"].mean(), np.nanmean(excess)

    free, excess = temperature_and_excess({})
    assert free == pytest.approx(WINDOWS["temperature"][4:].mean(), abs=0.05)
    assert excess == pytest.approx(0.03, abs=0.002)
    held, remainder = temperature_and_excess({"fit": [*FITTED, "d15N"]})
    assert held > free  # a shorter column is a warmer one
    assert 0 < remainder < 0.7 * excess


def test_an_absent_series_is_one_that_is_left_out(tmp_path):
    columns = observations(AGES)
    prior = {"prior_temperature": -50}
    left_out = study_of(tmp_path, {"observations": columns}, prior | {"fit": list(FITTED[::2])})
    columns["diffusion_length"][:] = np.nan
    absent = study_of(tmp_path, {"observations": columns}, prior)
    first, second = (each.member(each.settings, None)["temperature"] for each in (left_out, absent))
    np.testing.assert_allclose(first, second, atol=0.02)
    assert any("fewer than three" in note for note in absent.notes)


def test_sea_water_is_taken_out_of_d18O(tmp_path):
    tables = {
        "observations": observations(AGES),
        "isotopes": {"age": FINE["age"], "d18O": np.full(FINE["age"].size, -50.0)},
        "seawater": {"age": [0, 10000], "d18O": [0.1, 1.1]},
    }
    d18O = study_of(tmp_path, tables).core.d18O
    assert d18O[0] == pytest.approx((-50 - 0.2) / 1.0002)


def changed(role, row, value):
    columns = observations(AGES)
    columns[role] = columns[role].copy()
    columns[role][row] = value
    return {"observations": columns}


def scaled(role, factor):
    columns = observations(AGES)
    return {"observations": columns | {k: factor * columns[k] for k in (role, f"{role}_sd")}}


def without(*roles):
    return {"observations": {k: v for k, v in observations(AGES).items() if k not in roles}}


GOOD = without()
SEPARATE = separate_tables()


@pytest.mark.parametrize(
    ("tables", "parameters", "message"),
    [
        ({}, {}, r"needs \[data.observations\]"),
        (changed("delta_age_sd", 3, 0), {}, "line 5: delta_age needs an error"),
        (changed("delta_age_sd", 3, np.nan), {}, "line 5: delta_age needs an error"),
        (changed("layer_thickness", 2, 0), {}, "line 4: layer_thickness must be above 0"),
        (changed("age", 1, 2000), {}, "line 3: age does not rise"),
        (changed("depth", 4, 100), {}, "line 6: depth does not rise"),
        (scaled("delta_age", 0.001), {}, "No firn between"),
        (scaled("layer_thickness", 10), {}, "layer_thickness is 10 times"),
        (without("delta_age_sd"), {}, "Name the column delta_age_sd"),
        (without("delta_age", "diffusion_length"), {}, "prior_temperature"),
        (without(*FITTED), {"prior_temperature": -50}, "hold none of"),
        (GOOD, {"thickness": 300}, "thickness is 300 m"),
        (GOOD, {"fit": ["d15N"]}, "fit names d15N"),
        (GOOD, {"step": 100}, "its own ages"),
        (GOOD, {"age_range": [0, 10]}, "Only 0 ages"),
        (GOOD, {"layer_thickness_error": 3}, "fraction between 0 and 1"),
        (GOOD, {"law": {"choice": ["goujon", "ligtenberg"]}}, "chains can fit only"),
        (GOOD, {"lapse_rate": {"normal": [10, 1]}}, r"without \[data.upstream\]"),
        (GOOD | {"delta_age": SEPARATE["delta_age"]}, {}, "so has another table"),
        (GOOD | {"nitrogen": SEPARATE["nitrogen"]}, {}, "name a column gas_age"),
        (GOOD | {"seawater": {"age": [0, 1], "d18O": [0, 0]}}, {}, "no δ18O to correct"),
        (GOOD | {"timescale": {"depth": [0, 250], "age": [0, 2500]}}, {}, "go beyond it"),
        (SEPARATE, {"step": 0.01}, "step gives"),
        (SEPARATE, {"layer_step": 0.01}, "layer_step gives"),
        (SEPARATE | {"timescale": {"depth": [0, 20], "age": [0, 100]}}, {}, "within the timescale"),
    ],
)
def test_bad_input_is_refused(tmp_path, tables, parameters, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path, tables, parameters, chains={"draws": 10})
