"""Trajectories, the climate factor, dating and the starting model."""

import numpy as np
import pytest

from firnfleet.jobs.studies.flowline.starting_model import from_speed, local_accumulation
from firnfleet.physics.flowline.climate import Climate
from firnfleet.physics.flowline.radar import date_layers, depth_uncertainty, range_resolution
from firnfleet.physics.flowline.trajectories import make_flow, trace, trajectories
from tests.flowline.lines import CLIMATE, FIELDS, SENSITIVITIES, factor, hilly, slab, source


def traced(line, fields, climate, position, depths, scale_melt=False):
    clock = climate.clock(SENSITIVITIES)
    return trace(make_flow(line, fields, clock, scale_melt=scale_melt), clock, position, depths)


def test_a_core_in_plug_flow_has_nyes_age_thinning_and_distance():
    depths = np.array([0.0, 10, 1000, 2500, 2990])
    fields = np.array([[0.2], [0], [0], [1.0]])
    found = traced(slab(), fields, Climate.steady(), 50e3, depths)
    age = -15_000 * np.log(1 - depths / 3000)
    np.testing.assert_allclose(found.time, age, rtol=2e-4)
    np.testing.assert_allclose(found.thinning, 1 - depths / 3000, rtol=2e-3)
    np.testing.assert_allclose(50e3 - found.distance, 2 * age, rtol=2e-4)


@pytest.mark.parametrize("scale_melt", [True, False])
def test_sources_match_an_independent_tracer(scale_melt):
    depths = np.array([300.0, 1400, 2200])
    found = traced(hilly(), FIELDS, CLIMATE, 53e3, depths, scale_melt)
    above, below = (
        np.array([source(hilly(), FIELDS, 53e3, depth + shift, scale_melt) for depth in depths]).T
        for shift in (-2, 2)
    )
    age, distance = (above + below) / 2
    np.testing.assert_allclose(found.time, age, rtol=5e-4)
    np.testing.assert_allclose(found.distance, distance, atol=20)
    fallen = factor(age) * FIELDS[0, np.clip(distance // 20e3, 0, 2).astype(int)]
    np.testing.assert_allclose(found.accumulation * found.factor, fallen, rtol=5e-3)
    np.testing.assert_allclose(found.thinning, 4 / (below - above)[0] / fallen, rtol=0.01)


def test_drawn_paths_are_nyes_exponentials():
    fields, clock = np.array([[0.2], [0], [0], [1.0]]), Climate.steady().clock(SENSITIVITIES)
    flow = make_flow(slab(), fields, clock, scale_melt=True)
    distance, depth = trajectories(flow, 50e3, np.array([1500.0]), 9)
    np.testing.assert_allclose(3000 - depth, 1500 * np.exp((50e3 - distance) / 30e3), rtol=2e-4)
    assert depth[0, -1] == pytest.approx(0, abs=0.01)


def test_ice_in_the_lee_of_a_frozen_bed_is_stagnant():
    """Where the bed falls downstream, a backward path near it closes on it for ever."""
    level = slab(speed=5.0)
    line = level._replace(surface=3000 - level.distance / 500, bed=-level.distance / 500)
    fields = np.array([[0.1], [0], [2500], [0.0]])
    found = traced(line, fields, Climate.steady(), 60e3, np.array([500.0, 2990]))
    assert found.time[0] < 1e4 and found.thinning[0] > 0.5
    assert (found.time[1], found.thinning[1]) == (1e7, 0) and not found.accreted.any()


def test_ice_that_froze_on_over_a_lake_has_its_exact_thickness():
    """In plug flow its top rises as dz/dt = −b − α z, for the 10,000 years from the shore."""
    line = slab()._replace(segment=hilly().segment)
    fields = np.array([[0.2] * 3, [0, 0, -0.03], [0] * 3, [1.0] * 3])
    strain = 0.23 / 3000
    top = 0.03 / strain * (1 - np.exp(-strain * 10_000))
    found = traced(line, fields, Climate.steady(), 60e3, 3000 - top + np.array([-0.5, 0.5, 200]))
    assert found.accreted.tolist() == [False, True, True]
    assert found.time[0] < 1e6 and (found.distance[1:] > 40e3).all()


def test_tracing_ends_for_wild_fields_down_to_the_bed():
    line, rng = hilly(), np.random.default_rng(2)
    depths = np.linspace(0, line.thickness[-1] - 1, 12)
    for _ in range(60):
        fields = rng.random((4, 3)) * [[0.6], [0.3], [4000], [1]] * (rng.random((4, 3)) < 0.6)
        fields[0] += 0.01
        fields[1] *= rng.choice([-1, 1], 3)
        assert np.isfinite(traced(line, fields, CLIMATE, 60e3, depths)).all()


def test_the_climate_factor_has_the_slopes_of_equation_13():
    def xi(d18o):
        climate = Climate.from_d18o(np.array([0.0, 10]), np.full(2, d18o))
        return climate.clock(SENSITIVITIES).factor(np.array([5.0, 1e6]))

    np.testing.assert_allclose(xi(-35.2), 1)
    np.testing.assert_allclose(xi(-42), 0.442, atol=5e-4)
    for d18o, slope in ((-35.2, 0.10), (-42, 0.14)):
        np.testing.assert_allclose(np.log(xi(d18o + 0.5) / xi(d18o - 0.5)), slope)


def test_radar_errors_are_the_papers():
    assert [round(range_resolution(b), 1) for b in (30e6, 17e6)] == [4.3, 7.6]
    assert [round(depth_uncertainty(10, b)) for b in (30e6, 17e6)] == [11, 13]


def test_dating_on_a_scale_with_a_bend():
    depth, age, error = np.array([[0.0, 1000, 2000], [0, 10e3, 40e3], [0, 100, 400]])
    ages, sd = date_layers(np.array([500.0, 1000]), depth, age, error, 10, 30e6)
    np.testing.assert_allclose(ages, [5000, 10_000])
    np.testing.assert_allclose(sd, np.hypot([25, 50], np.array([10, 20]) * 10.89), rtol=1e-3)


def test_equation_14_finds_the_accumulation_where_five_young_layers_are_seen():
    times = np.array([1000.0, 2500, 4000, 6000, 9000, 30_000])
    strain = np.array([7e-5, -2e-5, 1e-4])
    depths = np.array([0.2, 0.12, 0.1]) / strain * (1 - np.exp(-np.outer(times, strain)))
    depths[-1], depths[1, 2] = 1.0, np.nan
    np.testing.assert_allclose(local_accumulation(depths, times), [0.2, 0.12, np.nan], rtol=2e-3)


def test_the_starting_model_at_the_greatest_speed():
    np.testing.assert_allclose(np.ravel(from_speed(slab())), [0.03, 300, 0.8])
