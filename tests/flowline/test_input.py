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
        ("climate", slice(None), 1, -55, r"far from warm_d18O"),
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
