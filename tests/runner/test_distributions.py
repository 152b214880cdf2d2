"""The range of a distribution, and the slope of its map from scores."""

import pytest
from scipy import stats

from firnfleet.ensemble.design.distributions import Choice, LogNormal, LogUniform, Normal, Uniform
from firnfleet.ensemble.design.named import ScipyDistribution
from firnfleet.ensemble.design.truncated import cut


@pytest.mark.parametrize(
    ("prior", "extremes", "central_95"),
    [
        (Uniform(1, 5), [1, 5], (1.1, 4.9)),
        (LogUniform(1, 1e4), [1, 1e4], (10**0.1, 10**3.9)),
        (Normal(3, 2), [3], (3 - 2 * 1.959964, 3 + 2 * 1.959964)),
        (Choice((4, 9, 2)), [4, 9, 2], (2, 9)),
    ],
)
def test_extremes_and_intervals(prior, extremes, central_95):
    assert prior.extremes() == extremes
    assert prior.interval(0.025) == pytest.approx(central_95)


def test_the_whole_range_is_exact_if_bounded_and_finite_if_not():
    assert Uniform(-0.1, 0.3).interval() == (-0.1, 0.3)
    assert Normal(0, 1).bounds is None
    assert Normal(0, 1).interval() == pytest.approx((-8.1, 8.1), abs=0.05)


@pytest.mark.parametrize(
    "prior",
    [
        Uniform(1, 5),
        LogUniform(1, 1e4),
        Normal(3, 2),
        LogNormal(1, 0.5),
        cut(Normal(3, 2), 4, 9),
        ScipyDistribution(stats.gamma(2)),
    ],
)
@pytest.mark.parametrize("score", [-2.1, 0.3])
def test_the_slope_is_that_of_the_map_from_scores(prior, score):
    rise = prior.from_normal(score + 1e-4) - prior.from_normal(score - 1e-4)
    assert prior.slope(score) == pytest.approx(rise / 2e-4, rel=1e-6)
