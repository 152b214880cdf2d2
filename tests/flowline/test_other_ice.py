"""Intervals under the defaults, on synthetic lines that break the study's assumptions."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.flowline.climate import Climate
from firnfleet.physics.flowline.departures import travel_with_lag, with_other_profile
from tests.flowline import other_ice
from tests.flowline.other_ice import CORE, GLACIAL, LENGTH, NODES, TIME, Ice, short_chain

LEVEL, STEADY = np.ones(len(NODES)), np.ones(len(TIME))
LAYERS = np.linspace(300, 1800, 6)
KINKED = other_ice.kinked(0.4, 0.3)


def study_of(folder, profile, errors, **keys):
    """Return a slab in a steady climate, and the study of its picks with these `errors` (m)."""
    ice = Ice(profile, 0.1 * LEVEL, 0 * LEVEL, 0.2 * LEVEL, STEADY, STEADY)
    ages, positions = ice.trace(CORE, LAYERS)[0], np.linspace(0, LENGTH, errors.shape[1])
    picks = ice.isochrones(ages, positions) + errors
    return ice, load_study(ice.write_job(folder, ages, positions, picks, **keys))


def holds(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low < truth) & (truth < high)


def test_correlated_picks_count_for_what_they_are_worth_and_independent_ones_in_full(tmp_path):
    """An exponential correlation over 2 km, of picks 200 m apart, leaves one in twenty."""
    white = np.random.default_rng(1).normal(0, 10, (6, 201))
    red = lfilter([np.sqrt(1 - np.exp(-0.2))], [1, -np.exp(-0.1)], white)

    def count(errors, **keys):
        problem = study_of(tmp_path, KINKED, errors, **keys)[1].problem
        return problem.observations["isochrone_depth"].total_count

    assert 0.5 < count(red) / (1206 / 20) < 2
    assert count(white[:, :101]) == 606
    assert count(red, misfit_weight="capped") == pytest.approx(1000)


def test_the_dense_picks_of_a_known_line_hold_its_fields(shared):
    draws = short_chain(
        load_study(shared / "cases/defaults/dense-picks.toml"), np.random.default_rng(0)
    )
    truth = {
        "accumulation": [0.16, 0.15, 0.145, 0.13],
        "melt": [0.003, 0.004, 0.008, 0.006],
        "kink_height": [1400, 1300, 1200, 1250],
        "sliding": [0.15, 0.2, 0.35, 0.45],
    }
    assert sum(holds(draws[name], values).sum() for name, values in truth.items()) >= 13
    assert holds(draws["age"][:, 10], 9254) and draws["age"][:, 10].std() < 100


def test_ice_below_the_isochrones_is_held_under_another_profile(tmp_path):
    """Ice that sinks at a ζ^p is (H/a)(ζ^(1 − p) − 1)/(p − 1) years old, and thinned to ζ^p."""
    noise = np.random.default_rng(2).normal(0, 10, (6, 41))
    _, study = study_of(tmp_path, other_ice.power_law(1.7), noise)
    draws = short_chain(study, np.random.default_rng(0), draws=300)
    heights = 1 - np.array([2400, 2700]) / 3000
    assert holds(draws["age"][:, [24, 27]], 30_000 * (heights**-0.7 - 1) / 0.7).all()
    assert holds(draws["thinning"][:, [24, 27]], heights**1.7).all()
    assert draws["age"][:, 10].std() < 0.006 * draws["age"][:, 10].mean()
    assert (np.diff(draws["age"]) > 0).all()


def test_another_exponent_turns_nyes_ages_into_those_of_a_power_law():
    heights = np.linspace(1, 0.1, 901)
    nye, below = -np.log(heights), np.minimum(heights / 0.5, 1)
    slowing, thinning = with_other_profile(heights, nye, heights, np.log(2), 0.7)
    exact = np.minimum(nye, np.log(2)) + (below**-0.7 - 1) / 0.7
    np.testing.assert_allclose(nye * slowing, exact, rtol=1e-4)
    np.testing.assert_allclose(thinning, heights * below**0.7, rtol=1e-4)


def test_the_lagging_speed_is_that_of_a_thickness_stepped_through_time():
    factor, ages = 0.5**GLACIAL, np.array([20e3, 60e3, 200e3])
    speed = other_ice.vialov_speed(factor, 0.03, 8) ** (8 / 7)
    stepped = np.interp(ages, TIME, np.cumsum(speed) / np.cumsum(factor))
    clock = Climate.from_factor(TIME, factor).clock(np.zeros(2))
    np.testing.assert_allclose(travel_with_lag(clock, ages, 3000 / 0.03 / 8), stepped, rtol=0.03)


def test_the_error_of_the_timescale_reaches_the_core(tmp_path):
    noise = np.random.default_rng(3).normal(0, 10, (6, 41))
    ice, _ = study_of(tmp_path, KINKED, noise)
    sd = (0.03 * ice.trace(CORE, LAYERS)[0]).tolist()
    _, study = study_of(tmp_path, KINKED, noise, isochrone_age_sd=sd)
    draws = short_chain(study, np.random.default_rng(0), warmup=150, draws=400)
    for values in (draws["age"][:, 10], draws["accumulation"][:, 3]):
        assert values.std() / values.mean() == pytest.approx(0.03, rel=0.25)


def test_vostoks_core_is_held_above_and_below_its_isochrones(shared):
    """The reference is the model of Salamatin et al. (2009), which gave the isochrones."""
    study = load_study(example(shared, "vostok-line"), ["parameters.depth_step=250"])
    draws, depths = short_chain(study, np.random.default_rng(0), draws=300), [4, 8, 12]
    reference = {"age": [72.7e3, 140.6e3, 305.2e3], "upstream_distance": [107.9, 206.3, 288.7]}
    for name, values in reference.items():
        found = draws[name][:, depths]
        np.testing.assert_array_less(np.abs(found.mean(axis=0) - values), 2 * found.std(axis=0))


def test_a_layer_that_the_model_misses_at_the_core_still_dates_it(tmp_path):
    """The oldest layer rises by 100 m just around the core, which no segment can follow."""
    errors = np.random.default_rng(4).normal(0, 10, (6, 41))
    errors[-1, 36:] -= 100
    ice, study = study_of(tmp_path, KINKED, errors)
    ages = short_chain(study, np.random.default_rng(0))["age"][:, 17]
    assert holds(ages, ice.trace(CORE, LAYERS)[0][-1]) and ages.std() < 0.03 * ages.mean()
