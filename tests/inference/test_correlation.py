"""What correlated observations are worth, against the variance of their mean."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from firnfleet.ensemble.inference.inverse.correlation import values_alike, with_correlation
from firnfleet.ensemble.inference.inverse.error_models import LAPLACE
from firnfleet.ensemble.inference.inverse.observations import Observations

WHITE = np.random.default_rng(0).normal(size=(4, 20_000))
RED = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], WHITE)


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        (WHITE, 1),
        (RED, 19),
        (RED[:2] + WHITE[2:], (19 + 1) / 2),
        (gaussian_filter1d(WHITE, 5), 2 * np.sqrt(np.pi) * 5),
        (RED[0] + WHITE[1:], (3 * 19 + 1) / 2),
    ],
    ids=["white", "red", "red and white", "smooth", "shared by the rows"],
)
def test_how_many_values_err_as_one(noise, exact):
    """The estimate's own standard error is up to a tenth."""
    gaps = np.arange(20_000) % 5000 < 100
    assert values_alike(np.where(gaps, np.nan, noise)) == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("residuals", [WHITE[0], RED[0] / 20, np.zeros(5), np.ones(1)])
def test_independent_or_negligible_residuals_change_nothing(residuals):
    observed = Observations(residuals, 1.0)
    assert with_correlation(observed, 0 * residuals) is observed


def test_scaled_errors_keep_the_size_of_the_fit_and_others_their_model():
    scaled = with_correlation(Observations(RED, 0.25).with_scaled_errors(), 0 * RED)
    assert scaled.fitted_scale(RED + 100) == pytest.approx(4, rel=0.03)
    assert with_correlation(Observations(RED, 1.0, errors=LAPLACE), 0 * RED).errors is LAPLACE


def test_rows_that_are_only_offset_count_once_each():
    offsets = np.ones((3, 100))
    assert with_correlation(Observations(offsets, 1.0), 0 * offsets).total_count == pytest.approx(3)
