"""The sampler that proposes from a fitted mixture, and the pieces of that."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from firnfleet.ensemble.inference.modes import longest_stay
from firnfleet.ensemble.inference.proposals.mixture import Mixture
from firnfleet.ensemble.inference.proposals.transport import Transport, free_coefficients
from firnfleet.ensemble.inference.samplers.fitted import Fitted, FittedState, Kernel, Phase
from tests.samplers.chains import banana, from_prior, rotated_normal, run, search, two_modes


def bent(rng, size=4, drivers=2):
    shift, stretch = (
        0.1 * free * rng.standard_normal(free.shape) for free in free_coefficients(size, drivers)
    )
    factor = np.eye(size) + 0.3 * rng.standard_normal((size, size))
    return Transport(rng.standard_normal(size), factor, drivers, shift, stretch)


def searched(target, *lengths, **options):
    """Run a chain from what a search found."""
    found = search(target)
    return run(Fitted(findings=lambda: found), target, *lengths, **options)


def test_a_transport_has_its_inverse_and_its_jacobian():
    rng = np.random.default_rng(0)
    transport, x = Mixture.unpack(Mixture([bent(rng)]).pack(), 4).modes[0], rng.normal(size=(5, 4))
    straight, log_jacobian = transport.forward(x)
    np.testing.assert_allclose(transport.backward(straight), x, atol=1e-9)
    jacobian = (transport.forward(x[0] + 1e-7 * np.eye(4))[0] - straight[0]) / 1e-7
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobian[0], abs=1e-4)


@pytest.mark.parametrize("step", [0.4, 1.0])
def test_moves_about_a_wrong_mixture_keep_exact_draws_exact(step):
    rng = np.random.default_rng(1)
    mixture = Mixture([bent(rng, 2, 1), bent(rng, 2, 1)], np.array([0.8, 0.2]))
    start = x = rng.standard_normal((20_000, 2))
    for _ in range(10):
        here = mixture.locate(x)
        y = mixture.propose(here, step, rng).positions
        gain = (x**2 - y**2).sum(axis=1) / 2 + here.log_density - mixture.locate(y).log_density
        x = np.where((np.log(rng.random(len(x))) < gain)[:, None], y, x)
    assert (x != start).mean() > 0.8
    assert min(stats.kstest(column, "norm").pvalue for column in x.T) > 0.001


def test_warm_up_ends_when_a_narrow_gaussian_is_known():
    target, whiten = rotated_normal(np.geomspace(1e-5, 1, 6), mean=0.3)
    calls = []
    counted = replace(target, log_density=lambda x: calls.append(1) or target.log_density(x))
    found = search(target)
    scores = (run(Fitted(findings=lambda: found), counted, 1000, 400).draws - 0.3) @ whiten.T
    assert len(calls) < 2000  # of the 16,000 that warm-up may take
    assert np.abs(np.cov(scores.T) - np.eye(6)).max() < 0.35


@pytest.mark.parametrize("seed", range(3))
def test_a_sharp_mode_gets_its_weight(seed):
    target = from_prior(2, lambda x: two_modes(x) - x @ x / 2)
    assert (searched(target, 1000, 1000, seed).draws[:, 0] > 0).mean() == pytest.approx(
        0.9, abs=0.05
    )


def test_a_funnel_is_left_from_its_neck():
    target = from_prior(
        4, lambda x: -(x[0] ** 2) / 8 - 1.5 * x[0] - x[1:] @ x[1:] / 2 / np.exp(x[0])
    )
    with np.errstate(all="ignore"):
        scale = searched(target, 1000, 800).draws[:, 0]
    assert (scale.mean(), scale.std()) == pytest.approx((0, 2), abs=0.3)


def test_rough_ground_stalls_the_climbs_but_not_the_chain():
    target = from_prior(3, lambda x: -((x.round(3) - 0.5) ** 2).sum() / 2 / 0.02**2)
    draws = searched(target, 1000, 500).draws
    assert np.abs(draws.mean(axis=0) - 0.5).max() < 0.005
    np.testing.assert_allclose(draws.std(axis=0), 0.02, rtol=0.2)


def test_a_wild_mixture_does_not_take_the_model_far_outside_its_prior():
    seen = []
    target = from_prior(1, lambda x: seen.append(x[0]) or -x @ x / 2)
    wild = Mixture([Transport(np.zeros(1), np.array([[100.0]]))]).pack()
    state = FittedState(np.zeros(1), 0.0, Phase.READY, Kernel(wild, moves=500))
    Fitted().step(target, state, np.random.default_rng(0), 0, 0)
    assert 10 < np.abs(seen).max() < 20


def test_every_phase_can_be_stored():
    unbroken, restored = (searched(banana()[0], 330, 5, restore=r) for r in (False, True))
    assert Mixture.unpack(unbroken.state["mixture"], 2).modes[0].drivers == 1
    np.testing.assert_equal(restored.state, unbroken.state)


def test_a_search_that_stalls_can_be_stored():
    """The mode lies on a corner and at an edge, so a random walk follows the search."""
    target = from_prior(
        2, lambda x: -300 * abs(x[0] - x[1]) + (50 * x[0] if x[0] < 0.5 else -np.inf)
    )
    unbroken, restored = (searched(target, 100, 5, restore=r) for r in (False, True))
    np.testing.assert_equal(restored.state, unbroken.state)


def test_noise_is_left_to_a_random_walk():
    noise = np.random.default_rng(0)
    chain = run(
        Fitted(), from_prior(1, lambda x: noise.normal(0, 0.1) - x @ x / 2), 20, 5, restore=True
    )
    assert chain.state["phase"] == Phase.NOISY
    assert chain.statistics["calls"].tolist() == [5] * 5


def test_the_longest_stay():
    assert longest_stay(np.array([[1, 2, 2, 3, 3], [3, 3, 3, 4, 3]])) == 3
