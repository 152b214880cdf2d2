"""The forward model against exact solutions, and its adjoint against differences."""

import numpy as np
import pytest

from firnfleet.physics.flowline.climate import Climate
from firnfleet.physics.flowline.isochrones import Isochrones
from firnfleet.physics.flowline.line import StrainRate
from firnfleet.physics.flowline.melt import adjoint_tabulate_melt, tabulate_melt
from tests.flowline.lines import (
    CLIMATE,
    FIELDS,
    SENSITIVITIES,
    TIMES,
    depths,
    hilly,
    slab,
    source,
)

STEADY = Climate.steady()
FREEZING = FIELDS * [[1, 1, 1], [1, -1, -4], [1, 1, 1], [1, 1, 1]]
either_melt = pytest.mark.parametrize("scale_melt", [True, False])


def column(*values):
    return np.array(values, dtype=float)[:, None]


def rms(values):
    return np.sqrt(np.mean(values**2))


@either_melt
@pytest.mark.parametrize(("kink", "sliding"), [(0, 0), (1000, 1)])
@pytest.mark.parametrize("melt", [0, 0.01, -0.03])
def test_plug_flow_gives_nyes_solution(scale_melt, kink, sliding, melt):
    strain = (0.2 - melt) / 3000
    exact = 0.2 / strain * (1 - np.exp(-strain * TIMES))
    found = depths(slab(), column(0.2, melt, kink, sliding), climate=STEADY, scale_melt=scale_melt)
    assert np.abs(found - exact[:, None]).max() < 0.7


def dansgaard_johnsen_age(height, thickness=3000, kink=1200, accumulation=0.2):
    scale = (2 * thickness - kink) / (2 * accumulation)
    above = scale * np.log((2 * thickness - kink) / (2 * np.maximum(height, kink) - kink))
    return above + 2 * scale * (kink / np.minimum(height, kink) - 1)


def test_a_slab_converges_on_dansgaard_and_johnsens_solution_at_second_order():
    heights = np.array([2500.0, 1800, 1000, 600, 300])
    times, fields, errors = dansgaard_johnsen_age(heights), column(0.2, 0, 1200, 0), []
    for refinement in (1, 2, 4, 8):
        found = depths(slab(), fields, times, STEADY, scale_melt=True, refinement=refinement)
        errors.append(rms(3000 - found - heights[:, None]))
    assert errors[0] < 0.5
    assert -np.polyfit(np.log([1, 2, 4, 8]), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)


def test_a_constant_climate_factor_only_stretches_time():
    doubled = Climate.from_factor(np.array([0, 1e5]), np.array([2.0, 2.0]))
    np.testing.assert_allclose(
        depths(hilly(), FIELDS, TIMES * 2, doubled, scale_melt=True),
        depths(hilly(), FIELDS, TIMES * 4, STEADY, scale_melt=True),
        atol=1e-6,
    )


@either_melt
@pytest.mark.parametrize("fields", [FIELDS, FREEZING])
def test_ice_on_an_isochrone_has_its_age_by_an_independent_tracer(scale_melt, fields):
    line = hilly()
    found = depths(line, fields, scale_melt=scale_melt, refinement=4)
    for node in (4, 28):
        for time, depth in zip(TIMES, found[:, node], strict=True):
            age, _ = source(line, fields, line.distance[node], depth, scale_melt)
            assert age == pytest.approx(time, rel=5e-4)


@either_melt
def test_the_default_steps_are_within_a_metre_of_fine_ones(scale_melt):
    coarse, fine = (depths(hilly(), FIELDS, scale_melt=scale_melt, refinement=r) for r in (1, 8))
    assert rms(coarse - fine) < 1


def test_positions_between_nodes_and_ages_in_any_order():
    line, order = hilly(), [2, 0, 3, 1]
    positions = np.array([0, 700, 2000, 31_234.5, 60e3])
    model = Isochrones(line, CLIMATE, TIMES[order], positions, accumulation=0.18, scale_melt=True)
    found = model.solve(FIELDS, SENSITIVITIES).depth
    assert source(line, FIELDS, positions[3], found[0, 3], True)[0] == pytest.approx(16e3, rel=2e-3)
    at_nodes = depths(line, FIELDS, scale_melt=True)[order][:, [0, 1, -1]]
    np.testing.assert_allclose(found[:, [0, 2, 4]], at_nodes, atol=0.5)


@either_melt
@pytest.mark.parametrize(("fields", "kink"), [(FIELDS, 1900), (FIELDS, 3500), (FREEZING, 1900)])
def test_the_adjoint_matches_central_differences(scale_melt, fields, kink):
    line, rng = hilly(), np.random.default_rng(0)
    model = Isochrones(
        line, CLIMATE, TIMES, line.distance, accumulation=0.18, scale_melt=scale_melt
    )
    weights, rate_weights = rng.normal(size=(4, 31)), 1e5 * rng.normal(size=31)
    fields, strain_rate = np.where(fields == 1900, kink, fields), StrainRate(line)

    def total(values):
        moved = values[:-2].reshape(4, 3)
        layers = model.solve(moved, values[-2:])
        return np.vdot(weights, layers.depth) + rate_weights @ strain_rate(moved)

    values = np.append(fields, SENSITIVITIES)
    differences = [(total(values + s) - total(values - s)) / 2 for s in np.diag(1e-6 * values)]
    grad_fields, grad_sensitivities, _ = model.solve(fields, SENSITIVITIES).gradient(weights)
    gradient = np.append(
        grad_fields + strain_rate.gradient(fields, rate_weights), grad_sensitivities
    )
    np.testing.assert_allclose(gradient * 1e-6 * values, differences, rtol=1e-4, atol=1e-10)


@either_melt
def test_wild_fields_give_finite_depths_and_gradients(scale_melt):
    line, rng = hilly(), np.random.default_rng(1)
    model = Isochrones(
        line, CLIMATE, TIMES, line.distance, accumulation=0.18, scale_melt=scale_melt
    )
    for _ in range(300):
        fields = rng.random((4, 3)) * column(0.6, 0.3, 4000, 1) * (rng.random((4, 3)) < 0.7)
        fields[0] += 0.01
        fields[1] *= rng.choice([-1, 1], 3)
        layers = model.solve(fields, rng.uniform(0, 0.3, 2))
        gradient = np.append(*layers.gradient(np.ones_like(layers.depth))[:2])
        assert np.isfinite(layers.depth).all() and np.isfinite(gradient).all()


def test_the_adjoint_of_the_melt_table_in_a_climate_that_is_cold_at_present():
    """The first bin repeats the second, which the sensitivities move only in such a climate."""
    climate = Climate.from_d18o(np.array([0.0, 900, 9000]), np.array([-41.0, -38, -40]))

    def table(sensitivities):
        return tabulate_melt(climate.clock(sensitivities), 1500, 500)

    weights = np.random.default_rng(0).normal(size=len(table(SENSITIVITIES)))
    differences = [
        weights @ (table(SENSITIVITIES + step) - table(SENSITIVITIES - step)) / 2e-6
        for step in 1e-6 * np.eye(2)
    ]
    found = adjoint_tabulate_melt(climate.clock(SENSITIVITIES), weights, 500)
    np.testing.assert_allclose(found, differences, rtol=1e-6)
