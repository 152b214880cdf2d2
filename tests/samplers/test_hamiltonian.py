"""The tuning and the statistics of the No-U-Turn sampler."""

import numpy as np
import pytest

from firnfleet.ensemble.inference.samplers import metric
from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian
from firnfleet.ensemble.inference.samplers.trajectory import Point, Trajectory
from tests.samplers.chains import bounded, rotated_normal, run, target_of


def standard_normal(size):
    return target_of(size, lambda x: (-0.5 * x @ x, -x))


def widths_in_the_metric(whiten, state):
    return np.linalg.svd(whiten @ state["factor"], compute_uv=False)


def test_a_stiff_density_is_learnt_from_no_first_guess():
    target, whiten = rotated_normal(np.logspace(0, -4, 10))
    chain = run(Hamiltonian(), target, 200, 50)
    np.testing.assert_allclose(widths_in_the_metric(whiten, chain.state), 1, atol=0.1)
    assert chain.statistics["n_steps"].mean() < 10


def test_a_good_guess_survives_fewer_draws_than_dimensions():
    widths = np.linspace(0.95, 1.05, 300)  # the guess is the identity

    def gradient(x):
        scores = x / widths
        return -(scores**2 / 2 + scores**4 / 400).sum(), -(scores + scores**3 / 100) / widths

    chain = run(Hamiltonian(), target_of(300, gradient, spread=widths), 100, 0)
    np.testing.assert_allclose(widths_in_the_metric(np.diag(1 / widths), chain.state), 1, atol=0.1)


def test_a_fixed_identity_is_not_stored():
    state = run(Hamiltonian(adapt_metric=False), standard_normal(200), 50, 0).state
    assert max(np.size(value) for value in state.values()) == 200


@pytest.mark.parametrize("wanted", [0.6, 0.8, 0.95])
def test_the_acceptance_reaches_its_target(wanted):
    sampler = Hamiltonian(adapt_metric=False, target_acceptance=wanted)
    chain = run(sampler, standard_normal(50), 400, 300)
    assert chain.statistics["acceptance_rate"].mean() == pytest.approx(wanted, abs=0.06)


def test_the_depth_limits_a_trajectory():
    target, _ = rotated_normal([1.0, 1e-3])
    statistics = run(Hamiltonian(adapt_metric=False, max_depth=3), target, 50, 50).statistics
    assert statistics["tree_depth"].max() == 3
    assert statistics["n_steps"].max() == 7


def test_the_energy_is_that_of_a_standard_normal_momentum():
    statistics = run(Hamiltonian(), standard_normal(20), 100, 1000).statistics
    assert (statistics["energy"] + statistics["lp"]).mean() == pytest.approx(10, abs=0.4)
    assert not statistics["diverging"].any()


def test_a_wall_is_reported_as_a_divergence():
    assert run(Hamiltonian(), bounded()[0], 50, 100).statistics["diverging"].any()


def test_the_integrator_is_of_second_order():
    def error(steps):
        path = Trajectory(standard_normal(1).gradient, np.array([[2.0]]), 1 / steps, None)
        point = Point(np.ones(1), np.zeros(1), -np.ones(1) / steps, 0.0, 0.0)
        for _ in range(steps):
            point = path.leapfrog(point)
        return point.position[0] - np.cos(2.0)

    assert error(20) / error(40) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("warmup", [20, 35, 100, 1000])
def test_windows_follow_one_another_and_leave_the_step_size_time_to_settle(warmup):
    windows = dict.fromkeys(metric.window(index, warmup) for index in range(warmup))
    steps = [index for window in windows if window for index in window]
    assert steps == list(range(len(steps)))
    assert warmup / 2 <= len(steps) <= warmup - 10
