"""Each kind of prior against SciPy or an exact answer, and through whole runs."""

import json
import math
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import firnfleet
from firnfleet.ensemble.design import designs
from firnfleet.ensemble.inference.black_box import black_box
from firnfleet.ensemble.inference.inverse.bounded_prior import BoundedPrior
from firnfleet.jobs.config.distributions import read_distribution
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.studies.catalogue import build_study
from tests.runner.helpers import run, write_job


def prior(text):
    return read_distribution("parameters.a", tomllib.loads(f"a = {{ {text} }}")["a"])


EXACT = {
    "uniform = [0, 1]": stats.uniform(),
    "uniform = [-4, 9], bounds = [2, inf]": stats.uniform(2, 7),
    "uniform = { loc = 2, scale = 3 }": stats.uniform(2, 3),
    "loguniform = [2, 30]": stats.loguniform(2, 30),
    "lognormal = [1, 0.5]": stats.lognorm(0.5, scale=math.e),
    "normal = [3, 3], bounds = [0, inf]": stats.truncnorm(-1, np.inf, 3, 3),
    "normal = [0, 1], bounds = [40, 41]": stats.truncnorm(40, 41),
    "normal = [0, 1], bounds = [-inf, -12]": stats.truncnorm(-np.inf, -12),
    "expon = [], bounds = [50, inf]": stats.expon(50),
    "beta = [2, 5]": stats.beta(2, 5),
    "gamma = { a = 0.3, scale = 2 }": stats.gamma(0.3, scale=2),
    "t = [3, 10, 2]": stats.t(3, 10, 2),
    "triang = { c = 0.3 }": stats.triang(0.3),
}
CORRELATED = "normal = [[1, -2], [[4, 1.8], [1.8, 1]]]"


@pytest.mark.parametrize("text", EXACT)
def test_both_maps_follow_the_distribution_and_can_be_undone(text):
    found, scores = prior(text), np.linspace(-4.5, 4.5, 23)
    expected = EXACT[text].ppf(stats.norm.cdf(scores))
    assert_allclose(found.quantile(stats.norm.cdf(scores)), expected, rtol=1e-8)
    assert_allclose([found.from_normal(score) for score in scores], expected, rtol=1e-8)
    assert_allclose([found.to_normal(value) for value in expected], scores, atol=1e-6)


@pytest.mark.parametrize("text", EXACT)
def test_end_points_are_never_handed_over(text):
    low, high = EXACT[text].support()
    values = [prior(text).from_normal(score) for score in (-1e6, -40, -9, 9, 40, 1e6)]
    values += prior(text).draw(np.array([0.0, 1.0])).tolist()
    assert all(low < value < high for value in values)


@pytest.mark.parametrize(
    ("text", "exact"),
    [("f = [5, 8]", stats.f(5, 8)), ("cauchy = []", stats.cauchy), ("gamma = [3]", stats.gamma(3))],
)
def test_far_tails_are_accurate_even_where_scipys_inverse_is_not(text, exact):
    for score in (7.1, 12.3):
        assert_allclose(exact.sf(prior(text).from_normal(score)), stats.norm.sf(score), rtol=1e-6)
        assert_allclose(exact.cdf(prior(text).from_normal(-score)), stats.norm.sf(score), rtol=1e-6)


def test_scipy_is_not_called_for_each_value(monkeypatch):
    found = prior("beta = [2, 5]")
    found.from_normal(0.3)
    monkeypatch.delattr(found, "frozen")
    assert found.from_normal(0.4) == pytest.approx(stats.beta(2, 5).ppf(stats.norm.cdf(0.4)))


def test_a_cut_too_far_out_to_matter_leaves_the_bits():
    whole, cut = prior("normal = [7, 1]"), prior("normal = [7, 1], bounds = [0, 40]")
    fractions = np.linspace(0.001, 0.999, 50)
    assert np.array_equal(whole.quantile(fractions), cut.quantile(fractions))
    assert whole.from_normal(2.7) == cut.from_normal(2.7)


@pytest.mark.parametrize("kind", ["sobol", "latin", "random", "sensitivity"])
def test_designs_draw_integers_and_vectors(kind):
    priors = {
        "count": prior("integers = [-1, 2]"),
        "pair": prior(CORRELATED),
        "positive": prior("normal = [[0, 0], [[1, 0.8], [0.8, 1]]], bounds = [0, inf]"),
        "rates": prior("lognormal = [0, 1], size = 3"),
    }
    design = designs.sampled(kind, priors, 2048, seed=1)
    columns = design.columns(0, design.size)
    counts, shares = np.unique(columns["count"], return_counts=True)
    assert counts.tolist() == [-1, 0, 1, 2]
    assert_allclose(shares / design.size, 0.25, atol=0.03)
    assert_allclose(columns["pair"].mean(axis=0), [1, -2], atol=0.12)
    assert_allclose(np.cov(columns["pair"].T), [[4, 1.8], [1.8, 1]], rtol=0.1)
    assert_allclose(np.cov(np.log(columns["rates"]).T), np.eye(3), atol=0.1)
    # Rosenbaum (1961): in the positive quadrant the mean is (1 + ρ) φ(0) / 2P.
    quadrant = 1 / 4 + math.asin(0.8) / (2 * math.pi)
    assert columns["positive"].min() > 0
    assert_allclose(columns["positive"].mean(axis=0), 0.9 * stats.norm.pdf(0) / quadrant, atol=0.04)
    for name, one in design.columns(37, 38).items():
        assert np.array_equal(one, columns[name][37:38])


def test_grid_has_an_axis_for_each_element_and_ends_only_for_ranges():
    texts = {"n": "integers = [4, 5]", "v": "uniform = [0, 1], size = 2", "x": "beta = [1, 1]"}
    design = designs.grid({name: prior(text) for name, text in texts.items()}, 16)
    columns = design.columns(0, 16)
    assert columns["n"].tolist() == [4] * 8 + [5] * 8
    assert columns["v"][:8:2].tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert_allclose(columns["x"][:2], [0.25, 0.75])


def test_chains_reject_a_correlated_vector_outside_its_bounds():
    target, _ = black_box({"a": prior(f"{CORRELATED}, bounds = [-3, 5]")}, lambda values: 0.0)
    assert target.log_density(np.array([1.0, 0.0])) == -0.5
    assert target.log_density(np.array([2.5, 0.0])) == -math.inf


def test_lognormal_in_the_parameters_own_units():
    bounded = BoundedPrior.of(prior("lognormal = [1, 0.5], bounds = [1, 9]"), 1, "a")
    exact = stats.lognorm(0.5, scale=math.e).logpdf
    (first, slope), (second, _) = (bounded.gradient(np.array([x])) for x in (2.0, 5.0))
    assert_allclose([bounded.low, bounded.high], [[1], [9]])
    assert first - second == pytest.approx(exact(2) - exact(5))
    assert slope[0] == pytest.approx((exact(2 + 1e-6) - exact(2 - 1e-6)) / 2e-6, rel=1e-6)


WRONG = {
    "gaussian = [0, 1]": "Did you mean 'normal'",
    "log_normal = [0, 1]": "Did you mean 'lognormal'",
    "logitnormal = [0, 1]": "Choose from",
    "truncated_normal = [0, 1]": r"bounds = \[0, inf\]",
    "poisson = [3]": "only integers and choice",
    "lognorm = [0, 1]": "not defined for s = 0, loc = 1. For mu and sigma, write lognormal",
    "beta = [2]": r"takes \(a, b, loc=0, scale=1\). Give b",
    "gamma = { shape = 2 }": "no 'shape'",
    "integers = [0.5, 3]": "whole numbers",
    "normal = [0, 1], bound = [0, 1]": "Did you mean 'bounds'",
    "normal = [0, 1], bounds = [1, 0]": r"bounds is \[low, high\]",
    "lognormal = [0, 1], bounds = [-2, 0]": "nothing of the distribution",
    "beta = [2, 2], bounds = [3, inf]": "nothing of the distribution",
    "integers = [1, 5], bounds = [2.2, 2.8]": "nothing of the distribution",
    "normal = [0, 1], size = 0": "size is a whole number",
    "normal = [[0, 0], [1, 1]]": "covariance matrix of 2 rows",
    "normal = [[0, 0], [[1, 2], [2, 1]]]": "not positive definite",
    "normal = [[0, 0], [[1, 0], [0.5, 1]]]": "not symmetric",
    "normal = [0, 0], cov = [[1, 0], [0, 1]]": "a correlated normal is written",
    "multivariate_normal = { mean = [0, 0] }": "a correlated normal is written",
    f"{CORRELATED}, size = 3": "there are 2 elements",
    f"{CORRELATED}, bounds = [20, 30]": "under 1 %",
}


@pytest.mark.parametrize("text", WRONG)
def test_wrong_prior(text):
    with pytest.raises(firnfleet.InputError, match=f"parameters.a: .*{WRONG[text]}"):
        prior(text)


def test_a_function_gets_ints_and_arrays_and_each_element_has_its_sobol_index(tmp_path):
    job = """
study = "model.py:f"
sweep = { design = "sensitivity", members = 256 }
variables.w = { dims = ["layer"], units = "m" }
[parameters]
n = { integers = [1, 3] }
pair = { multivariate_normal = { mean = [0, 0], cov = [[1, 0.5], [0.5, 1]] } }
shifted = { gamma = [2, 3] }
w = { normal = [0, 1], size = 2 }
"""
    model = """
def f(n, pair, shifted, w):
    w *= [1, 2]
    return {"y": w.sum() + pair.sum(), "letters": len("x" * n)}
"""
    summary = run(write_job(tmp_path, job, model), tmp_path / "run")
    result = firnfleet.open_result(tmp_path / "run")
    assert summary["failed"] == 0
    assert "scipy.stats.gamma(a=2, loc=3)" in summary["notes"][0]
    assert_allclose(result["summary/w"].sel(statistic="sd"), [1, 1], atol=0.05)
    assert result["members/w"].dims == ("member", "layer")
    total = result["sensitivity/y"].sel(order="total", bound="estimate").to_series().to_dict()
    expected = {"n": 0, "pair": 3 / 8, "shifted": 0, "w[0]": 1 / 8, "w[1]": 4 / 8}
    assert total == pytest.approx(expected, abs=0.04)


def densification(parameter, tmp_path):
    keys = {
        "study": "densification",
        "parameters": {"temperature": -40, "accumulation": 0.1, "convective_zone": parameter},
        "sweep": {"design": "sobol", "members": 4},
    }
    return build_study(parse_job(keys, tmp_path))


def test_a_prior_is_cut_at_the_parameters_limits(tmp_path):
    study = densification({"normal": [3, 3]}, tmp_path)
    exact = stats.truncnorm(-1, 37 / 3, 3, 3)
    assert study.priors["convective_zone"].interval(0.01) == pytest.approx(exact.interval(0.98))
    assert "0 to 40. That removes 16 %" in study.notes[-1]
    assert not densification({"normal": [10, 3]}, tmp_path).notes


@pytest.mark.parametrize(
    ("parameter", "message"),
    [({"normal": [300, 30]}, "less than or equal to 40"), ({"expon": [], "size": 2}, "one number")],
)
def test_a_built_in_study_refuses(tmp_path, parameter, message):
    with pytest.raises(firnfleet.InputError, match=message):
        densification(parameter, tmp_path)


def test_inf_and_nan_are_fixed_values(tmp_path):
    job = """
study = "model.py:f"
parameters = { a = { uniform = [1, 2] }, cap = inf, gap = nan, edges = [0, [-inf, nan]] }
sweep = { design = "random", members = 2 }
"""
    model = """
def f(a, cap, gap, edges):
    return {"same": repr([cap, gap, edges]) == "[inf, nan, [0, [-inf, nan]]]"}
"""
    out = tmp_path / "run"
    run(write_job(tmp_path, job, model), out)
    summary = run(out / "job.toml", out, "sweep.members=4", "parameters.gap=nan")
    assert (summary["members"], summary["quantities"]["same"]["mean"]) == (4, 1)
    for file in out.rglob("*.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    assert "cap = inf" in firnfleet.open_result(out).attrs["provenance"]["job"]
    with pytest.raises(firnfleet.InputError, match=r"parameters\.cap"):
        run(out / "job.toml", out, "parameters.cap=-inf")
