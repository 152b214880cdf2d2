"""The split Hamiltonian sampler on known distributions, most of them far from its ideal."""

import math

import numpy as np
import pytest
from scipy import stats

from ensemble.samplers.base import Posterior, Target
from jobs.studies.firn.split import SplitHamiltonian
from tests.firn.cores import run_chains

PRECISION = np.linalg.inv([[1.0, 0.45], [0.45, 0.25]])


def correlated(x):
    return -x @ PRECISION @ x / 2, -PRECISION @ x


def bounded(x):
    return (-x @ x / 2 if x[0] > -0.5 else -math.inf), -x


def banana(x):
    bend = (x[1] - 0.5 * x[0] ** 2) / 0.5
    return -(x[0] ** 2 + bend**2) / 2, np.array([-x[0] + 2 * bend * x[0], -2 * bend])


def sample(gradient, draws, size=2, warmup=200, sampler=SplitHamiltonian()):  # noqa: B008
    target = Target(size, lambda x: gradient(x)[0], lambda rng: rng.normal(0, 2, size), gradient)
    posterior = Posterior(target, sampler, lambda x, rng: {"x": x})
    return {name: each[0] for name, each in run_chains(posterior, draws, warmup=warmup).items()}


@pytest.mark.parametrize(
    ("gradient", "standardise", "first"),
    [
        (correlated, lambda x, y: (y - 0.45 * x) / math.sqrt(0.25 - 0.45**2), stats.norm),
        (banana, lambda x, y: (y - 0.5 * x**2) / 0.5, stats.norm),
        (bounded, lambda x, y: y, stats.truncnorm(-0.5, np.inf)),
    ],
)
def test_recovers_known_distributions(gradient, standardise, first):
    sampler = SplitHamiltonian(0.4 if gradient is bounded else 0.85)
    x, y = sample(gradient, 4000, sampler=sampler)["x"].T
    assert stats.kstest(x, first.cdf).statistic < 0.04
    assert stats.kstest(standardise(x, y), stats.norm.cdf).statistic < 0.04


def test_a_standard_normal_takes_one_step_and_is_never_rejected():
    found = sample(lambda x: (-x @ x / 2, -x), 200, size=500)
    assert found["acceptance_rate"].min() > 1 - 1e-9
    assert found["n_steps"].max() == 1
    assert found["x"].var() == pytest.approx(1, abs=0.02)


def test_tuning_ends_with_warm_up():
    target = Target(2, lambda x: banana(x)[0], lambda rng: rng.normal(size=2), banana)
    sampler, rng = SplitHamiltonian(), np.random.default_rng(0)
    state = sampler.start(target, rng)
    assert sampler.step(target, state, rng, 9, 10)[0]["step_size"] != state["step_size"]
    assert sampler.step(target, state, rng, 10, 10)[0]["step_size"] == state["step_size"]
