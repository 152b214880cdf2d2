"""The forward model against check values, exact solutions and its own limits."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from firnfleet.physics.isotopes import evaporation, seawater, water
from firnfleet.physics.isotopes.cooling import cool, node_at, nodes_through
from firnfleet.physics.isotopes.distillation import distil
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import state_space
from tests.isotopes.helpers import BASE, forward

AIR = np.array([2.0, 10.0, 20.0])


def test_properties_of_water_at_minus_twenty():
    cold = np.array(-20.0)
    assert_allclose(water.liquid_vapour_pressure(cold), 0.125504, atol=1e-6)
    assert_allclose(water.ice_vapour_pressure(cold), 0.103252, atol=1e-6)
    assert_allclose(water.liquid_fraction(cold), 0.942676, atol=1e-6)
    assert_allclose(water.liquid_fractionation(cold)[:2], [1.014133, 1.149225], atol=1e-6)
    assert_allclose(water.ice_fractionation(cold)[:2], [1.018716, 1.167831], atol=1e-6)


def test_both_vapour_pressures_meet_at_the_triple_point():
    for pressure in (water.liquid_vapour_pressure, water.ice_vapour_pressure):
        assert_allclose(pressure(np.array(0.01)), 0.611657, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "source", "site", "d18O", "d_ln"),
    [  # from the authors' routines
        (BASE, 0, -70, -82.062045, -31.441031),
        (BASE, 28, 10, -7.225946, 25.897604),
        (BASE, -10, -55, -55.397412, -14.508874),
        (Model(precipitation="saturation"), 0, -55, -58.198741, -21.728793),
        (Model(evaporation_diffusivity="hellmann_harvey"), 0, -65, -74.014441, -28.671670),
    ],
)
def test_published_values(model, source, site, d18O, d_ln):
    snow = forward(source, site, model)
    assert_allclose([snow.d18O[0], snow.d_ln[0]], [d18O, d_ln], rtol=0, atol=1e-3)


def test_the_two_forms_of_normalised_humidity():
    air = np.array([0.0, 10.0, 20.0])
    physical = evaporation.normalised_humidity(Model(humidity="physical"), air)
    assert_allclose(evaporation.normalised_humidity(BASE, air), [0.846, 0.819, 0.743], atol=6e-4)
    assert_allclose(physical, [0.816, 0.803, 0.730], atol=6e-4)


def test_prescribing_the_climatology_changes_nothing():
    prescribed = Model(relative_humidity=0.852926, sea_temperature=10.9111)
    expected = forward(10, -40, Model(humidity="physical"))
    assert_allclose(forward(10, -40, prescribed).dD, expected.dD, rtol=1e-12)


def test_saturated_air_is_in_equilibrium_with_the_sea():
    air = np.array([15.0])
    vapour = evaporation.initial_vapour(Model(relative_humidity=1, sea_temperature=15), air)
    assert_allclose(vapour * water.liquid_fractionation(air), evaporation.ocean_ratios(-0.3))


def test_mixed_closure_runs_from_local_to_distal_vapour():
    def vapour(fraction):
        return evaporation.initial_vapour(Model(closure="mixed", distal_fraction=fraction), AIR)

    assert_allclose(vapour(0), evaporation.initial_vapour(BASE, AIR), rtol=1e-14)
    assert_allclose(vapour(1), evaporation.initial_vapour(BASE, AIR + 5), rtol=1e-14)
    humidity = evaporation.normalised_humidity(BASE, AIR)
    equilibrium = evaporation.ocean_ratios(-0.3) / water.liquid_fractionation(AIR)
    deficit = evaporation.kinetic_factors(BASE, AIR) * (1 - humidity)
    evaporate = (equilibrium - humidity * vapour(0.3)) / deficit
    assert_allclose(vapour(0.3), 0.7 * evaporate + 0.3 * vapour(1), rtol=1e-13)


def test_a_warm_path_follows_the_rayleigh_integral():
    path = distil(BASE, np.array([25.0]), 15.0)
    temperature, log_fraction = path.paths.temperature[::-1], np.log(path.fraction[::-1, 0])

    def gain(log_f):
        return water.liquid_fractionation(np.interp(log_f, log_fraction, temperature))[0] - 1

    depletion = quad(gain, 0, log_fraction[0], epsabs=1e-8)[0]
    condensate = evaporation.initial_vapour(BASE, np.array([25.0]))[0, 0] * (
        1 + gain(log_fraction[0])
    )
    expected = 1000 * (depletion + np.log(condensate))
    assert_allclose(path.precipitation.oxygen[-1, 0], expected, atol=0.003)


def test_pressure_converges_at_first_order():
    def final_pressure(steps):
        return cool(BASE, np.linspace(10, -40, steps + 1), np.array([0])).pressure[-1, 0]

    changes = np.diff([final_pressure(steps) for steps in (250, 500, 1000)])
    assert_allclose(changes[0] / changes[1], 2, atol=0.02)


def test_curvature_lowers_the_supersaturation():
    nodes = nodes_through(np.array([10.0, -50.0]))
    paths = cool(Model(supersaturation_curvature=5e-6), nodes, node_at(nodes, nodes[:1]))
    assert_allclose(paths.saturation[-1], 1 + 0.00525 * 50 - 5e-6 * 2500)


def test_temperatures_between_nodes_give_values_between_theirs():
    for snow in (forward(10, [-40, -40.03, -40.1]), forward([10, 10.03, 10.1], -40)):
        assert_allclose(snow.dD[1], 0.7 * snow.dD[0] + 0.3 * snow.dD[2], atol=0.003)


def test_nothing_falls_before_the_air_is_saturated():
    snow = forward(10, [9, 0], Model(precipitation="saturation"))
    assert np.isnan(snow.d18O).tolist() == [True, False]


@pytest.mark.parametrize("model", [BASE, replace(BASE, precipitation="fixed_rh90")])
def test_the_table_holds_the_same_values_as_single_paths(model):
    space = state_space(model)
    sources, sites = np.array([0, 12.4, 28]), np.array([-70, -33.3, -5])
    tabulated = space.at(space.precipitation.deuterium, sources, sites)
    assert_allclose(tabulated, forward(sources, sites, model).deuterium, rtol=1e-10)


def test_seawater_correction_of_glacial_ice():
    ice = Composition.from_deltas(np.array([-50.0]), np.array([-390.0]), np.array([20.0]))
    corrected = seawater.correct(ice, np.array([1.0]), 0.0)
    assert_allclose(corrected.d18O, 1000 * (0.95 / 1.001 - 1))
    assert_allclose(corrected.deuterium - ice.deuterium, -8.4373, atol=1e-4)
    assert_allclose(corrected.o17_excess, 20)


def test_the_ocean_is_unknown_before_its_series_and_modern_after():
    ages = np.array([-50, 5000, 10_001, np.nan])
    enrichment = seawater.ocean_enrichment(ages, np.array([0, 10_000]), np.array([0.1, 1.1]))
    assert_allclose(enrichment, [0, 0.5, np.nan, np.nan])


def test_a_remembered_path_depends_on_every_argument_and_not_on_what_its_caller_wrote():
    nodes, start = np.linspace(10, -10, 201), np.array([0])
    first = cool(BASE, nodes, start)
    expected = first.saturation.copy()
    first.saturation[:] = 0
    np.testing.assert_array_equal(cool(BASE, nodes, start).saturation, expected)
    for changed in ((nodes + 1, start), (nodes, start + 20), (nodes, start, 80.0)):
        assert not np.array_equal(cool(BASE, *changed).saturation, expected)


def test_leaving_out_the_warm_precipitation_changes_none_of_the_rest():
    whole, cold = (distil(BASE, AIR, -20.0, warmest=limit) for limit in (np.inf, 5.0))
    kept = whole.paths.temperature <= 5
    assert np.isnan(cold.precipitation.oxygen[~kept]).all()
    np.testing.assert_array_equal(cold.precipitation[kept].d_ln, whole.precipitation[kept].d_ln)
