"""The sum over breaks against every partition of a short series, one by one."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from firnfleet.jobs.statistics.change_points import ChangePointModel

VALUES = np.array([0.1, -0.1, 0.7, 0.5, 0.6, -0.2])
YEARS = np.array([1, 3, 1, 2, 1, 4])
PLACES = np.arange(1, 6)
NOISE, SPREAD, SPACING = 0.25, 0.4, 4.0
PERIODS = ChangePointModel(VALUES, YEARS, PLACES, SPACING, NOISE, SPREAD)
CONSTANT = 0.5 * np.log(YEARS / (2 * np.pi)).sum()


def log_density(places):
    period = np.searchsorted(places, np.arange(6), side="right")
    covariance = SPREAD**2 * (period[:, None] == period) + np.diag(NOISE**2 / YEARS)
    return multivariate_normal(cov=covariance).logpdf(VALUES)


def partitions():
    """Return the log of prior times density, by the lengths of the periods."""
    chance = 1 - np.exp(-YEARS[:-1] / SPACING)
    return {
        tuple(np.add.reduceat(YEARS, [0, *places])): log_density(places)
        + np.log(np.where(np.isin(PLACES, places), chance, 1 - chance)).sum()
        for count in range(6)
        for places in combinations(PLACES, count)
    }


def test_the_evidence_is_the_sum_over_partitions():
    total = logsumexp(list(partitions().values()))
    assert PERIODS.log_evidence() + CONSTANT == pytest.approx(total, abs=1e-9)


def test_given_breaks_are_certain():
    periods = ChangePointModel(VALUES, YEARS, np.array([2, 5]), None, NOISE, SPREAD)
    assert periods.log_evidence() + CONSTANT == pytest.approx(log_density([2, 5]), abs=1e-9)
    assert periods.most_probable().tolist() == [4, 4, 4]


def test_the_most_probable_partition_is_found():
    weights = partitions()
    assert tuple(PERIODS.most_probable()) == max(weights, key=weights.get)


def test_partitions_are_drawn_as_often_as_they_are_probable():
    rng, weights = np.random.default_rng(0), partitions()
    counts = Counter(tuple(PERIODS.draw(rng)) for _ in range(4000))
    total = logsumexp(list(weights.values()))
    for lengths, weight in weights.items():
        assert counts[lengths] / 4000 == pytest.approx(np.exp(weight - total), abs=0.025)


@pytest.mark.parametrize("noise", [0.01, 0.25, 2.0])
def test_a_long_series_agrees_with_the_recursion_written_plainly(noise):
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(0, SPREAD, 4), 10) + rng.normal(0, 0.2, 40)
    chance, before = 1 - np.exp(-1 / SPACING), [0.0]
    for end in range(1, 41):
        terms = [
            before[start]
            + multivariate_normal(cov=SPREAD**2 + noise**2 * np.eye(end - start)).logpdf(
                values[start:end]
            )
            + (end - start - 1) * np.log(1 - chance)
            for start in range(end)
        ]
        before.append(logsumexp(terms) + np.log(chance))
    model = ChangePointModel(values, np.ones(40, int), np.arange(1, 40), SPACING, noise, SPREAD)
    expected = before[-1] - np.log(chance) + 20 * np.log(2 * np.pi)
    assert model.log_evidence() == pytest.approx(expected, rel=1e-10)
