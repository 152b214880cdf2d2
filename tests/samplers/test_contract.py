"""What every sampler must do."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.samplers.fitted import Fitted
from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian
from firnfleet.ensemble.inference.samplers.independence import IndependenceMetropolis
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis, Metropolis
from firnfleet.ensemble.inference.samplers.reflecting import ReflectingHamiltonian
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian
from firnfleet.ensemble.inference.samplers.state import flatten, unflatten
from tests.samplers.chains import banana, bounded, correlated, rotated_normal, run, target_of


def random_walk(position, rng):
    return position + 0.8 * rng.standard_normal(position.size)


# Each with the steps that it needs for about one independent draw.
SAMPLERS = {
    "hamiltonian": (Hamiltonian(), 1),
    "hamiltonian-fixed": (Hamiltonian(adapt_metric=False), 1),
    "reflecting": (ReflectingHamiltonian(duration=2, max_steps=12), 1),
    "split": (SplitHamiltonian(), 1),
    "split-long": (SplitHamiltonian(long_every=3), 1),
    "fitted": (Fitted(), 1),
    "adaptive-metropolis": (AdaptiveMetropolis(), 8),
    "independence": (IndependenceMetropolis(), 4),
    "metropolis": (Metropolis(random_walk), 8),
}
every_sampler = pytest.mark.parametrize(("sampler", "effort"), SAMPLERS.values(), ids=SAMPLERS)


@every_sampler
@pytest.mark.parametrize("density", [correlated, bounded, banana])
def test_a_known_distribution_is_recovered(sampler, effort, density):
    if isinstance(sampler, SplitHamiltonian) and density is bounded:
        sampler = replace(sampler, target_acceptance=0.4)  # no step is small enough for a wall
    if isinstance(sampler, ReflectingHamiltonian) and density is bounded:
        sampler = replace(sampler, low=np.zeros(2), high=np.array([np.inf, 1]))
    if isinstance(sampler, Hamiltonian) and density is banana:
        sampler = replace(sampler, target_acceptance=0.95)  # the default diverges in its tips
    target, to_uniform = density()
    fractions = to_uniform(run(sampler, target, 300 * effort, 4000 * effort).draws)
    for column in fractions.T:
        for level in (0.05, 0.25, 0.5, 0.75, 0.95):
            below = (column < level).astype(float)
            ess = array_stats.ess(below[None], method="mean")
            assert ess > 150
            assert abs(below.mean() - level) < 4 * np.sqrt(level * (1 - level) / ess)


@every_sampler
def test_one_coarse_step_from_exact_draws_keeps_the_distribution(sampler, effort):
    """Tuned steps are so accurate that they hide a wrong weight or a lost half step."""
    width, rng = 0.5, np.random.default_rng(1)
    target = target_of(1, lambda x: (-x @ x / 2 / width**2, -x / width**2), spread=width)
    if isinstance(sampler, ReflectingHamiltonian):
        sampler = replace(sampler, max_steps=1)
    changes = []
    for _ in range(3000):
        before = unflatten(
            sampler.state_type, flatten(sampler.start(target, rng)) | {"step_size": 0.9}
        )
        after, _ = sampler.step(target, before, rng, 0, 0)
        changes.append(after.log_density - before.log_density)
    assert np.count_nonzero(changes) > 500
    assert stats.ttest_1samp(changes, 0).pvalue > 0.001


@every_sampler
def test_intervals_of_90_percent_cover_the_truth_that_often(sampler, effort):
    """Three means from a normal prior, each seen twice through logistic noise."""
    rng, covered = np.random.default_rng(3), []
    for seed in range(60):
        truth = rng.standard_normal(3)
        seen = truth + rng.logistic(scale=0.5, size=(2, 3))

        def log_density(x, seen=seen):
            return -0.5 * x.dot(x) - 2 * np.log(np.cosh(seen - x)).sum()

        def gradient(x, seen=seen):
            first, second = np.tanh(seen - x)
            return log_density(x, seen), 2 * (first + second) - x

        target = replace(target_of(3, gradient), log_density=log_density)
        draws = run(sampler, target, 50 * effort, 150 * effort, seed).draws
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        covered.extend((low < truth) & (truth < high))
    assert stats.binomtest(sum(covered), len(covered), 0.9).pvalue > 0.01


@every_sampler
def test_storing_the_state_after_every_step_changes_no_bit(sampler, effort):
    target, _ = rotated_normal(np.linspace(0.5, 2, 7))
    warmup = 60 if effort == 1 else 150  # long enough for every stage of tuning
    unbroken = run(sampler, target, warmup, 20)
    restored = run(sampler, target, warmup, 20, restore=True)
    assert len(np.unique(unbroken.draws, axis=0)) > 1
    np.testing.assert_array_equal(restored.draws, unbroken.draws)
    np.testing.assert_equal(restored.statistics, unbroken.statistics)
    np.testing.assert_equal(restored.state, unbroken.state)


@every_sampler
def test_tuning_ends_with_warm_up(sampler, effort):
    target, _ = correlated()
    early, late = (run(sampler, target, 60, draws).state for draws in (0, 50))
    for key in early.keys() - {"position", "log_density", "force"}:
        np.testing.assert_array_equal(late[key], early[key])


@every_sampler
@pytest.mark.parametrize("warmup", [0, 1, 25])
def test_lp_is_the_log_density_of_the_draw(sampler, effort, warmup):
    target, _ = banana()
    chain = run(sampler, target, warmup, 30)
    assert chain.statistics["lp"].tolist() == [target.log_density(x) for x in chain.draws]
    assert chain.state["log_density"] == chain.statistics["lp"][-1]


@every_sampler
@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_a_density_that_is_nowhere_finite_is_a_clear_error(sampler, effort, value):
    target = target_of(2, lambda x: (value, x))
    with pytest.raises(RunError, match=r"could not start.*1000 starting points"):
        sampler.start(target, np.random.default_rng(0))


def test_an_impossible_covariance_is_a_clear_error():
    sampler = ReflectingHamiltonian(curvature=lambda x: np.array([[1.0, 2.0], [2.0, 1.0]]))
    with pytest.raises(RunError, match="not positive definite"):
        sampler.start(banana()[0], np.random.default_rng(0))


# Beside position and log_density. A chain that is stored under other names cannot resume.
NUTS = "force step_size log_step_centre log_step_mean shortfall tuning_steps"
NUTS += " window_positions window_forces"
STORED_NAMES = {
    "hamiltonian": NUTS + " factor",
    "hamiltonian-fixed": NUTS,
    "reflecting": "force step_size factor covariance window",
    "split": "force step_size",
    "split-long": "force step_size",
    "fitted": "phase mixture step moves",
    "adaptive-metropolis": "factor scale offset",
    "independence": "factor scale offset centre inverse",
    "metropolis": "",
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_stored_names_of_a_state(name):
    state = run(SAMPLERS[name][0], banana()[0], 30, 1).state
    assert set(state) == {"position", "log_density", *STORED_NAMES[name].split()}
