"""Streamlines against exact solutions, and where they end."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from firnfleet.physics.flowline.streamlines import Bilinear, strain_rates, trace
from tests.streamline.helpers import A, B, X, Y, dome

SITE = 100e3 + 40e3j


def field(flow, x=X, y=Y):
    return Bilinear(x, y, flow(*np.meshgrid(x, y)) + 0j)


def on_dome(time):
    return SITE.real * np.exp(-A * time) + 1j * SITE.imag * np.exp(-B * time)


def arc_on_dome(time):
    return quad(lambda t: abs(dome(on_dome(t).real, on_dome(t).imag)), 0, time, epsrel=1e-12)[0]


def test_flow_from_a_dome():
    times = np.array([0, 1e3, 5e3, 2e4, 5e4, 1e5])  # the last is 0.7 km from the summit
    velocity, exact = field(dome), on_dome(times)
    line = trace(velocity, SITE, np.array([arc_on_dome(time) for time in times]))
    assert line.ending == "length"
    assert np.abs(line.places - exact).max() < 0.02
    np.testing.assert_allclose(line.travel_time, times, rtol=1e-5)
    for place in exact:
        v = dome(place.real, place.imag)
        along = (A * v.real**2 + B * v.imag**2) / abs(v) ** 2
        assert strain_rates(velocity, place) == pytest.approx((along, A + B - along))


def test_a_rotation_goes_round_and_round():
    velocity, radius, rate = field(lambda x, y: 1e-3j * (x + 1j * y)), 15e3, 1e-3
    distances = np.linspace(0, 4 * np.pi * radius, 9)
    line = trace(velocity, radius + 0j, distances)
    assert np.abs(line.places - radius * np.exp(-1j * distances / radius)).max() < 0.05
    np.testing.assert_allclose(line.travel_time, distances / radius / rate, rtol=1e-5)
    assert strain_rates(velocity, line.places[1] * 1.1j**0.3) == pytest.approx((0, 0), abs=1e-15)


def errors_on_a_winding_stream(cell):
    """The lines are y = 8 km sin(kx) + constant, on which vx = 5 exp(x / 50 km)."""
    k, scale = 2 * np.pi / 70e3, 50e3

    def flow(x, y):
        return 5 * np.exp(x / scale) * (1 + 8e3j * k * np.cos(k * x))

    def arc(x):
        return quad(lambda x: np.hypot(1, 8e3 * k * np.cos(k * x)), x, 100e3)[0]

    distances = np.linspace(0, 90e3, 38)
    x = np.array([brentq(lambda x, s=s: arc(x) - s, 0, 101e3) for s in distances])
    exact, time = x + 8e3j * np.sin(k * x), scale / 5 * (np.exp(-x / scale) - np.exp(-2))
    velocity = field(flow, np.arange(0, 112e3, cell), np.arange(-20e3, 20e3, cell))
    line = trace(velocity, exact[0], distances)
    x = np.linspace(10e3, 100e3, 997)
    rate = (abs(flow(x + 1, 0)) - abs(flow(x - 1, 0))) / 2 / np.hypot(1, 8e3 * k * np.cos(k * x))
    found = np.array([strain_rates(velocity, place)[0] for place in x + 0j])
    pairs = (line.places, exact), (line.travel_time / time[-1], time / time[-1])
    pairs += ((found / rate.max(), rate / rate.max()),)
    return [np.abs(ours - true).max() for ours, true in pairs]


def test_errors_fall_with_the_square_of_the_cell():
    cells = [2000, 1000, 500, 250]
    errors = np.array([errors_on_a_winding_stream(cell) for cell in cells])
    assert np.polyfit(np.log(cells), np.log(errors), 1)[0] == pytest.approx([2] * 3, abs=0.15)
    assert (errors[2] < [3, 7e-5, 5e-4]).all()


@pytest.mark.parametrize("bias", [0, 0.337, -1.5])
def test_a_line_ends_at_a_divide_which_a_bias_moves(bias):
    divide, distances = -bias / A, np.arange(0, 118e3, 950)
    line = trace(field(lambda x, y: A * x), SITE, distances, bias)
    assert line.ending == "divide"
    assert 0 < line.end.real - divide < 10
    assert line.reach == pytest.approx(SITE.real - line.end.real)
    left = SITE.real - divide - distances
    exact = -np.log(np.where(left > 0, left / left[0], np.nan)) / A
    np.testing.assert_allclose(line.travel_time, exact, rtol=1e-5)
    np.testing.assert_array_equal(np.isnan(line.places.imag), left < 0)


def test_a_line_ends_at_a_summit():
    line = trace(field(dome), SITE, np.array([0, 200e3]))
    assert line.ending == "divide" and abs(line.end) < 25
    assert line.reach == pytest.approx(arc_on_dome(4e5), abs=25)


@pytest.mark.parametrize(
    ("beyond", "stall"), [(-5, 49e3), (0, 48e3), (-500, 50e3 - 2e3 / 101)], ids=str
)
def test_a_line_never_crosses_a_sudden_reversal_or_ice_at_rest(beyond, stall):
    velocity = field(lambda x, y: np.where(x > 49e3, 5.0, beyond))
    line = trace(velocity, SITE + 123, np.array([0, 80e3]))
    assert line.ending == "divide"
    assert 0 < line.end.real - stall < 25


def test_a_line_ends_in_an_eddy_that_it_would_circle_for_ever():
    def flow(x, y):  # upstream, every line winds onto the circle of 5 km
        place = x + 1j * y
        return 1e-4 * place * (1j + 2 * np.tanh(np.abs(place) / 5e3 - 1))

    line = trace(field(flow), SITE, np.array([0, 500e3]))
    assert line.ending == "divide"
    assert abs(line.end) == pytest.approx(5e3, abs=300) and line.reach < 150e3


def test_a_line_follows_a_ridge_without_jitter():
    distances = np.arange(0, 150e3, 1e3)
    line = trace(field(lambda x, y: A * x + 0.01j), SITE, distances)
    exact = SITE.real * np.exp(-A * line.travel_time) + 1j * (SITE.imag - 0.01 * line.travel_time)
    assert line.ending == "length" and (np.diff(line.places.real) <= 0).all()
    assert np.abs(line.places - exact).max() < 0.1


def test_a_line_ends_at_a_gap_one_node_wide_and_at_the_edge():
    holed = field(lambda x, y: np.where(x == 50e3, np.nan, 10 + A * x))
    line = trace(holed, SITE, np.array([0, 47.9e3, 80e3]))
    assert (line.ending, line.reach) == ("gap", pytest.approx(48e3, abs=3))
    assert strain_rates(holed, line.places[1]) == pytest.approx((A, 0))
    line = trace(field(lambda x, y: 10 + 0 * x), SITE, np.array([0, 120e3, 121e3]))
    assert (line.ending, line.reach) == ("edge", 120e3)
    np.testing.assert_allclose(line.travel_time, [0, 12e3, np.nan])
