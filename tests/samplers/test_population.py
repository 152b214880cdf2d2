"""Tempered populations keep the contract of samplers, and find the evidence."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.inference.diagnostics import diagnose
from tests.samplers.chains import banana, bounded, correlated, sweeps, two_modes


def temper(log_likelihood, size, count=1, particles=256, seed=0):
    """Return the draws of `count` sweeps, and the log evidence."""
    source = sweeps(log_likelihood, size, particles, np.random.default_rng(seed))
    stages = list(itertools.islice(source, count))
    draws = np.vstack([stage.particles[:, :-1] for stage in stages])
    return draws, np.logaddexp(*stages[-1].best_evidence()) - np.log(2), stages[-1]


@pytest.mark.parametrize("density", [correlated, bounded, banana])
def test_a_known_distribution_is_recovered(density):
    target, to_uniform = density()

    def log_likelihood(x):  # under a prior of width 3
        return np.fmax(target.log_density(3 * x), -np.inf) + x @ x / 2

    fractions = to_uniform(3 * temper(log_likelihood, target.size, 6)[0])
    for level in (0.05, 0.25, 0.5, 0.75, 0.95):
        error = (fractions < level).mean(axis=0) - level
        assert np.abs(error).max() < 4 * np.sqrt(level * (1 - level) / 800)


def test_intervals_of_90_percent_cover_the_truth_that_often():
    rng, covered = np.random.default_rng(3), []
    for seed in range(40):
        truth = rng.standard_normal(3)
        seen = truth + rng.logistic(scale=0.5, size=(2, 3))
        draws, *_ = temper(lambda x, y=seen: -2 * np.log(np.cosh(y - x)).sum(), 3, 2, 64, seed)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        covered.extend((low < truth) & (truth < high))
    assert stats.binomtest(sum(covered), len(covered), 0.9).pvalue > 0.01


def test_two_modes_get_their_weights():
    draws, evidence, _ = temper(two_modes, 2, 3)
    assert (draws[:, 0] > 0).mean() == pytest.approx(0.9, abs=0.05)
    assert evidence == pytest.approx(0, abs=0.3)


def test_both_estimates_give_the_evidence_of_a_linear_model():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((12, 4))
    seen = design @ rng.standard_normal(4) + 0.1 * rng.standard_normal(12)
    exact = stats.multivariate_normal(cov=design @ design.T + 0.01 * np.eye(12)).logpdf(seen)
    constant = -6 * np.log(2 * np.pi * 0.01)
    _, evidence, stage = temper(lambda x: constant - 50 * np.sum((seen - design @ x) ** 2), 4)
    assert evidence == pytest.approx(exact, abs=0.2)
    assert np.mean(stage.log_evidence) == pytest.approx(exact, abs=0.8)


def test_particles_do_not_lag_down_a_funnel():
    """Five means and a common s.d. that is far smaller than its prior suggests, from 200 data."""

    def log_likelihood(x):
        return -200 * 2 * x[0] - (200 * 1e-4 + 40 * x[1:] @ x[1:]) / 2 * np.exp(-4 * x[0])

    def marginal(s):
        return (
            np.exp(log_likelihood(np.r_[s, [0] * 5]) - 800 - s**2 / 2)
            / (1 + 40 * np.exp(-4 * s)) ** 2.5
        )

    mass = integrate.quad(marginal, -2.6, -2, epsabs=0)[0]
    mean = integrate.quad(lambda s: s * marginal(s), -2.6, -2, epsabs=0)[0] / mass
    draws, evidence, _ = temper(log_likelihood, 6)
    assert draws[:, 0].mean() == pytest.approx(mean, abs=0.008)
    assert evidence == pytest.approx(800 + np.log(mass / np.sqrt(2 * np.pi)), abs=0.3)


def test_particles_that_never_move_do_not_pass_for_independent_draws():
    draws = np.tile(np.random.default_rng(0).standard_normal((4, 100)), 10)
    assert diagnose(draws)[1] > 2000
    assert diagnose(draws, particles=np.arange(1000) % 100)[1] < 500


def test_a_likelihood_that_is_hardly_ever_finite_is_a_clear_error():
    with pytest.raises(RunError, match=r"could not start.* of 256 draws"):
        temper(lambda x: 0.0 if x[0] > 3 else -np.inf, 1)


@pytest.mark.parametrize("shares", [1, 3, 4, 5, 11])
def test_shares_divide_all_the_particles_among_them(shares):
    teams = [Share(index, shares).team(4) for index in range(shares)]
    taken = [(c, i) for chains, team in teams for c in chains for i in team.of(32)]
    assert taken == list(itertools.product(range(4), range(32)))
