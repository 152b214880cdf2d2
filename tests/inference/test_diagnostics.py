"""The diagnostics against ArviZ, quantities with undefined draws, and chains in different modes."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from firnfleet.ensemble.execution.schedule import StoppingRule
from firnfleet.ensemble.inference.diagnostics import diagnose, worst
from firnfleet.ensemble.inference.modes import separation


@pytest.fixture
def draws():
    return np.random.default_rng(3).normal(size=(4, 1000))


def converged(*quantities):
    return StoppingRule().holds(*worst([diagnose(each) for each in quantities]))


def awkward_series(chains, length):
    """Along (quantity, chain, draw)."""
    noise = np.random.default_rng([chains, length]).normal(size=(6, chains, length))
    walk, place = noise.cumsum(axis=2), np.arange(chains)[:, None]
    once = np.zeros_like(noise[:2])
    once[0, 0, 0] = once[1, 0, length // 2] = 1  # splitting may drop the second
    kinds = [
        noise,
        walk,
        np.diff(noise, prepend=0),  # antithetic
        np.round(walk),
        noise > 0,
        noise > 1.5,
        np.maximum(noise, 0),
        noise.repeat(5, axis=2)[..., :length],  # as after rejections
        noise + 3 * place,
        noise * 4.0**place,
        noise * (place > 0),  # one chain is stuck
        0 * noise[:1] + place,  # all are
        0 * noise[:1] + np.arange(length) % 2,
        1e9 + 1e-6 * noise,
        1e-200 / noise,
        once,
    ]
    series = np.concatenate(kinds)
    return series[np.ptp(series, axis=(1, 2)) > 0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz_stats")
@pytest.mark.parametrize(
    ("chains", "length"), [(1, 8), (1, 51), (2, 8), (2, 9), (3, 11), (4, 14), (4, 301), (9, 100)]
)
def test_the_diagnostics_are_those_of_arviz(chains, length):
    series = awkward_series(chains, length)
    several = series if chains > 1 else series[..., : length // 2 * 2].reshape(len(series), 2, -1)
    expected = [
        np.nan_to_num(array_stats.rhat(several), nan=np.inf, posinf=np.inf),
        array_stats.ess(series, method="bulk"),
        array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
    ]
    np.testing.assert_allclose(diagnose(np.moveaxis(series, 0, -1)), expected, rtol=1e-12)


def test_constants_and_short_chains_are_not_judged(draws):
    assert np.isnan(diagnose(np.ones_like(draws))).all()
    assert np.isnan(diagnose(draws[:, :7])).all()


@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_one_undefined_draw_changes_next_to_nothing(draws, undefined):
    walk = draws.cumsum(axis=1)
    whole = diagnose(walk)
    walk[2, 500] = undefined
    assert diagnose(walk) == pytest.approx(whole, rel=0.02)
    assert not converged(draws, walk)


def test_only_the_defined_draws_count_as_a_sample(draws):
    values = np.where(np.random.default_rng(4).random(draws.shape) < 0.25, draws, np.nan)
    assert diagnose(values)[1] == pytest.approx(1000, rel=0.2)
    assert converged(values)


def test_chains_must_agree_on_how_often_a_quantity_is_defined(draws):
    values = draws.copy()
    values[0, draws[1] > -1] = np.nan
    assert not converged(values)


@pytest.mark.parametrize("threshold", [2.5, np.inf])
def test_a_quantity_that_is_seldom_or_never_defined_lets_a_run_end(draws, threshold):
    assert converged(draws, np.where(draws > threshold, draws, np.nan))


@pytest.mark.parametrize(
    ("offsets", "groups"),
    [([0, 9, 0, 9], [[0, 2], [1, 3]]), ([9, 0], [[1], [0]]), ([0, 9, 20, 0], [[0, 3], [1], [2]])],
)
def test_chains_are_grouped_by_mode(draws, offsets, groups):
    shifted = draws[: len(offsets)] + np.array(offsets)[:, None]
    found = separation("x", np.stack([draws[: len(offsets)], shifted], axis=-1))
    assert [group.tolist() for group in found.groups] == groups


def test_chains_that_overlap_are_not_apart(draws):
    assert separation("x", draws + np.arange(4)[:, None]) is None
