"""Laplace errors as Gaussian ones of random variance."""

import numpy as np
import pytest
from scipy import stats

from firnfleet.ensemble.inference.inverse import scale_mixture
from firnfleet.ensemble.inference.inverse.error_models import LAPLACE
from firnfleet.ensemble.inference.inverse.gaussian_process import (
    matern_process,
)
from firnfleet.ensemble.inference.inverse.histories import Histories, HistoryProblem
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.scale_mixture import (
    ScaleMixture,
    draw_variances,
    mirror_variances,
)
from firnfleet.ensemble.inference.samplers.state import flatten


@pytest.mark.parametrize("residual", [0.0, -0.05, 3.0])
def test_variances_have_their_conditional_distribution(residual):
    drawn = draw_variances(np.full(20_000, residual), np.random.default_rng(1))
    size = abs(residual)
    exact = stats.geninvgauss(0.5, 2**0.5 * size, scale=size / 2**0.5) if size else stats.gamma(0.5)
    assert exact.cdf(np.quantile(drawn, [0.05, 0.5, 0.95])) == pytest.approx(
        [0.05, 0.5, 0.95], abs=0.01
    )


def test_mirroring_keeps_the_distribution_and_changes_sides():
    residuals, rng = np.full(20_000, -3.0), np.random.default_rng(1)
    drawn = draw_variances(residuals, rng)
    mirrored = mirror_variances(drawn, residuals, rng)
    assert (
        stats.kstest(mirrored, stats.geninvgauss(0.5, 3 * 2**0.5, scale=3 / 2**0.5).cdf)[1] > 0.01
    )
    assert stats.spearmanr(drawn, mirrored).statistic < -0.2


class Bent:
    """One history, which is seen through a curve."""

    def predict(self, values):
        return {"y": np.exp(values["x"] / 2)}

    def slopes(self, values):
        return self.predict(values), np.exp(values["x"] / 2)[None, None] / 2


def sampler_and_target():
    unknowns = Histories({"x": matern_process(np.arange(3.0), 0, 1, 1)}, {})
    observed = Observations(np.array([1.5, np.nan, np.nan]), 1 / 3, errors=LAPLACE)
    problem = HistoryProblem(unknowns, Bent(), {"y": observed})
    sampler = ScaleMixture(problem, problem.search(unknowns.centre))
    return sampler, sampler.target()


@pytest.mark.parametrize("changed", [{}, {"_ROUNDING_COST": 10}, {"_OUTLYING": 0.5}])
def test_draws_are_of_the_exact_posterior_whatever_the_constants(monkeypatch, changed):
    for name, value in changed.items():
        monkeypatch.setattr(scale_mixture, name, value)
    (sampler, target), rng = sampler_and_target(), np.random.default_rng(2)
    state, draws = sampler.start(target, rng), []
    for index in range(3000):
        state, _ = sampler.step(target, state, rng, index, 0)
        draws.append(state.position[0])
    grid = np.linspace(-6, 4, 10_001)
    weights = stats.norm.pdf(grid) * np.exp(-(2**0.5) * 3 * abs(np.exp(grid / 2) - 1.5))
    exact = np.interp(np.quantile(draws, [0.1, 0.5, 0.9]), grid, weights.cumsum() / weights.sum())
    assert exact == pytest.approx([0.1, 0.5, 0.9], abs=0.035)


def test_a_step_depends_on_the_state_alone():
    (sampler, target), rng = sampler_and_target(), np.random.default_rng(3)
    state = sampler.start(target, rng)
    for index in range(20):
        fresh, fresh_target = sampler_and_target()
        again, reported = fresh.step(fresh_target, state, np.random.default_rng(index), index, 10)
        state, statistics = sampler.step(target, state, np.random.default_rng(index), index, 10)
        np.testing.assert_equal((flatten(again), reported), (flatten(state), statistics))
        assert statistics["lp"] == pytest.approx(target.log_density(state.position))
