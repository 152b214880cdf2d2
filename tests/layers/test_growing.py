"""The growing glacier against the paper's yearly steps and exact solutions, and its inverse."""

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.layers_speed import move_every_layer
from firnfleet.physics.layers.flow_law import SLAB, FlowLaw
from firnfleet.physics.layers.growing import ImpossibleGlacier, Past, destrain, grow
from firnfleet.physics.layers.steady import Steady
from firnfleet.physics.layers.stretching import stretched_depth

SNOW = np.random.default_rng(0).lognormal(np.log(0.5), 0.3, 1000)


@pytest.mark.parametrize(
    ("exponent", "metres"),
    [(1.0, 1e-8), (1 + 1e-13, 1e-8), (1 + 1e-7, 1e-7), (1.11, 0.02), (2.5, 0.1)],
)
def test_layers_lie_where_moving_each_one_puts_them(exponent, metres):
    glacier = grow(SNOW, 96.7, FlowLaw(exponent))
    heights = move_every_layer(SNOW, glacier.flow_constant, exponent)
    assert heights[-1] == pytest.approx(96.7, abs=1e-8)
    np.testing.assert_allclose(glacier.boundaries[1:], 96.7 - heights, atol=metres)


def test_thinned_layers_add_up_to_the_glacier():
    glacier = grow(SNOW, 96.7, FlowLaw(1.4))
    assert glacier.thinning @ SNOW == pytest.approx(96.7, rel=1e-12)
    assert glacier.boundaries[[0, -1]].tolist() == [96.7, 0]


def test_a_glacier_in_balance_tends_to_the_steady_one_at_first_order():
    errors = []
    for steps in (1, 2, 4):
        rate = 0.5 / steps
        glacier = grow(np.full(400 * steps, rate), 100.0, FlowLaw(1.5), Past(rate))
        np.testing.assert_allclose(glacier.thickness, 100.0, rtol=1e-10)
        errors.append(abs(glacier.boundaries[0] - Steady(100.0, 1.5, 0.5).depth(np.array(400.0))))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 1, atol=0.02)


def test_a_past_of_given_length_is_the_start_of_a_longer_history():
    whole = grow(np.append(np.full(150, 0.7), SNOW[:80]), 90.0, FlowLaw(1.3))
    recent = grow(SNOW[:80], 90.0, FlowLaw(1.3), Past(0.7, 150))
    np.testing.assert_allclose(recent.boundaries, whole.boundaries[150:], atol=1e-8)


def test_a_young_glacier_is_calibrated_unless_too_little_snow_fell():
    assert grow(np.ones(101), 100.0, FlowLaw(1.2)).thickness[-1] == pytest.approx(100.0)
    with pytest.raises(ImpossibleGlacier):
        grow(np.ones(99), 100.0, FlowLaw(1.2))


@pytest.mark.parametrize("exponent", [1.0, 1 + 1e-12, 1.11, 3.0])
def test_destraining_returns_the_accumulation(exponent):
    glacier = grow(SNOW, 96.7, FlowLaw(exponent), Past(0.8))
    stretched = stretched_depth(1 - glacier.boundaries / 96.7, exponent)
    back = destrain(stretched, 96.7, FlowLaw(exponent), Past(0.8))
    np.testing.assert_allclose(back.accumulation, SNOW, rtol=1e-8)
    np.testing.assert_allclose(back.thickness, glacier.thickness, rtol=1e-8)


@pytest.mark.parametrize("exponent", [1.0, 1.5, 4.0])
def test_thin_layers_and_thick_are_destrained_alike(exponent):
    """They take a series and logarithms."""
    snow = np.geomspace(0.01, 12, 40)
    stretched = stretched_depth(
        1 - grow(snow, 100.0, FlowLaw(exponent), Past(2)).boundaries / 100, exponent
    )
    back = destrain(stretched, 100.0, FlowLaw(exponent), Past(2))
    np.testing.assert_allclose(back.accumulation, snow, rtol=1e-9)


@pytest.mark.parametrize(
    "law", [FlowLaw(1.0), FlowLaw(2.2), FlowLaw(1.5, np.geomspace(1.2, 0.5, 12))]
)
def test_the_jacobian_is_the_determinant_of_finite_differences(law):
    def destrained(heights):
        return destrain(law.stretched(heights / heights[-1]), heights[-1], law, Past(0.8))

    def causes(heights):
        layers = destrained(heights)
        return np.append(layers.accumulation, np.log(layers.flow_constant))

    heights = 20 - grow(SNOW[:30], 20.0, law, Past(0.8)).boundaries
    nudges = 1e-4 * np.eye(heights.size)
    jacobian = [(causes(heights + nudge) - causes(heights - nudge)) / 2e-4 for nudge in nudges]
    layers = destrained(heights)
    expected = layers.log_layer_jacobian.sum() + layers.log_flow_jacobian - np.log(20)
    assert np.linalg.slogdet(jacobian).logabsdet == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "shape",
    [lambda e: 0.05 + 0.95 * e**2, lambda e: np.where(e > 0.4, 2 * e - 0.4, e**2 / 0.4) / 1.6],
    ids=["melt", "kink"],
)
def test_a_varying_exponent_gives_the_ages_of_other_laws(shape):
    law = FlowLaw(1.0, -np.diff(np.log(shape(np.exp(-SLAB * np.arange(31))))) / SLAB)
    heights = np.array([0.97, 0.7, 0.33, 0.06])
    ages = [quad(lambda e: 1 / shape(e), height, 1)[0] for height in heights]
    np.testing.assert_allclose(stretched := law.stretched(heights), ages, rtol=2e-3)
    np.testing.assert_allclose(law.height(stretched), heights, rtol=1e-12)
    np.testing.assert_allclose(np.exp(law.log_speed(stretched)), shape(heights), rtol=2e-3)


def test_ice_leaves_through_the_bed_if_the_exponent_is_below_1():
    """With f = √e, the height is (1 − x/2)² until x = 2."""
    heights = FlowLaw(1.0, np.full(3, 0.5)).height(np.array([1.0, 2.5, np.inf]))
    assert heights == pytest.approx([0.25, 0, 0])
