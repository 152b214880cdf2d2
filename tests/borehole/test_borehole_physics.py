"""Heat and layers against exact solutions, and against a reference on finer grids."""

from functools import partial

import numpy as np
import pytest

from firnfleet.physics.borehole.sinking import LEVELS, velocity_shape
from tests.borehole.exact import nye_error, reference_case, robin_error, step_error


@pytest.mark.parametrize(
    ("error", "tolerance"),
    [
        (partial(robin_error, 0.24), 0.015),
        (partial(robin_error, 0.03), 0.015),
        (partial(nye_error, 0.24), 1),
        (partial(nye_error, 0.03), 1),
        (step_error, 0.015),
    ],
    ids=["robin wet", "robin dry", "layers wet", "layers dry", "step"],
)
def test_errors_are_small_and_of_second_order(error, tolerance):
    assert error(1) < tolerance
    assert np.log2(error(1) / error(2)) == pytest.approx(2, abs=0.1)


def test_the_plain_shape_is_lliboutrys():
    p = 2.5
    exact = 1 - (p + 2) / (p + 1) * LEVELS + LEVELS ** (p + 2) / (p + 1)
    np.testing.assert_allclose(velocity_shape(p + 1), exact, atol=1e-5)


@pytest.mark.parametrize(
    ("column", "name", "flux", "layers"),
    [(1, "frozen", 0.05, [1521.1, 2298.9]), (2, "melting", 0.0637, [268.7, 776.6])],
)
def test_a_deglaciation_agrees_with_the_reference(shared, column, name, flux, layers):
    reference = np.loadtxt(shared / "borehole/reference.csv", delimiter=",", skiprows=6)
    depth, temperature, found_flux, found_layers = reference_case(name)
    found = np.interp(reference[:, 0], depth, temperature)
    np.testing.assert_allclose(found, reference[:, column], atol=0.01)
    assert found_flux == pytest.approx(flux, abs=1e-4)
    np.testing.assert_allclose(found_layers, layers, atol=0.3)
