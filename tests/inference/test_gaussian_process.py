"""The banded priors against the covariances that they stand for."""

import numpy as np
import pytest
from scipy.linalg import solveh_banded

from firnfleet.ensemble.inference.inverse.gaussian_process import (
    Anchor,
    independent_histories,
    matern_process,
    matern_whitener,
)
from firnfleet.ensemble.inference.inverse.observations import effective_counts
from firnfleet.ensemble.inference.inverse.trends import Trend

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 40))


def matern(first, second, timescale, sd):
    lag = np.sqrt(3) * np.abs(np.subtract.outer(first, second)) / timescale
    return sd**2 * (1 + lag) * np.exp(-lag)


def covariance(whitener):
    return np.linalg.inv((whitener.T @ whitener).toarray())


@pytest.mark.parametrize(("count", "error"), [(1, 1e-7), (9, 1e-7), (40, 1e-3)])
def test_the_covariance_is_materns_and_exact_within_the_neighbours(count, error):
    times = TIMES[:count]
    found = covariance(matern_whitener(times, 5, 2))
    np.testing.assert_allclose(found, matern(times, times, 5, 2), atol=error)


def test_a_process_may_be_held_to_zero():
    times = TIMES[:8]
    to_zero = matern(times, -1, 5, 2)
    expected = matern(times, times, 5, 2) - np.outer(to_zero, to_zero) / 4
    found = covariance(matern_whitener(times, 5, 2, zero_at=-1))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_histories_are_interleaved_and_independent(count):
    means = [TIMES, *range(1, count)]
    processes = [matern_process(TIMES, mean, 2 + i, 1 + i) for i, mean in enumerate(means)]
    prior = independent_histories(processes)
    assert prior.mean[count : 2 * count].tolist() == [TIMES[1], *range(1, count)]
    expected = sum(
        np.kron(covariance(each.whitener), np.diag(unit))
        for each, unit in zip(processes, np.eye(count), strict=True)
    )
    np.testing.assert_allclose(np.linalg.inv(prior.precision.toarray()), expected, atol=1e-8)
    from_band = solveh_banded(prior.precision_band(), np.eye(prior.mean.size))
    np.testing.assert_allclose(from_band, expected, atol=1e-8)


def test_the_spread_may_change_with_time():
    times, sd = TIMES[:9], np.linspace(1, 3, 9)
    expected = matern(times, times, 5, 1) * np.outer(sd, sd)
    np.testing.assert_allclose(covariance(matern_whitener(times, 5, sd)), expected, atol=1e-7)


@pytest.mark.parametrize("step", [20, 250])
def test_a_slow_process_keeps_its_covariance_on_a_fine_grid(step):
    times = step * np.arange(3000.0)
    first = np.eye(1, times.size)[0]
    prior = independent_histories([matern_process(times, 0, 30000, 1)])
    found = solveh_banded(prior.precision_band(), first)
    np.testing.assert_allclose(found, matern(times, 0, 30000, 1), atol=0.02)


@pytest.mark.parametrize("anchored", [False, True])
def test_trends_and_an_anchor_are_those_of_a_dense_gaussian(anchored):
    """The dense one is over the anchor's time, the history's times and the slope."""
    times = np.append(-1, TIMES[:8])
    shape = np.sin(times)
    mean = np.append(3 + 1.5 * shape, 1.5)
    of_slope = 0.7 * np.append(shape, 1)
    expected = np.pad(matern(times, times, 5, 2) + 4**2, (0, 1)) + np.outer(of_slope, of_slope)
    if anchored:
        gain = expected[0] / (expected[0, 0] + 0.5**2)
        mean, expected = mean + gain * (7 - mean[0]), expected - np.outer(gain, expected[0])

    trends = {"centre": Trend(1, 0, 4), "slope": Trend(shape[1:], 1.5, 0.7)}
    anchor = Anchor(-1, 7, 0.5, {"centre": 1, "slope": shape[0]}) if anchored else None
    other = matern_process(times[1:], 0, 1, 1, trends={"other": Trend(1, 0, 1)})
    process = matern_process(times[1:], 3, 5, 2, trends=trends, anchor=anchor)
    prior = independent_histories([other, process])

    def values(white):
        draw = prior.whitening().unwhiten(white)
        return np.append((prior.mean + draw[:16])[1::2], prior.coefficients(draw[16:])["slope"])

    size = sum(prior.basis.shape)
    np.testing.assert_allclose(values(np.zeros(size)), mean[1:], atol=1e-7)
    root = np.array([values(unit) - mean[1:] for unit in np.eye(size)])
    np.testing.assert_allclose(root.T @ root, expected[1:, 1:], atol=1e-6)
    np.testing.assert_allclose(prior.sd[1::2] ** 2, np.diag(expected)[1:-1])


def test_effective_counts_are_one_over_the_sum_over_all_pairs():
    expected = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / 4).sum(axis=1)
    np.testing.assert_allclose(1 / effective_counts(TIMES, 4), expected)
    np.testing.assert_allclose(effective_counts(TIMES, 1e-4), 1)
