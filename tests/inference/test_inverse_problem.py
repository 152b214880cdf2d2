"""The dense inverse problem, rival modes and the verdict, against exact answers."""

import numpy as np
import pytest
from scipy.integrate import quad

from firnfleet.ensemble.inference.inverse.error_models import scaled_gaussian
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.problem import DIRECT, GRADUAL, AdjointProblem
from firnfleet.ensemble.inference.inverse.sampling import about_the_modes
from firnfleet.ensemble.inference.inverse.unknowns import Curve, Scalar, Scores
from firnfleet.ensemble.inference.inverse.verdict import find_misfit
from tests.samplers.chains import stored

TIMES = np.arange(20.0)


class Shifted:
    def predict(self, values):
        return {"y": values["curve"] + values["offset"]}

    def adjoint(self, values):
        return self.predict(values), lambda by: {"curve": by["y"], "offset": by["y"].sum()}


@pytest.mark.parametrize("stages", [DIRECT, GRADUAL])
def test_a_linear_model_gives_gaussian_process_regression(stages):
    seen = np.where(TIMES == 7, np.nan, np.sin(TIMES / 3) + 5)
    unknowns = Scores({"curve": Curve(TIMES, 1, (2, 4)), "offset": Scalar(lambda z: 4 + 3 * z)})
    problem = AdjointProblem(unknowns, Shifted(), {"y": Observations(seen, 0.1, 2, counts=0.25)})
    found = problem.search(unknowns.centre, stages)

    lag, known = np.sqrt(3) * np.abs(TIMES[:, None] - TIMES) / 4, np.isfinite(seen)
    prior = 4 * (1 + lag) * np.exp(-lag) + 9
    gain = np.linalg.solve(prior[known][:, known] + 0.4**2 * np.eye(19), prior[known]).T
    predicted = problem.model.predict(unknowns.values(found.mode))["y"]
    np.testing.assert_allclose(predicted, 4 + gain @ (seen[known] - 4), atol=0.02)
    at_gap = unknowns.pull_back(found.mode, {"curve": 1.0 * ~known, "offset": 1.0})
    assert found.sd_of(at_gap) ** 2 == pytest.approx((prior - gain @ prior[known])[7, 7], rel=1e-3)
    white = np.random.default_rng(0).standard_normal(problem.size)
    centre = found.whitened().gradient(0 * white)[1]
    np.testing.assert_allclose(found.whitened().gradient(white)[1] - centre, -white, atol=1e-6)


class Folded:
    """Two values of x give each y, and the left one is three times as tightly fixed."""

    def predict(self, values):
        return {"y": np.array([max(values["x"], -3 * values["x"])])}


def test_rival_modes_are_weighed_by_their_mass_and_each_counts_once():
    observed = {"y": Observations(np.array([1.5]), 0.05)}
    problem = AdjointProblem(Scores({"x": Scalar(lambda z: z)}), Folded(), observed)
    modes = problem.modes((np.array([start]), DIRECT) for start in (2.0, -1.0, 1.0))
    right, left = (
        quad(lambda x: np.exp(problem.log_density(np.array([x]))), *ends)[0]
        for ends in ((1, 2), (-1, 0))
    )
    assert right > left  # though the left mode is the higher
    np.testing.assert_allclose(modes.weights, np.array([right, left]) / (right + left), rtol=1e-4)
    rng = np.random.default_rng(0)
    share = np.mean([modes.draw(rng)[0] > 0 for _ in range(4000)])
    assert share == pytest.approx(right / (right + left), abs=0.03)


def test_a_large_misfit_has_the_likelihood_of_an_error_scale_integrated_out():
    def excess(rms):
        integral = quad(lambda s: (s / rms) ** -31 * np.exp(-15 * (rms / s) ** 2), 1, 50)[0]
        return -scaled_gaussian(30).penalty(np.full(30, rms))[0] - np.log(integral * rms**-31)

    assert excess(7.0) == pytest.approx(excess(3.0), abs=1e-6)


def test_a_misfit_is_found_and_placed():
    noise = np.random.default_rng(0).normal(size=200)
    observed = Observations(np.where(np.arange(200) == 50, np.nan, 0), 1.0)
    assert find_misfit(observed, noise) is None
    assert find_misfit(observed, 2 * noise) == (pytest.approx(2, rel=0.1), None)
    assert find_misfit(observed, np.where(np.arange(200) == 50, np.nan, noise)) is None
    assert find_misfit(observed, np.where(np.arange(200) == 51, np.nan, noise))
    noise[100:105] = 5
    where = np.flatnonzero(find_misfit(observed, noise).where)
    assert 90 < where[0] <= 100 and 104 <= where[-1] < 114


class Bent:
    """Like `Folded`, with a curved right side and an adjoint."""

    def predict(self, values):
        return self.adjoint(values)[0]

    def adjoint(self, values):
        x = values["x"]
        y, slope = (x**3, 3 * x**2) if x > 0 else (-3 * x, -3)
        return {"y": np.array([y])}, lambda by: {"x": by["y"][0] * slope}


@pytest.mark.parametrize("sampler", ["split", "hamiltonian"])
def test_a_chain_visits_rival_modes_as_often_as_they_are_probable(sampler):
    observed = {"y": Observations(np.array([1.5]), 0.05)}
    problem = AdjointProblem(Scores({"x": Scalar(lambda z: z)}), Bent(), observed)
    modes = problem.modes((np.array([start]), DIRECT) for start in (1.0, -1.0))
    target, kernel, position = about_the_modes(modes, sampler)
    rng, draws = np.random.default_rng(1), []
    state = kernel.start(target, rng)
    for index in range(3000):
        state, _ = kernel.step(target, stored(state, kernel.state_type), rng, index, 100)
        draws.append(position(state.position)[0])

    def moment(power, *ends):
        return quad(lambda x: x**power * np.exp(problem.log_density(np.array([x]))), *ends)[0]

    right, left = moment(0, 1, 1.3), moment(0, -0.7, -0.3)
    draws = np.array(draws[100:])
    assert np.mean(draws > 0) == pytest.approx(right / (right + left), abs=0.04)
    assert draws[draws > 0].mean() == pytest.approx(moment(1, 1, 1.3) / right, abs=0.002)
    assert draws[draws < 0].std() == pytest.approx(0.05 / 3, rel=0.1)
