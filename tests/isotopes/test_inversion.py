"""Forward, then back."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from firnfleet.physics.isotopes import inversion
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES, Climatology
from firnfleet.physics.isotopes.distillation import distil
from firnfleet.physics.isotopes.humidity import invert_with_humidity
from firnfleet.physics.isotopes.inversion import cold_source_share, invert
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import state_space
from tests.isotopes.helpers import BASE, forward

MODELS = st.builds(
    Model,
    climatology=st.sampled_from(list(CLIMATOLOGIES.values())),
    closure=st.sampled_from(["local", "global", "mixed"]),
    humidity=st.sampled_from(["published", "physical"]),
    alpha_diff=st.floats(1.008, 1.010),
    supersaturation_slope=st.floats(0.005, 0.0055),
    precipitation=st.sampled_from(["constant_rh", "saturation", "fixed_rh80", "fixed_rh90"]),
)


@settings(deadline=None, derandomize=True, max_examples=120)
@given(MODELS, st.floats(0.5, 27.5), st.floats(-69, -6))
def test_the_inverse_returns_the_inputs_where_the_map_is_one_to_one(model, source, site):
    space, snow = state_space(model), forward(source, site, model)
    nearby = space.precipitation.d_ln[np.abs(space.precipitation.oxygen - snow.oxygen).argmin(0), :]
    rise = np.gradient(nearby.diagonal(), space.source)
    assume(rise[np.abs(space.source - source) < 1].min() > 0.1)  # ‰/K: away from a fold's crease
    found = invert(space, snow)
    assert found.count >= 1
    if found.count == 1:
        assert_allclose(found.source, source, atol=0.1)
        assert_allclose(found.condensation, site, atol=0.03)


def test_antarctic_ice_has_one_accurate_solution():
    sources, sites = np.random.default_rng(1).uniform([5, -60], [24, -25], (200, 2)).T
    found = invert(state_space(BASE), forward(sources, sites))
    assert (found.count == 1).all()
    assert_allclose(found.source, sources, atol=0.01)
    assert_allclose(found.condensation, sites, atol=0.003)


def test_a_sample_in_the_fold_has_two_solutions_that_both_give_it():
    snow = forward(0.5, -10)
    found = invert(state_space(BASE), snow)
    assert found.count == 2
    assert_allclose([found.cold_source, found.cold_condensation], [[0.5], [-10]], atol=0.05)
    assert found.source > 2
    twin = forward(found.source, found.condensation)
    assert_allclose([twin.d18O, twin.d_ln], [snow.d18O, snow.d_ln], atol=0.01)


def test_the_warm_fold_of_era_gives_the_main_sheet():
    model = Model(climatology=CLIMATOLOGIES["era", "south"])
    found = invert(state_space(model), forward(24, -30, model))
    assert found.count == 3
    assert found.source < 23


def test_nothing_is_extrapolated():
    too_warm = forward(28, -40)
    samples = Composition.from_excess(
        np.array([-95, 3, -40, too_warm.d18O[0], too_warm.d18O[0], np.nan]),
        np.array([0, 10, -30, too_warm.d_ln[0] + 0.05, too_warm.d_ln[0] - 0.05, 10]),
    )
    found = invert(state_space(BASE), samples)
    assert_allclose(found.count, [0, 0, 0, 0, 1, np.nan])
    assert np.isfinite(found.source).tolist() == [False] * 4 + [True, False]


def test_a_cold_source_is_weighted_by_the_moisture_that_it_brings():
    space = state_space(BASE, coldest_source=-28)
    assert space.source[0] == -10
    found = invert(space, forward([-8, 20], -30))
    assert_allclose(found.cold_source, [-8, 20], atol=0.02)
    assert found.source[0] > 0
    assert_allclose(cold_source_share(space, found, 0.1), [0.1, 0])
    cold = distil(BASE, np.array([-8.0]), -30).paths.mixing_ratio[-1, 0]
    warm = distil(BASE, found.source[:1], found.condensation[0]).paths.mixing_ratio[-1, 0]
    assert_allclose(cold_source_share(space, found), [cold / (cold + warm), 0], atol=1e-3)


def test_a_second_fold_far_below_freezing_does_not_displace_the_main_sheet():
    air = np.arange(-28.0, 29)
    sea = BASE.climatology.sea_temperature(np.maximum(air, -10))
    model = Model(Climatology(air, sea, np.full(air.size, 0.86)), humidity="physical")
    found = invert(state_space(model, coldest_source=-28), forward(-9, -50, model))
    assert found.count == 3
    assert found.source > 5
    assert_allclose(found.cold_source, -9, atol=0.02)


@pytest.mark.parametrize("humidity", [0.703, 0.795, 0.9])
def test_three_parameters_come_back_where_there_is_one_solution(humidity):
    sources, sites = np.array([5.0, 6.5, 12.0]), np.array([-55, -28, -25])
    snow = forward(sources, sites, replace(BASE, relative_humidity=humidity))
    count, source, site, found = invert_with_humidity(BASE, snow)
    assert (count == 1).all()
    assert_allclose([source, site], [sources, sites], atol=0.05)
    assert_allclose(found, humidity, atol=0.001)


def test_three_parameters_can_be_ambiguous_or_out_of_range():
    snow = forward([12, 12], -55, replace(BASE, relative_humidity=0.803))
    count, source, *_ = invert_with_humidity(
        BASE, replace(snow, oxygen_17=snow.oxygen_17 + np.arange(2))
    )
    assert count.tolist() == [2, 0]
    assert_allclose(source, [12, np.nan], atol=0.05)


@pytest.mark.parametrize("scheme", ["constant_rh", "fixed_rh80"])
@pytest.mark.parametrize("scatter", [0.0, 0.02, 0.3, 8.0])
def test_screening_loses_no_solution_of_the_search_through_every_path(scheme, scatter, monkeypatch):
    """The samples are in clusters about nodes of the table, across its folds and its edges."""
    rng = np.random.default_rng(3)
    space = state_space(replace(BASE, precipitation=scheme), coldest_source=-10)
    table = space.precipitation
    centres = rng.choice(table.oxygen.size, 60).repeat(50)
    samples = Composition(
        table.oxygen.flat[centres] + rng.normal(0, scatter / 4, centres.size),
        table.deuterium.flat[centres] + rng.normal(0, scatter, centres.size),
    )
    screened, screen = invert(space, samples), inversion._screen
    assert np.nanmax(screened.count) > 1
    monkeypatch.setattr(inversion, "_screen", lambda *both: [0 * each for each in screen(*both)])
    np.testing.assert_equal(vars(screened), vars(invert(space, samples)))
