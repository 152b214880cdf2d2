"""Modes and warnings on four real cores and the sample.

Expected values are those of an independent prototype of the model, whose settings are
`PROTOTYPE`. Modes are held to 0.2 K, standard deviations and the warnings' statistics to 15 %, and
shares to 8 points.
"""

import re

import numpy as np
import pytest

from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.firn.abrupt import layer_jumps
from firnfleet.jobs.studies.firn.prior import thinning_spread
from tests.firn.cores import postprocess, prior_findings, south_pole_files
from tests.firn.real_cores import (
    EXACT_LAW,
    Mode,
    borehole_temperature,
    case,
    cover,
    nitrogen_temperature,
    warming_weights,
    window,
)

PROTOTYPE = {
    "delta_age_law_error": 0.1,
    "law_error_coupling": 0,
    "diffusion_length_smoothing": 0,
    "abrupt_threshold": 10,
    "temperature_glacial_spread": 0,
    "accumulation_glacial_spread": 0,
}
MODELS = {"exact": EXACT_LAW, "prototype": PROTOTYPE, "defaults": {}}


@pytest.fixture
def study(shared, tmp_path):
    return lambda name, model="prototype", **keys: case(
        name, shared, tmp_path, **MODELS[model] | keys
    )


def assert_near(found, mode, sd):
    assert found[0] == pytest.approx(mode, abs=0.2)
    assert found[1] == pytest.approx(sd, rel=0.15)


def warming(study):
    return Mode(study).of(warming_weights(study))


@pytest.mark.parametrize(
    ("name", "exact", "prototype"),
    [
        ("South Pole", (6.70, 0.25), (6.80, 1.12)),
        ("sample", (6.88, 0.13), (6.54, 1.03)),
        ("WAIS a", (15.7, 1.9), (11.6, 3.7)),
        ("WAIS b", (9.7, 0.8), (7.6, 1.9)),
        ("Dome C", (4.3, 2.2), (3.4, 3.6)),
    ],
)
def test_warming(study, name, exact, prototype):
    assert_near(warming(study(name, "exact")), *exact)
    assert_near(warming(study(name)), *prototype)


@pytest.mark.parametrize(
    ("name", "model", "deep", "share"),
    [
        ("WAIS a", "exact", (-46.2, 1.7), 17),
        ("WAIS b", "exact", (-47.0, 1.9), 28),
        ("WAIS a", "prototype", (-37.3, 3.9), 100),
        ("WAIS b", "prototype", (-36.3, 3.4), 87),
    ],
)
def test_wais_divide_against_its_borehole(shared, study, name, model, deep, share):
    core = study(name, model)
    mode, age = Mode(core), core.core.age
    assert_near(mode.of(window(age, 55000, 65000)), *deep)
    band = mode.temperature + 1.645 * np.outer([-1, 1], mode.sd())
    assert cover(borehole_temperature(shared, age), *band) == pytest.approx(share, abs=8)


def test_the_prototype_with_glacial_steps(study):
    steps = {"temperature_glacial_spread": 10, "accumulation_glacial_spread": 0.7}
    assert_near(warming(study("South Pole", **steps)), 7.1, 1.1)
    wais = study("WAIS b", **steps)
    assert_near(warming(wais), 8.2, 1.9)
    assert_near(Mode(wais).of(window(wais.core.age, 55000, 65000)), -36.6, 3.9)


@pytest.mark.parametrize("name", ["WAIS a", "WAIS b"])
def test_the_defaults_hold_wais_divides_borehole_temperatures(shared, study, name):
    core = study(name, "defaults")
    mode, age = Mode(core), core.core.age
    assert mode.of(window(age, 55000, 65000))[0] == pytest.approx(-36.5, abs=1.5)
    band = mode.temperature + 1.645 * np.outer([-1, 1], mode.sd())
    assert cover(borehole_temperature(shared, age), *band) >= 85


def test_the_defaults_hold_ngrips_temperatures_through_its_abrupt_changes(shared, study):
    core = study("NGRIP c", "defaults")
    mode = Mode(core)
    band = mode.temperature + 1.645 * np.outer([-1, 1], mode.sd())
    assert cover(nitrogen_temperature(shared, core.core.age), *band) >= 85


def test_abrupt_changes_do_not_shrink_ngrips_deglaciation(shared, study):
    core = study("NGRIP b", "defaults")
    weights = window(core.core.age, 10000, 11000) - window(core.core.age, 19000, 23000)
    reference = weights @ np.nan_to_num(nitrogen_temperature(shared, core.core.age))
    assert Mode(core).of(weights)[0] == pytest.approx(reference, abs=2)


def test_the_law_and_the_thickness_matter_little(study):
    for law, expected in [("ligtenberg", 6.06), ("goujon", 6.67)]:
        assert warming(study("South Pole", law=law))[0] == pytest.approx(expected, abs=0.2)
    cores = [study("WAIS b", thickness=each) for each in (3440, 3380, 3540)]
    weights = [warming_weights(cores[0]), window(cores[0].core.age, 55000, 65000)]
    modes = np.array([weights @ Mode(core).temperature for core in cores])
    assert np.abs(modes - modes[0]).max() < 0.3


def test_the_time_scale_of_the_laws_error_sets_the_south_poles_interval(study):
    for timescale, sd in [(20000, 1.3), (40000, 0.9)]:
        assert_near(warming(study("South Pole", law_error_timescale=timescale)), 6.8, sd)


def test_isotopes_as_a_regressor(study):
    dome_c = study("Dome C, isotopes")
    assert_near(warming(dome_c), 5.2, 2.6)
    for core, expected in [
        (dome_c, (0.90, 0.32)),
        (study("sample", regressor="d18O"), (1.15, 0.25)),
    ]:
        mode = Mode(core)
        slope = core.settings.slope_spread * np.eye(mode.laplace.mode.size)[-2]
        found = mode.unknowns.coefficients(mode.laplace.mode)["slope"]
        assert (found, mode.laplace.sd_of(slope)) == pytest.approx(expected, abs=0.02)


CONFLICT, TALL, WIDE, ABRUPT = SIGNS = (
    "In conflict with the prior: thinning at",
    "The firn is implausible at",
    "Mostly prior: temperature at",
    "Abrupt change at",
)


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("South Pole", "defaults", []),
        ("sample", "defaults", []),
        ("WAIS a", "defaults", [WIDE]),
        ("WAIS b", "defaults", [WIDE]),
        ("Dome C", "defaults", [WIDE]),
        ("NGRIP a", "defaults", [WIDE, ABRUPT]),
        ("NGRIP b", "defaults", [WIDE, ABRUPT]),
        ("NGRIP c", "defaults", [WIDE, ABRUPT]),
        ("South Pole", "exact", []),
        ("WAIS a", "exact", [CONFLICT, TALL]),
        ("WAIS b", "exact", [CONFLICT, TALL]),
        ("Dome C", "exact", []),
        ("NGRIP b", "exact", [ABRUPT]),
    ],
)
def test_each_warning_fires_where_it_should(study, name, model, expected):
    core = study(name, model)
    core.job = core.job.model_copy(update={"chains": None})
    derived = postprocess(core)
    priors = prior_findings(core, derived)
    said = " ".join([*derived.misfits, *priors.conflicts, *priors.warnings])
    assert [sign for sign in SIGNS if re.search(sign + r" (parts of )?\d", said)] == expected


@pytest.mark.parametrize(
    ("name", "model", "distance", "height"),
    [
        ("WAIS a", "exact", 10.9, 342),
        ("WAIS b", "exact", 10.3, 323),
        ("WAIS b", "prototype", 1.6, None),
    ],
)
def test_how_far_wais_divide_strains_the_model(study, name, model, distance, height):
    core = study(name, model)
    found, flow = core.member(core.settings, None), core.background.thinning
    scores = np.log(found["thinning"] / flow) / thinning_spread(flow, core.settings)
    assert np.abs(scores).max() == pytest.approx(distance, rel=0.15)
    tallest = found["column_height"].max()
    assert tallest == pytest.approx(height, rel=0.15) if height else tallest < 136


@pytest.mark.parametrize(
    ("name", "share", "jump"),
    [
        ("South Pole", 0, 0.15),
        ("sample", 0, 0.06),
        ("WAIS a", 93, 0.21),
        ("WAIS b", 62, 0.21),
        ("Dome C", 95, 0.15),
        ("NGRIP a", 100, 0.67),
        ("NGRIP b", 100, 0.67),
        ("NGRIP c", 4, 0.67),
    ],
)
def test_share_of_ages_that_are_mostly_prior_and_largest_jump(study, name, share, jump):
    core = study(name)
    assert 100 * np.mean(Mode(core).sd() > 3) == pytest.approx(share, abs=8)
    assert layer_jumps(core.core)[1].max() == pytest.approx(jump, rel=0.15)


def test_the_south_poles_full_timescale_shows_no_abrupt_change(shared, tmp_path):
    core = load_study(south_pole_files(shared, tmp_path)).core
    assert layer_jumps(core)[1].max() == pytest.approx(0.28, rel=0.15)


def test_interstadials_3_to_6_are_flagged(study):
    """Their onsets, in yr b2k, are those of Rasmussen et al. (2014)."""
    age, jumps = layer_jumps(study("NGRIP b").core)
    for onset in (27780, 28900, 32500, 33740):
        assert jumps[np.abs(age + 50 - onset) < 100].max() > 0.4
