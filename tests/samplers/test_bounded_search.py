"""The search for a chain's start within bounds."""

import numpy as np
import pytest

from firnfleet.ensemble.inference.inverse.bounded_search import BoundedSearch


def in_unit_box(size, gradient, curvature):
    low, high, guess = np.zeros(size), np.ones(size), np.full(size, 0.45)
    groups = np.arange(size)
    return BoundedSearch(low, high, guess, groups, lambda x: gradient(x)[0], gradient, curvature)


def two_wells(size):
    """Each unknown has its best mode near 0.7, and one that is about 32 worse near 0.3."""

    def gradient(x):
        wells, slope = 300 * (x - 0.3) * (x - 0.7), 300 * (2 * x - 1)
        return -(wells @ wells + 400 * np.sum((x - 0.7) ** 2)) / 2, -wells * slope - 400 * (x - 0.7)

    return in_unit_box(size, gradient, lambda x: np.diag((300 * (2 * x - 1)) ** 2 + 400))


def test_a_fit_finds_an_inner_mode_and_keeps_a_typical_distance_from_a_bound():
    """The second unknown is exponential, with its mode on the bound and a mean of 1/200."""

    def gradient(x):
        return -5e3 * (x[0] - 0.8) ** 2 - 200 * x[1], np.array([-1e4 * (x[0] - 0.8), -200])

    search = in_unit_box(2, gradient, lambda x: np.diag([1e4, 0]))
    inner, pressed = search.fit(search.guess)
    assert inner == pytest.approx(0.8, abs=0.002)
    assert pressed == pytest.approx(1 / 200, rel=0.3)
    typical, at_mode = np.array([0.8, 1 / 200]), np.array([0.8, 1e-9])
    np.testing.assert_array_equal(search.splice(at_mode, typical), typical)


def test_a_splice_takes_the_better_part_of_each_point():
    one, other = np.array([0.7, 0.7, 0.3]), np.array([0.3, 0.3, 0.7])
    for pair in ((one, other), (other, one)):
        np.testing.assert_array_equal(two_wells(3).splice(*pair), 0.7)


def test_the_search_leaves_the_false_modes_that_one_fit_ends_in():
    search = two_wells(2)
    assert (search.fit(search.guess) < 0.4).all()
    np.testing.assert_allclose(search.best_fit(np.random.default_rng(0)), 0.7, atol=0.01)
