"""`[observations]`: the likelihood, its groups and its verdict, against exact Gaussian answers."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import firnfleet
from firnfleet import InputError
from firnfleet.ensemble.model.outputs import clean_outputs
from firnfleet.jobs.studies.catalogue import load_study
from tests.runner.helpers import run, write_job

MODEL = """
import numpy as np
import xarray as xr

def line(level, slope):
    year = np.linspace(10 + slope**2, 0, 6)  # it falls, and differs from call to call
    height = xr.DataArray(level + slope * year, {"year": year}, attrs={"units": "m"})
    return {"height": height, "start": level, "slope": 2 * slope, "remark": "fine"}
"""
YEARS, HEIGHTS = np.array([7, 1, 9.5, 3, 4]), np.array([4.4, 1.2, 6.1, 2.9, 2.8])
SD = np.array([0.5, 0.4, 0.6, 0.5, 0.3])
COVARIANCE = np.outer(SD, SD) * np.exp(-abs(YEARS[:, None] - YEARS) / 3)
DESIGN = np.column_stack([np.ones(5), YEARS])
BLOCK = """
at.year = [7, 1, 9.5, 5, 3, 4]
values = [4.4, 1.2, 6.1, nan, 2.9, 2.8]
sd = [0.5, 0.4, 0.6, nan, 0.5, 0.3]
correlation_length = 3
"""


def job_text(block=BLOCK, chains="draws = 500\ncount = 2", name="height"):
    return f"""
study = "model.py:line"
parameters = {{ level.normal = [0, 2], slope.normal = [0, 2] }}
[observations.{name}]
{block}
[chains]
{chains}
"""


def observed(folder, block=BLOCK):
    return load_study(write_job(folder, job_text(block), MODEL)).observed_outputs[0]


def test_the_likelihood_is_that_of_correlated_gaussian_errors(tmp_path):
    predicted = np.array([DESIGN @ [1, 0.5], DESIGN @ [0, 0.7]])
    expected = [stats.multivariate_normal(row, COVARIANCE).logpdf(HEIGHTS) for row in predicted]
    assert observed(tmp_path).log_likelihood(predicted) == pytest.approx(expected)


def test_each_points_likelihood_is_conditional_on_the_others(tmp_path):
    predicted = DESIGN @ [1, 0.5]
    errors = HEIGHTS - predicted
    whole = stats.multivariate_normal(cov=COVARIANCE).logpdf(errors)
    others = [np.delete(np.arange(5), point) for point in range(5)]
    rest = [
        stats.multivariate_normal(cov=COVARIANCE[np.ix_(k, k)]).logpdf(errors[k]) for k in others
    ]
    assert observed(tmp_path).pointwise(predicted[None])[0] == pytest.approx(whole - np.array(rest))


def test_the_noise_of_predictions_has_the_errors_covariance(tmp_path):
    noisy = observed(tmp_path).with_noise(np.zeros((40_000, 5)), np.random.default_rng(0))
    assert np.cov(noisy.T) == pytest.approx(COVARIANCE, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "year,height,error\n7,4.4,0.5\n1,1.2,0.4\n9.5,6.1,0.6\n5,,\n3,2.9,0.5\n4,2.8,0.3\n",
        "\ufeffyear;height;error\r\n7;4,4;0,5\r\n1;1,2;0,4\r\n9,5;6,1;0,6\r\n3;2,9;0,5\r\n4;2,8;0,3",
    ],
)
def test_a_file_gives_what_lists_do(tmp_path, text):
    (tmp_path / "h.csv").write_bytes(text.encode())
    found = observed(tmp_path, 'file = "h.csv"\ncolumns = { sd = "error", year = "year" }')
    assert found.places.tolist() == YEARS.tolist()
    assert found.observations.values.tolist() == HEIGHTS.tolist()
    assert found.observations.sd.tolist() == SD.tolist()


@pytest.fixture(scope="module", params=["fitted", "emulator"])
def fit(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    chains = {"fitted": "draws = 500\ncount = 2", "emulator": 'sampler = "emulator"\nbudget = 1000'}
    summary = run(write_job(folder, job_text(chains=chains[request.param]), MODEL), folder / "run")
    return summary, firnfleet.open_result(folder / "run"), folder / "run"


def test_a_sampler_finds_the_exact_posterior(fit):
    weighted = DESIGN.T @ np.linalg.inv(COVARIANCE)
    covariance = np.linalg.inv(weighted @ DESIGN + np.eye(2) / 4)
    exact = zip(covariance @ weighted @ HEIGHTS, np.sqrt(np.diag(covariance)), strict=True)
    for name, (mean, sd) in zip(("level", "slope"), exact, strict=True):
        assert fit[0]["quantities"][name]["mean"] == pytest.approx(mean, abs=0.2 * sd)
        assert fit[0]["quantities"][name]["sd"] == pytest.approx(sd, rel=0.15)
    assert (fit[0]["fits"], fit[0]["misfits"]) == (True, [])


def test_the_result_holds_the_outputs_and_what_arviz_needs(fit):
    import arviz

    _, result, folder = fit
    posterior = result["posterior"]
    assert (posterior["start"] == posterior["level"]).all()
    assert (posterior["slope_output"] == 2 * posterior["slope"]).all()
    assert result["observed_data/height"].sel(year=YEARS).values.tolist() == HEIGHTS.tolist()
    at_seven = posterior["level"] + 7 * posterior["slope"]
    noise = result["posterior_predictive/height"].sel(year=7) - at_seven
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.5), abs=0.08)

    # The exact density of each value given the others, with the line integrated out.
    precision = np.linalg.inv(COVARIANCE + 4 * DESIGN @ DESIGN.T)
    diagonal = np.diag(precision)
    exact = stats.norm.logpdf(precision @ HEIGHTS / diagonal, scale=diagonal**-0.5).sum()
    tree = result.load()
    loo = arviz.loo(arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.4)
    assert "The fit to the observations" in firnfleet.report(folder).read_text()
    assert (folder / "figures/fit.png").exists()


def test_a_block_that_the_model_misses_is_named(tmp_path):
    block = "at.year = [1, 5, 9]\nvalues = [0, 5, 0]\nsd = 0.1\n"
    block += "[observations.start]\nvalues = 2\nsd = 1"
    chains = 'sampler = "metropolis"\ncount = 1\nwarmup = 150\nthin = 2\ndraws = 50'
    summary = run(write_job(tmp_path, job_text(block, chains), MODEL), tmp_path / "run")
    assert summary["fits"] is False
    (misfit,) = summary["misfits"]
    assert "observations.height by 23.6 times" in misfit  # the rms of (−5, 10, −5) / 3, over 0.1


def test_a_sweep_ignores_the_block(tmp_path):
    text = (
        job_text(name="absent").partition("[chains]")[0] + "[sweep]\ndesign = 'sobol'\nmembers = 4"
    )
    job = write_job(tmp_path, text, MODEL)
    assert run(job, tmp_path / "run")["failed"] == 0
    assert run(job, tmp_path / "run", "observations.absent.sd=9")["complete"]


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("values = [1, 2]", "observations.height: give sd"),
        ("values = [1, 2]\nsd = [1, 0]", "at point 2, sd is 0. It must be positive"),
        ("values = [1, 2]\nsd = [1, 1, 1]", "3 of sd for 2 values"),
        ("values = [1, inf]\nsd = 1", "at point 2, the value is inf"),
        ("values = [nan]\nsd = 1", "there are no values"),
        ("values = [1, '2']\nsd = 1", "observations.height.values: '2' is not a number"),
        ("values = [[1], [1, 2]]\nsd = 1", "equally long"),
        ("values = [1, 2]\nsd = 1\nat.year = [1]", "2 values for 1 of year"),
        ("values = 1\nsd = 1\nat = { x = 1, y = 1 }", "one axis, not x and y"),
        ("values = [1, 2]\nsd = 1\ncorrelation_length = 1", "a distance along an axis"),
        ("values = [1, 2]\nsd = 1\nat.x = [3, 3]\ncorrelation_length = 1", "lie at x = 3"),
        ("values = 1\nsd = 1\ncolumns.sd = 2", "columns is about a file"),
        ("values = 1\nsd = 1\nat.level = 1", "level is a parameter"),
        ("values = 1\nsdd = 1", "unknown key. Did you mean 'sd'"),
    ],
)
def test_a_bad_block_is_refused_before_anything_is_written(tmp_path, block, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(write_job(tmp_path, job_text(block), MODEL), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"heights": 1.0}, "no output 'height'. Did you mean 'heights'"),
        ({"height": np.ones(3)}, "no axis 'year'"),
        ({"height": np.ones(3), "year": np.arange(4.0)}, "a series along year"),
        ({"height": np.ones(3), "year": np.array([0, 20, 10])}, "must rise or fall"),
        ({"height": np.ones(2), "year": np.array([0, 9])}, "year = 9.5 lies off"),
        ({"height": xr.DataArray([1, 2], {"year": np.array([0, 1], "M8[D]")})}, "or dates"),
    ],
)
def test_outputs_that_cannot_be_compared_are_named(tmp_path, outputs, message):
    with pytest.raises(InputError, match=f"observations.height: .*{message}"):
        observed(tmp_path).predict(clean_outputs(outputs))


@pytest.mark.parametrize("chains", ['draws = 9\non_error = "reject"', 'sampler = "emulator"'])
def test_a_wrong_shape_ends_the_run(tmp_path, chains):
    job = write_job(tmp_path, job_text("values = [1, 2]\nsd = 1", chains), MODEL)
    with pytest.raises(InputError, match=r"observations.height: the output has the shape \(6,\)"):
        run(job, tmp_path / "run")
    assert firnfleet.status(tmp_path / "run").get("done", 0) < 200  # which is the first round
