"""The search of the prior, and the test for mass that draws lack."""

import numpy as np
import pytest
from scipy import stats

from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT, find_missing_mass
from tests.samplers.chains import from_prior, search, sweeps, two_modes


@pytest.mark.parametrize("seed", range(3))
def test_the_period_of_a_cycle_is_found(seed):
    """Its peak covers a three-thousandth of the prior, and no slope leads to it."""
    times = np.sort(np.random.default_rng(0).uniform(0, 300, 150))
    record = np.sin(2 * np.pi * times / 5)

    def period(score):
        return 2 + 498 * stats.norm._cdf(score)

    def log_density(x):
        angle = 2 * np.pi * times / period(x[0])
        misfit = record - x[1] * np.sin(angle) - x[2] * np.cos(angle)
        return -(misfit @ misfit) / 2 / 0.5**2 - x @ x / 2

    best = search(from_prior(3, log_density), seed=seed).modes.modes[0].centre
    assert (period(best[0]), *best[1:]) == pytest.approx((5, 1, 0), abs=0.02)


def test_peaks_are_counted_once_and_weighed():
    found = search(from_prior(2, lambda x: two_modes(x) - x @ x / 2))
    assert found.peaks == 2
    centres = [mode.centre for mode in found.modes.modes[:2]]
    np.testing.assert_allclose(centres, [[0.8, 0.8], [-0.6, -0.6]], atol=0.02)
    positions, heights = found.sample[:, :-1], found.sample[:, -1]
    weights = np.exp(found.log_weights(positions, heights))
    assert np.average(positions[:, 0] > 0.4, weights=weights) == pytest.approx(0.9, abs=0.03)


def test_a_broad_base_under_a_spike_is_kept():
    def log_density(x):
        return np.logaddexp(*(-(x @ x) / 2 / sd**2 - 2 * np.log(sd) for sd in (0.003, 0.2)))

    draws = search(from_prior(2, log_density)).modes.draw(2000, np.random.default_rng(0))
    assert (np.linalg.norm(draws, axis=1) > 0.05).mean() == pytest.approx(0.5, abs=0.15)


def test_nothing_is_found_in_noise_or_with_no_budget():
    noise = np.random.default_rng(0)
    assert search(from_prior(1, lambda x: noise.normal(0, 0.1) - x @ x / 2)) is None
    assert search(from_prior(1, lambda x: -x @ x / 2), budget=50) is None
    assert search(from_prior(1, lambda x: -np.inf)) is None


def test_a_population_regains_a_mode_that_tempering_lost():
    """The spike holds half of the mass, in a millionth of the prior."""

    def log_likelihood(x):
        spike = -np.log(0.001**2) - (x - 0.3) @ (x - 0.3) / 2 / 0.001**2
        broad = -np.log(0.3**2) - (x - 0.3) @ (x - 0.3) / 2 / 0.3**2
        return np.logaddexp(spike, broad) + x @ x / 2

    def in_spike(found):
        stage = next(sweeps(log_likelihood, 2, 256, np.random.default_rng(0), found))
        return (np.abs(stage.particles[:, :2] - 0.3).max(axis=1) < 0.005).mean()

    assert in_spike(None) < 0.1
    found = search(from_prior(2, lambda x: log_likelihood(x) - x @ x / 2))
    assert in_spike(found) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("lost", [0, 0.1])
def test_draws_that_lack_a_mode_are_told_from_exact_ones(lost, seed):
    rng, wide = np.random.default_rng(seed), stats.norm(2, 4)

    def weighed(x):
        density = 0.9 * stats.norm.pdf(x) + 0.1 * stats.norm.pdf(x, 6, 0.5)
        return {"x": x, LOG_WEIGHT: np.log(density) - wide.logpdf(x)}

    second = rng.random((4, 200)) < 0.1 - lost
    draws = rng.normal(6 * second, np.where(second, 0.5, 1))
    lack = find_missing_mass(weighed(wide.rvs(1500, rng)), weighed(draws), 800)
    if lost:
        assert lack.name == "x"
        assert lack.near > 4
        assert lack.share == pytest.approx(0.1, abs=0.04)
    else:
        assert lack is None
