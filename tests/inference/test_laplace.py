"""Whitening, penalties, the mode search and the Laplace approximation, against exact answers."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from firnfleet.ensemble.design.distributions import Normal
from firnfleet.ensemble.inference.inverse.error_models import ERROR_MODELS
from firnfleet.ensemble.inference.inverse.gaussian_process import (
    matern_process,
)
from firnfleet.ensemble.inference.inverse.histories import Histories, HistoryProblem
from firnfleet.ensemble.inference.inverse.mode_search import ModeNotFound, Quadratic, find_mode
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.trends import Trend
from firnfleet.ensemble.inference.inverse.whitening import BandedWhitening, DenseWhitening

RESIDUALS = np.array([-3.0, -0.2, 0.4, 1.5])


def matrix_of(product, size):
    return np.transpose([product(unit) for unit in np.eye(size)])


def test_both_whitenings_invert_the_cholesky_factor():
    band = np.array([[0, 1.0, -1, 2], [4, 5, 6, 7]])
    border, corner = np.array([[1.0, 0], [0, 1], [1, 1], [-1, 2]]), np.array([[5.0, 1], [1, 6]])
    inner = np.diag(band[1]) + np.diag(band[0, 1:], 1) + np.diag(band[0, 1:], -1)
    precision = np.block([[inner, border], [border.T, corner]])
    for whitening in (
        BandedWhitening.from_precision(band, border, corner),
        DenseWhitening.from_precision(precision),
    ):
        inverse = matrix_of(whitening.unwhiten, 6)
        np.testing.assert_allclose(inverse.T @ precision @ inverse, np.eye(6), atol=1e-14)
        np.testing.assert_allclose(matrix_of(whitening.whiten_gradient, 6), inverse.T, atol=1e-14)
        np.testing.assert_allclose(matrix_of(whitening.whiten, 6) @ inverse, np.eye(6), atol=1e-14)
        assert 2 * whitening.log_determinant() == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.parametrize(
    ("name", "error"), [("gaussian", stats.norm()), ("laplace", stats.laplace(scale=0.5**0.5))]
)
def test_penalties_are_log_densities_of_unit_variance(name, error):
    model = ERROR_MODELS[name]
    expected = np.sum(error.logpdf(0) - error.logpdf(RESIDUALS))
    assert model.penalty(RESIDUALS)[0] == pytest.approx(expected)
    for penalty in (model.penalty, model.smooth_penalty):
        slopes = approx_fprime(RESIDUALS, lambda at, penalty=penalty: penalty(at)[0])
        np.testing.assert_allclose(penalty(RESIDUALS)[1], slopes, atol=1e-6)
    weighted = model.weights(RESIDUALS) * RESIDUALS
    np.testing.assert_allclose(weighted, model.smooth_penalty(RESIDUALS)[1])


def search(start, log_density, slope, curvature):
    def quadratic(x):
        return Quadratic(log_density(x), slope(x), DenseWhitening.from_precision([curvature(x)]))

    return find_mode(np.array([start]), log_density, quadratic)


def test_the_mode_is_found_where_whole_newton_steps_diverge():
    mode, whitening = search(
        3.0,
        lambda x: -4 * np.log(np.cosh(x[0])),
        lambda x: -4 * np.tanh(x),
        lambda x: 4 / np.cosh(x) ** 2,
    )
    assert mode == pytest.approx([0], abs=0.005)
    assert whitening.unwhiten(np.ones(1)) == pytest.approx([0.5], rel=1e-4)


def test_a_density_without_a_mode_is_reported():
    with pytest.raises(ModeNotFound):
        search(0.0, np.sum, np.ones_like, np.ones_like)


class Linear:
    """Three series, each a fixed mixture of the histories and the scalars."""

    def __init__(self, causes):
        self.mixing = np.random.default_rng(0).normal(size=(3, causes))

    def predict(self, values):
        series = np.tensordot(self.mixing, np.broadcast_arrays(*values.values()), 1)
        return dict(zip("abc", series, strict=True))

    def slopes(self, values):
        predicted = self.predict(values)
        return predicted, self.mixing[..., None] + 0 * predicted["a"]


def linear(histories, scalars, observed, trends=0, errors="gaussian"):
    times = np.arange(float(observed.shape[1]))
    shapes = {f"power{power}": Trend(times**power, 1, 0.5) for power in range(trends)}
    unknowns = Histories(
        {f"x{i}": matern_process(times, i, 2 + i, 1.5, trends=shapes) for i in range(histories)},
        {f"scalar{index}": Normal(0.0, 1.0) for index in range(scalars)},
    )
    series = [Observations(each, 1.0, errors=ERROR_MODELS[errors]) for each in observed]
    model = Linear(histories + scalars)
    return HistoryProblem(unknowns, model, dict(zip("abc", series, strict=True)))


@pytest.mark.parametrize(
    ("histories", "scalars", "times", "trends"),
    [(1, 0, 12, 0), (2, 1, 3, 0), (5, 3, 12, 0), (5, 2, 12, 2)],
)
def test_a_linear_model_is_approximated_exactly(histories, scalars, times, trends):
    observed = np.random.default_rng(1).normal(size=(3, times))
    density = linear(histories, scalars, observed, trends)
    of_histories, of_scalars = np.hsplit(density.model.mixing, [histories])
    design = np.hstack([np.kron(np.eye(times), of_histories), np.tile(of_scalars, (times, 1))])
    design = np.pad(design, [(0, 0), (0, histories * trends)])
    count, root = histories * times, np.eye(density.size)
    root[:count, :count] = np.linalg.cholesky(
        np.linalg.inv(density.unknowns.prior.precision.toarray())
    )
    root[:count, count + scalars :] = density.unknowns.prior.basis
    prior = np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(prior + design.T @ design)
    prior_mean = np.append(density.unknowns.prior.mean, np.zeros(density.size - count))
    mean = covariance @ (prior @ prior_mean + design.T @ observed.T.ravel())

    approximation = density.search(density.unknowns.centre)
    np.testing.assert_allclose(approximation.mode, mean, atol=1e-5)
    root = matrix_of(approximation.whitening.unwhiten, density.size)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-5)
    assert approximation.sd_of(np.ones(density.size)) ** 2 == pytest.approx(covariance.sum(), 1e-5)
    target = approximation.whitened()
    white = target.start(np.random.default_rng(0))
    np.testing.assert_allclose(target.gradient(white)[1], -white, atol=1e-4)
    fall = target.log_density(0 * white) - target.log_density(white)
    assert fall == pytest.approx(white @ white / 2, rel=1e-5)


def test_laplace_errors_count_by_their_information():
    """A Laplace error of unit variance carries twice the information of a Gaussian one."""
    density = linear(1, 0, np.zeros((3, 1)), errors="laplace")
    sd = density.search(density.unknowns.centre).whitening.unwhiten(np.ones(1))
    assert sd**-2 == pytest.approx([1.5**-2 + 2 * np.sum(density.model.mixing**2)], rel=0.02)
