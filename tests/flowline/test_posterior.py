"""The priors, the misfit and the paper's proposal, term by term, on the synthetic sample."""

import numpy as np
import pytest

from firnfleet.jobs.studies.flowline.sample import TRUE_FIELDS, TRUE_SENSITIVITIES
from tests.flowline.test_honesty import error_scales

TRUTH = np.append(TRUE_FIELDS, TRUE_SENSITIVITIES)


def test_the_misfit_is_equation_b1(sample):
    del sample.parameters["strain_rate_sd"]
    sample.parameters |= {"misfit_weight": 500, "scale_errors": False}
    study = sample.study()
    found = study.problem.log_density(TRUTH)
    outputs, observed = sample.forward().member(), study.observed
    depth = (outputs["isochrone_depth"] - observed["isochrone_depth"].values) / 10
    rates = observed["strain_rate"].values
    rate = (outputs["strain_rate"] - rates) / (0.1 * np.abs(rates).max())
    expected = -500 * (np.nanmean(depth**2, axis=1).mean() + np.mean(rate**2))
    assert found == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("scale_melt", [True, False])
def test_independent_errors_count_each_observation_once(sample, scale_melt):
    sample.parameters |= {"scale_melt": scale_melt, "scale_errors": False}
    study = sample.study()
    outputs, observed = (
        study.posterior("paper").details(TRUTH, np.random.default_rng(0)),
        study.observed,
    )
    depth = (outputs["isochrone_depth"] - observed["isochrone_depth"].values) / 10
    rate = (outputs["strain_rate"] - observed["strain_rate"].values) / 5e-6
    assert np.isnan(depth).any()
    expected = -(np.nansum(depth**2) + np.sum(rate**2)) / 2
    assert study.problem.log_density(TRUTH) == pytest.approx(expected)


def test_air_in_the_firn_leaves_the_density_as_it_is(sample):
    expected = sample.study().problem.log_density(TRUTH)
    line, picks = sample.table("line"), sample.table("isochrones")
    line["surface (m)"] += 30
    picks.iloc[:, 1:] += 30
    sample.write("line", line)
    sample.write("isochrones", picks)
    sample.write("density", {"depth": [0, 100], "density": [0.4 * 917, 917]})
    assert sample.study().problem.log_density(TRUTH) == pytest.approx(expected, rel=1e-3)


def test_priors_that_are_left_out_are_the_papers(sample):
    del sample.parameters["accumulation"], sample.parameters["melt"]
    unknowns = sample.study().unknowns
    low, high, start = (each[:-2].reshape(4, -1) for each in (*unknowns.prior[:2], unknowns.centre))
    np.testing.assert_allclose(high[0] - low[0], 0.04)
    np.testing.assert_allclose((high[0] + low[0]) / 2, TRUE_FIELDS[0], atol=0.02)
    assert (low[1] == 0).all() and (high[1] == 0.2).all()
    assert (low[2] == 0).all() and (np.abs(high[2] - 2750) < 100).all()
    np.testing.assert_allclose(high[3], np.minimum(start[3] + 0.3, 1))
    np.testing.assert_allclose(low[3], np.maximum(start[3] - 0.3, 0))
    assert (unknowns.prior.low[-2:] == 0).all() and (unknowns.prior.high[-2:] == 0.3).all()


def test_the_start_is_inside_a_prior_that_leaves_out_the_starting_model(sample):
    sample.parameters["sliding"] = {"uniform": [0.9, 1]}
    unknowns = sample.study().unknowns
    assert ((unknowns.prior.low < unknowns.centre) & (unknowns.centre < unknowns.prior.high)).all()


def test_sensitivities_are_not_fitted_without_d18o(sample):
    del sample.data["climate"]
    assert set(sample.study().unknowns.slices) == {"accumulation", "melt", "kink_height", "sliding"}


def test_the_density_is_zero_on_either_side_of_the_bounds(sample):
    inversion, first_melt = sample.study().problem, np.arange(26) == 6
    below, inside, above = (
        inversion.log_density(np.where(first_melt, melt, TRUTH)) for melt in (-0.001, 0.04, 0.051)
    )
    assert below == above == -np.inf < inside


def test_the_curvature_is_that_of_the_density_where_the_fit_is_exact(sample):
    """With no residuals, Gauss-Newton's approximation is the whole Hessian."""
    sample.parameters["kink_height"] = {"normal": [1600, 50]}
    exact = sample.study().posterior("paper").details(TRUTH, np.random.default_rng(0))
    sample.edit("isochrones", slice(None), slice(1, None), exact["isochrone_depth"].T)
    sample.edit("line", slice(None), 4, exact["strain_rate"])
    inversion = sample.study().problem
    differences = [
        (inversion.gradient(TRUTH - step)[1] - inversion.gradient(TRUTH + step)[1]) / 2
        for step in np.diag(1e-6 * TRUTH)
    ]
    found = inversion.curvature(TRUTH) * np.outer(TRUTH, TRUTH)
    np.testing.assert_allclose(found, np.array(differences) * 1e6 * TRUTH, rtol=1e-3, atol=0.1)


def test_the_gradient_with_fixed_normal_and_loguniform_priors(sample):
    sample.parameters |= {
        "sliding": 0.3,
        "warm_sensitivity": 0.1,
        "melt": {"loguniform": [1e-4, 0.05]},
        "kink_height": {"normal": [1000, 200]},
    }
    study = sample.study()
    inversion, position = study.problem, study.unknowns.centre
    fields, _ = inversion.model.arrays(study.unknowns.values(position))
    assert len(position) == 19 and (fields[3] == 0.3).all()
    log_density, gradient = inversion.gradient(position)
    assert log_density == pytest.approx(inversion.log_density(position), rel=1e-12)
    differences = [
        (inversion.log_density(position + step) - inversion.log_density(position - step)) / 2
        for step in np.diag(1e-6 * position)
    ]
    np.testing.assert_allclose(gradient * 1e-6 * position, differences, rtol=1e-4, atol=1e-8)
    melt, kink = fields[1:3]
    prior = -np.log(melt).sum() - np.sum(((kink - 1000) / 200) ** 2) / 2
    assert min(error_scales(inversion, position)) > 2
    assert study.unknowns.log_prior(position)[0] == pytest.approx(prior)


def test_the_papers_sampler_moves_one_parameter_by_table_4s_step(sample):
    study, rng = sample.study(), np.random.default_rng(0)
    propose = study.posterior("paper").sampler.propose
    moves = np.array([propose(TRUTH, rng) - TRUTH for _ in range(5000)])
    assert (np.count_nonzero(moves, axis=1) == 1).all()
    largest = np.append(np.repeat([0.0025, 0.005, 150, 0.05], 6), [0.0125, 0.0125])
    np.testing.assert_allclose([moves.max(axis=0), -moves.min(axis=0)], [largest] * 2, rtol=0.08)


def test_the_papers_steps_stay_with_their_parameters_when_others_are_fixed(sample):
    sample.parameters |= {"accumulation": 0.2, "melt": 0.0, "sliding": 0.3}
    propose, rng = sample.study().posterior("paper").sampler.propose, np.random.default_rng(0)
    moves = [propose(np.zeros(8), rng) for _ in range(2000)]
    np.testing.assert_allclose(np.max(moves, axis=0), [150] * 6 + [0.0125] * 2, rtol=0.08)


@pytest.mark.parametrize("scale_melt", [True, False])
def test_layers_dated_on_the_core_have_unknown_ages_with_a_gradient(sample, scale_melt):
    del sample.parameters["isochrone_ages"]
    sample.parameters["scale_melt"] = scale_melt
    problem, position = sample.study().problem, np.append(TRUTH, np.linspace(-1, 1, 9))
    differences = [
        (problem.log_density(position + step) - problem.log_density(position - step)) / 2e-4
        for step in 1e-4 * np.eye(35)[26:]
    ]
    np.testing.assert_allclose(problem.gradient(position)[1][26:], differences, rtol=1e-3)
