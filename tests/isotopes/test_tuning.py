"""The likelihood and the posterior of the `tuning` study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline

from benchmarks.real_data import example
from benchmarks.tuning_coverage import Survey, estimate, samples, scores
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.tuning.discrepancy import LENGTHS, POWER, RATIOS, RegionalLikelihood
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.tuning import precipitation_cloud
from tests.isotopes.helpers import BASE, build, forward, single, sweep_here

OXYGEN = np.linspace(-55, -10, 20)
SCATTER = np.tile([1.0, -7.0], 10)  # ‰, with a root mean square of 5


def model_curve(model):
    cloud = precipitation_cloud(model)
    return np.polynomial.Polynomial.fit(cloud.oxygen, cloud.deuterium, 2)


def snow():
    """Return synthetic samples about the base model's curve, and one that lacks δD."""
    water = Composition(OXYGEN, model_curve(BASE)(OXYGEN) + SCATTER)
    return {"precipitation": {"d18O": [*water.d18O, -30], "dD": [*water.dD, np.nan]}}


def with_prior(folder, prior, **tables):
    parameters = {"supersaturation_slope": prior, "independent_samples": OXYGEN.size}
    return build(folder, "tuning", snow(), parameters=parameters, **tables)


def test_the_cloud_is_every_path_at_every_degree_down_to_minus_sixty():
    cloud = precipitation_cloud(BASE)
    assert cloud.oxygen.size == sum(min(source, 27) + 61 for source in range(29))
    assert_allclose(cloud.oxygen.min(), forward(np.arange(29), -60).oxygen.min())


@pytest.mark.parametrize("count", [20, 4])
def test_the_likelihood_is_the_misfit_to_the_power_of_minus_n(tmp_path, count):
    found = single(build(tmp_path, "tuning", snow(), parameters={"independent_samples": count}))
    assert_allclose(found["misfit"], 5)
    assert_allclose(found["log_likelihood"], -count * np.log(5))


def test_the_posterior_is_the_prior_times_a_gaussian_likelihood(tmp_path):
    study = with_prior(tmp_path, {"normal": [0.005, 0.001]}, chains={"count": 2, "draws": 10})
    log_density = study.posterior("metropolis").target.log_density

    def expected(score):
        slope = stats.truncnorm.ppf(stats.norm.cdf(score), -5, 15, 0.005, 0.001)  # cut at limits
        curve = model_curve(Model(supersaturation_slope=slope))
        residuals = model_curve(BASE)(OXYGEN) + SCATTER - curve(OXYGEN)
        _, scale = stats.norm.fit(residuals, floc=0)
        return stats.norm.logpdf(residuals, scale=scale).sum() + stats.norm.logpdf(score)

    scores = (-6.0, -1.5, 0.0, 1.0)
    found = [log_density(np.array([score])) for score in scores]
    # A cut that moves the probability by under a millionth leaves a prior's value as it is.
    assert_allclose(np.diff(found), np.diff([expected(score) for score in scores]), rtol=1e-6)


def test_a_sweep_gives_the_posterior_of_a_flat_prior(tmp_path):
    sweep = {"design": "sobol", "members": 2}
    study = with_prior(tmp_path, {"uniform": [0.002, 0.009]}, sweep=sweep)
    slopes = np.linspace(0.002, 0.009, 36)
    derived, result = sweep_here(study, supersaturation_slope=slopes)
    fine = np.linspace(0.002, 0.009, 7001)
    misfits = CubicSpline(slopes, result["members"]["misfit"].values)((fine[1:] + fine[:-1]) / 2)
    exact = stats.rv_histogram((misfits**-OXYGEN.size, fine), density=True)
    table = derived.groups["summary"]["supersaturation_slope"].values
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975])]
    assert_allclose(table, expected, atol=4e-5)  # a fifth of the step between members
    ends = [
        derived.groups["tuning"][f"{end}_supersaturation_slope"] for end in ("lowest", "highest")
    ]
    assert [end.values for end in ends] == [table[2], table[-1]]
    assert not derived.warnings
    coarse, _ = sweep_here(study, supersaturation_slope=np.array([0.001, 0.005, 0.009]))
    assert "Add members" in coarse.warnings[0]
    assert coarse.groups["summary"]["supersaturation_slope"].values[1] > exact.std()


def test_the_regional_likelihood_is_a_mixture_of_multivariate_gaussians():
    """With whole ‰ of δ′18O, and the scatter constant, the covariance can be written out."""
    oxygen, rng = np.repeat([-63.0, -60, -59, -56], 3), np.random.default_rng(0)
    cloud = Composition(np.linspace(-70, -50, 200), np.zeros(200))

    def expected(residuals):
        scaled = [np.sqrt(3) * abs(oxygen[:, None] - oxygen) / length for length in LENGTHS]
        shapes = [np.eye(12) + ratio * (1 + d) * np.exp(-d) for ratio in RATIOS for d in scaled]
        sizes = [residuals @ np.linalg.solve(shape, residuals) / 12 for shape in shapes]
        densities = (
            stats.multivariate_normal(cov=s * c) for s, c in zip(sizes, shapes, strict=True)
        )
        return POWER * np.log(sum(each.pdf(residuals) for each in densities))

    surveys = rng.normal(0, 2, (3, 12)) + np.repeat(rng.normal(0, 5, (3, 4)), 3, axis=1)
    found = [RegionalLikelihood(Composition(oxygen, each))(cloud, np.zeros(3)) for each in surveys]
    assert_allclose(np.diff(found), np.diff([expected(each) for each in surveys]))


@pytest.mark.parametrize(("regions", "widest"), [(0, 0.0008), (20, 0.004)])
def test_the_interval_holds_and_is_narrow_where_samples_are_independent(regions, widest):
    rng = np.random.default_rng(0)
    held, width, ratio = scores([estimate(samples(Survey(regions), rng)) for _ in range(15)])
    assert held >= 0.8
    assert width < widest
    assert 0.7 < ratio < 2.5


def test_a_survey_of_twenty_regions_holds_its_true_slope(shared):
    study = load_study(shared / "cases/defaults/regions.toml")
    found = sweep_here(study, supersaturation_slope=np.linspace(0.002, 0.009, 22))[0].groups
    low, high = (found["tuning"][f"{end}_supersaturation_slope"] for end in ("lowest", "highest"))
    assert 0.003 < low.values < 0.0056 < high.values


@pytest.fixture(scope="module")
def antarctic(shared, tmp_path_factory):
    """Return slopes, and the log-likelihood of Antarctic snow at each."""
    file = shared / "isotopes" / "data" / "Masson_Delmotte_surface_short_2.txt"
    data = {"precipitation": {"file": file, "columns": {"dD": 8, "d18O": 9}}}
    study = build(
        tmp_path_factory.mktemp("snow"), "tuning", data, parameters={"independent_samples": 794}
    )
    slopes = np.linspace(0.003, 0.007, 41)
    fits = [single(study, supersaturation_slope=slope) for slope in slopes]
    return slopes, np.array([fit["log_likelihood"] for fit in fits])


def test_antarctic_snow_rejects_the_slopes_that_the_paper_rejects(antarctic):
    _, likelihood = antarctic
    assert (likelihood[[0, -1]] < likelihood.max() - 100).all()


def test_regression_of_the_best_slope_for_antarctic_snow(antarctic):
    """Ours is 0.00485, below the 0.005 to 0.0055 that the paper finds with worldwide data."""
    slopes, likelihood = antarctic
    assert_allclose(slopes[likelihood.argmax()], 0.00485, rtol=0, atol=0.0001)


def test_global_precipitation_gives_the_papers_curve_and_slope(shared):
    """A and B are those that define d_ln. The paper's slope is 0.00525, in 0.005 to 0.0055."""
    job = example(shared, "global-precipitation")
    default = estimate(load_study(job).water)
    assert 0.003 < default["q5"] < 0.005 < 0.0055 < default["q95"] < 0.007
    study = load_study(job, ["parameters.independent_samples=1194"])
    derived, _ = sweep_here(study, supersaturation_slope=np.linspace(0.0047, 0.0058, 23))
    found = {name: each.values for name, each in derived.groups["tuning"].items()}
    assert 1000 * found["observed_curve_a"] == pytest.approx(-28.5, abs=0.05)
    assert found["observed_curve_b"] == pytest.approx(8.47, abs=0.005)
    low, high = (found[f"{end}_supersaturation_slope"] for end in ("lowest", "highest"))
    assert 0.005 <= low < 0.00524 < high <= 0.0055


def test_tuning_needs_enough_samples(tmp_path):
    with pytest.raises(InputError, match="10 different samples"):
        build(tmp_path, "tuning", {"precipitation": {"d18O": [-50, -40], "dD": [-390, -310]}})
