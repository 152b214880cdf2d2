"""The rounds of the emulator sampler, against exact posteriors, and each of its checks."""

import io
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.emulation.annealing import anneal, thinned
from firnfleet.ensemble.inference.emulation.calls import Calls
from firnfleet.ensemble.inference.emulation.emulator import Posterior, fit_emulator
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.inference.emulation.moves import HamiltonianMoves
from firnfleet.ensemble.inference.emulation.rounds import (
    MOST_ROUNDS,
    Emulation,
    Round,
    least_budget,
)
from firnfleet.ensemble.inference.emulation.states import pack, unpack
from firnfleet.ensemble.storage.rounds import MOST_ROUNDS as STORED_ROUNDS

pytestmark = pytest.mark.filterwarnings("error")


class Run(NamedTuple):
    emulation: Emulation
    rounds: list[Round]
    points: np.ndarray
    residuals: np.ndarray

    @property
    def outcome(self):
        return self.emulation.conclude(self.rounds[-1], self.points, self.residuals)

    @property
    def draws(self):
        return self.points[self.outcome.draws]

    @property
    def last_calls(self):
        return np.arange(len(self.points))[-len(self.rounds[-1].points) :]


def run(model, size, budget=500):
    """Make every round, and hold them to their limits."""
    emulation = Emulation(size, budget, seed=0)
    rounds = [emulation.first()]
    points, residuals = rounds[0].points, model(rounds[0].points)
    while not rounds[-1].is_last:
        rounds.append(emulation.after(len(rounds), rounds[-1], points, residuals))
        points = np.vstack([points, rounds[-1].points])
        residuals = np.vstack([residuals, model(rounds[-1].points)])
        assert len(rounds) <= MOST_ROUNDS == STORED_ROUNDS
        assert len(rounds[-1].points)
    assert len(points) == budget
    assert np.isfinite(points).all()
    return Run(emulation, rounds, points, residuals)


def linear(size, observations, sd, scatter=1.0):
    """Return a linear model, with the mean and s.d. of its posterior."""
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((observations, size)) / sd
    data = matrix @ rng.standard_normal(size) + scatter * rng.standard_normal(observations)
    inverse = np.linalg.pinv(np.vstack([matrix, np.eye(size)]))
    mean = inverse[:, :observations] @ data
    return (lambda z: z @ matrix.T - data), mean, np.linalg.norm(inverse, axis=1)


def assert_right(done, mean, sd):
    assert done.outcome.doubts == ()
    assert (done.draws.mean(axis=0) - mean) / sd == pytest.approx(0, abs=0.25)
    assert done.draws.std(axis=0) / sd == pytest.approx(1, abs=0.2)


def failing(fails, residuals, value=np.nan):
    return np.where(fails[:, None], value, residuals)


@pytest.fixture(scope="module")
def plain():
    return run(linear(3, 5, 0.5)[0], 3)


def test_a_linear_model_gives_its_exact_posterior(plain):
    assert_right(plain, *linear(3, 5, 0.5)[1:])
    assert set(plain.outcome.draws) <= set(plain.last_calls)
    assert (np.diff(plain.outcome.draws) < 0).mean() > 0.4


@pytest.mark.parametrize(
    ("size", "observations", "sd", "scatter"),
    [(1, 1, 0.1, 1), (40, 2, 0.01, 1), (22, 2000, 1, 1), (4, 2, 1e-8, 1), (22, 50, 0.1, 1000)],
    ids=["one unknown", "few data", "many data", "precise data", "data that do not fit"],
)
def test_any_shape_of_linear_model_is_right_at_the_least_budget(size, observations, sd, scatter):
    model, mean, exact_sd = linear(size, observations, sd, scatter)
    assert_right(run(model, size, least_budget(size)), mean, exact_sd)


def test_outputs_that_never_change_leave_the_prior():
    assert_right(run(lambda z: np.ones((len(z), 2)), 21), 0, 1)


def test_the_weights_undo_the_flattening_and_any_error_of_the_emulator(plain):
    """The last round is told of a further observation, which the emulator has never seen."""
    _, mean, sd = linear(3, 5, 0.5)
    further = np.zeros(len(plain.points))
    further[plain.last_calls] = (plain.points[plain.last_calls, 0] - mean[0]) / sd[0] - 1
    draws = plain._replace(residuals=np.column_stack([plain.residuals, further])).draws
    assert (draws[:, 0].mean() - mean[0]) / sd[0] == pytest.approx(0.5, abs=0.1)
    assert draws[:, 0].std() / sd[0] == pytest.approx(0.5**0.5, abs=0.1)


def test_two_modes_get_their_masses():
    done = run(lambda z: np.hstack([(z * z - 2) / 0.1, (z - 1) / 1.3]), 1, 600)
    odds = np.exp(2 * 2**0.5 / 1.3**2)
    assert done.outcome.doubts == ()
    assert (done.draws > 0).mean() == pytest.approx(odds / (1 + odds), abs=0.05)


def test_failed_and_overflowing_calls_have_no_weight():
    def model(z):
        return failing(z[:, 0] > 1, failing(z[:, 0] < 0, z, np.nan), 1e200)

    exact = stats.truncnorm(0, 2**0.5, scale=0.5**0.5)
    done = run(model, 1, 1000)
    assert_right(done, exact.mean(), exact.std())
    assert ((done.draws >= 0) & (done.draws <= 1)).all()


def test_a_model_that_nearly_always_fails_ends_the_run():
    with pytest.raises(RunError, match="only 0 of 50 calls finished"):
        run(lambda z: z * np.nan, 2)
    with pytest.raises(RunError, match=r"only \d of \d+ calls finished"):
        run(lambda z: failing(np.arange(len(z)) > 0, z), 8)


def test_a_last_round_that_fails_is_said_to(plain):
    residuals = plain.residuals.copy()
    residuals[plain.last_calls[60:]] = np.inf
    assert "Only 60 of the last" in plain._replace(residuals=residuals).outcome.doubts[0]
    residuals[plain.last_calls] = np.nan
    with pytest.raises(RunError, match="calls of its last round failed"):
        plain.emulation.conclude(plain.rounds[-1], plain.points, residuals)


def test_a_noisy_model_fails_the_weights_and_keeps_each_last_call_once():
    rng = np.random.default_rng(0)
    done = run(lambda z: 10 * z + 3 * rng.standard_normal(z.shape), 2)
    assert done.outcome.ess < 100
    assert f"an ESS of {int(done.outcome.ess)} where 100 is needed" in done.outcome.doubts[0]
    assert sorted(done.outcome.draws) == list(done.last_calls)


def test_a_misfit_that_drowns_the_weights_in_rounding_is_doubted():
    done = run(lambda z: np.full((len(z), 1), 1e12), 21)
    assert "cannot be weighed" in done.outcome.doubts[0]


def test_three_probable_calls_that_the_draws_miss_are_doubted(plain):
    """Some draws of the prior turn out to fit the data."""
    central = np.argsort((plain.points[:50] ** 2).sum(axis=1))[:10]
    worst = central[np.argsort(-(plain.residuals[central] ** 2).sum(axis=1))]
    for count, doubts in ((2, 0), (3, 1)):
        residuals = plain.residuals.copy()
        residuals[worst[:count]] = 0
        outcome = plain._replace(residuals=residuals).outcome
        assert len(outcome.doubts) == doubts
    assert "miss or underrate 3 earlier calls" in outcome.doubts[0]


def test_a_rival_search_that_the_draws_miss_is_doubted():
    """With so many unknowns the draws follow one search, and the other found the mirror image."""
    done = run(lambda z: (z[:, :1] ** 2 - 1) / 0.05, 21, 1100)
    assert done.outcome.ess > 300
    assert "found by 1 of the 2 search" in done.outcome.doubts[0]


@pytest.mark.parametrize(
    ("output", "sign"),
    [
        (lambda x: x * x - 1, "correlation with its tangent plane"),
        (lambda x: x + 1.4 * np.exp(-((x + 1) ** 2) / 0.2) - 0.1, "against its slope"),
    ],
)
def test_a_model_that_may_have_other_modes_is_doubted_if_searches_were_few(output, sign):
    doubt = run(lambda z: output(z[:, :1]) / 0.03, 21).outcome.doubts[-1]
    assert "only 1 of the 6 searches" in doubt
    assert sign in doubt
    assert "chains.budget to 3072" in doubt


def test_a_poorly_mixed_sampler_is_doubted(plain):
    last = plain.rounds[-1]
    stuck = replace(last, state=pack(replace(unpack(last.state), memory=0.9)))
    assert "correlation of 0.90" in plain._replace(rounds=[stuck]).outcome.doubts[0]


def test_each_round_follows_from_a_stored_copy_of_the_one_before(plain):
    made = 0
    for number, last in enumerate(plain.rounds[:-1], 1):
        made, file = made + len(last.points), io.BytesIO()
        assert all(array.dtype.kind in "if" for array in last.state.values())
        np.savez(file, **last.state)
        file.seek(0)
        copy = Round(last.points.copy(), dict(np.load(file, allow_pickle=False)), last.is_last)
        points, residuals = (np.asfortranarray(a[:made]) for a in (plain.points, plain.residuals))
        again = Emulation(3, 500, 0).after(number, copy, points, residuals)
        np.testing.assert_array_equal(again.points, plain.rounds[number].points)
        np.testing.assert_equal(again.state, plain.rounds[number].state)


def test_hamiltonian_moves_reach_the_ends_of_a_bent_ridge():
    """Given x, y is normal about 0.3 x² / 1.04, so its variance follows by quadrature over x."""
    rng = np.random.default_rng(0)
    points = 1.5 * rng.standard_normal((150, 2))
    calls = Calls.of(points, (points[:, 1:] - 0.3 * points[:, :1] ** 2) / 0.2)
    posterior = Posterior(fit_emulator(calls, Gaussian(np.zeros(2), np.eye(2)), 150), 1.0)
    moves = HamiltonianMoves(posterior, Gaussian(np.zeros(2), np.diag([1, 0.2])))
    draws, memory = anneal(moves, 4000, 10, rng)
    x = np.linspace(-6, 6, 1001)
    weights = stats.norm.pdf(x) * stats.norm.pdf(0.3 * x * x, scale=1.04**0.5)
    variance = np.cov(0.3 * x * x / 1.04, aweights=weights, ddof=0) + 0.04 / 1.04
    assert draws[:, 1].std() == pytest.approx(variance**0.5, rel=0.05)
    assert memory < 0.25


def test_thinning_keeps_the_moments_better_than_chance():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((1600, 5))
    kept = thinned(draws, 200, rng)
    assert len(np.unique(kept, axis=0)) == 200
    assert kept.mean(axis=0) == pytest.approx(draws.mean(axis=0), abs=0.04)
    assert kept.std(axis=0) == pytest.approx(draws.std(axis=0), abs=0.04)
