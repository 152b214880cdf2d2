"""Awkward lines and layers get a clear error or a stated treatment."""

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError

DISTANCE, SURFACE, BED, SPEED = range(4)


@pytest.mark.parametrize(
    ("table", "rows", "column", "value", "message"),
    [
        ("line", 7, SPEED, 0, r"line.csv, line 9: the speed is zero"),
        ("line", slice(None), SPEED, -2, r"line 2: the speed is negative.*runs backwards.*61 rows"),
        ("line", slice(3, 5), SPEED, 1e-9, r"would need .* steps.*longest at 3 km"),
        ("line", 7, SPEED, np.nan, r"line 9: the speed is missing"),
        ("line", 7, DISTANCE, 3, r"line 9: the distance repeats or turns back"),
        ("line", 7, DISTANCE, 6, r"line 9: the distance repeats or turns back"),
        ("line", 7, BED, 3200, r"line 9: the ice is under 1 m thick"),
        ("isochrones", slice(None), 8, 3500, r"'layer 8 \(m\)' is at 3500 m, not between"),
        ("isochrones", slice(None), 2, -400, r"'layer 2 \(m\)' is at -400 m"),
        ("isochrones", slice(None), 4, 50, r"'layer 4 \(m\)' lies above the younger.*order"),
        ("core", 50, 1, 10, r"line 52: the age does not rise with depth"),
        ("climate", slice(200, None), 1, -55, r"far from warm_d18O"),
    ],
)
def test_a_faulty_table_is_refused(sample, table, rows, column, value, message):
    sample.edit(table, rows, column, value)
    with pytest.raises(InputError, match=message):
        sample.study()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("core_position", 70, r"70 km is off the line, which runs from 0 to 60"),
        ("core_position", [1, 2], r"has 2 values"),
        ("core_position", {"uniform": [40, 50]}, r"core_position cannot be fitted"),
        ("segments", 100, r"100 is too many"),
        ("isochrone_ages", [1000, 2000], r"2 ages, but data.isochrones has 8 columns"),
        ("isochrone_ages", [-5, 2, 3, 4, 5, 6, 7, 8], r"-5 yr b2k is not between"),
        ("isochrone_ages", [1, 2, 3, 4, 5, 6, 7, 2e5], r"data.climate ends at 100000 yr b2k"),
        ("kink_height", {"uniform": [3500, 4000]}, r"kink_height: the prior lies outside"),
        ("sliding", {"choice": [0, 1]}, r"normal or lognormal prior"),
        ("isochrone_age_sd", [10, 20], r"one error for each of the 8 layers, in yr"),
        ("misfit_weight", 0, r"misfit_weight"),
        ("line", "B", r"no line 'B'"),
    ],
)
def test_a_faulty_parameter_is_refused(sample, key, value, message):
    sample.parameters[key] = value
    with pytest.raises(InputError, match=message):
        sample.study()


@pytest.mark.parametrize(
    ("tables", "keys", "message"),
    [
        (["isochrones"], [], "nothing to fit"),
        (["core"], ["isochrone_ages"], "isochrones have no ages"),
        ([], ["core_position"], "say where the core is"),
        (["line"], [], r"needs \[data.line\]"),
    ],
)
def test_what_is_missing_is_named(sample, tables, keys, message):
    for table in tables:
        del sample.data[table]
    for key in keys:
        del sample.parameters[key]
    with pytest.raises(InputError, match=message):
        sample.study()


def test_stray_picks_are_left_out_and_crossings_kept_with_a_warning(sample):
    sample.edit("isochrones", 5, 8, 3400)
    sample.edit("isochrones", slice(10, 12), 2, 100)
    study = sample.study()
    too_deep, crossing = study.warnings
    assert "line 7" in too_deep and "left out (1 in all)" in too_deep
    assert "line 12" in crossing and "at 2 positions" in crossing
    assert np.isnan(study.observed["isochrone_depth"].values[7, 5])
    assert np.isfinite(np.append(*study.problem.gradient(study.unknowns.centre))).all()


def test_rows_may_run_either_way(sample):
    expected = sample.forward().member()
    for name in ("line", "isochrones", "climate", "core"):
        sample.write(name, sample.table(name)[::-1])
    np.testing.assert_equal(sample.member(), expected)


def test_a_line_measured_from_its_lower_end_is_pointed_out(sample):
    sample.edit("line", slice(None), DISTANCE, np.arange(60, -1, -1))
    assert "rises along the line" in sample.study().warnings[0]


@pytest.mark.parametrize("today", [-44.8, -33.6, -27.7])
def test_a_record_of_any_site_has_a_factor_of_one_today(sample, today):
    """In plug flow under today's climate, Nye's age is −(H/a) ln(1 − depth/H)."""
    sample.data.clear()
    sample.write("line", {"distance": [0, 90], "thickness": 3000, "speed": 1})
    d18o = today - np.array([0, 0, 6.8, 6.8])
    sample.write("climate", {"age (yr b2k)": [50, 11_000, 12_000, 90_000], "d18O": d18o})
    sample.keys["parameters"] = {"core_position": 80, "depth_step": 1000, "age_scale": "yr b2k"}
    sample.keys["parameters"] |= {"accumulation": 0.13, "melt": 0, "kink_height": 0, "sliding": 1}
    del sample.keys["chains"]
    outputs = sample.member()
    assert outputs["age"][1] == pytest.approx(-3000 / 0.13 * np.log(2 / 3), rel=1e-3)
    glacial = np.exp(-6.8 * (0.10 + 0.14) / 2)
    assert outputs["source_accumulation"] == pytest.approx([0.13, 0.13, 0.13 * glacial])


def test_a_record_that_starts_long_ago_needs_todays_d18o(sample):
    sample.write("climate", sample.table("climate")[100:])
    with pytest.raises(InputError, match=r"starts 10000 years before.*parameters.warm_d18O"):
        sample.study()
    sample.parameters["warm_d18O"] = -35.2
    sample.study()
