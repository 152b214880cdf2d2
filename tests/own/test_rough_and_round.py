"""Likelihoods that scatter or round, and parameters on a circle or a simplex."""

import numpy as np
import pytest
from scipy import stats

import firnfleet
from firnfleet.ensemble.design import designs
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.inference.scatter import check_unchanged
from firnfleet.jobs.config.distributions import read_distribution
from tests.runner.helpers import run, write_job

JOB = 'study = "model.py:f"\nchains = { count = 2, warmup = 200, draws = 400 }\n'
SHARES = read_distribution("shares", {"dirichlet": [2, 0.5, 3]})


def test_scatter_is_told_from_a_changed_model():
    rng = np.random.default_rng(0)
    for _ in range(100):
        check_unchanged("", -1 + rng.normal(0, 1e-4), lambda: -1 + rng.normal(0, 1e-4))
    for again in (lambda: -1.001, lambda: rng.normal(-1.05, 1e-4), lambda: rng.normal(-9, 1)):
        with pytest.raises(firnfleet.RunError, match="has changed"):
            check_unchanged("", -1, again)


CYCLE = """
import os
import numpy as np
times = np.arange(0, 300, 0.9)
def exact(period, size, kind=float):
    model = kind(size) * np.sin(kind(2 * np.pi) * times.astype(kind) / kind(period))
    misfit = np.sin(2 * np.pi * times / 11).astype(kind) - model
    return -0.5 * misfit @ misfit
def scattered(period, size): return exact(period, size) + 1e-4 * os.urandom(1)[0] / 256
def single(period, size): return exact(period, size, np.float32)
"""


@pytest.mark.parametrize("function", ["scattered", "single"])
def test_a_rough_likelihood_gets_its_period(tmp_path, function):
    job = JOB + "parameters = { period.uniform = [2, 500], size.normal = [0, 1] }"
    job = write_job(tmp_path, job, CYCLE)
    found = run(job, tmp_path / "run", f"study=model.py:{function}", "chains.warmup=1000")
    assert found["quantities"]["period"]["mean"] == pytest.approx(11, abs=0.004)
    assert found["quantities"]["size"]["sd"] == pytest.approx((333 / 2) ** -0.5, rel=0.25)


LINE = """
import numpy as np
depth = np.linspace(-1, 1, 400, dtype=np.float32)
def misfit(a): return (260 + np.float32(a) - (261 + np.sin(70 * depth) / 10)) / np.float32(0.05)
def f(a): return -0.5 * np.sum(misfit(a) ** 2)
def right(a): return -0.5 * misfit(a) @ misfit(a), [-misfit(a).sum() / 0.05]
def wrong(a): return right(a)[0], [2 * right(a)[1][0]]
"""


def test_a_gradient_in_single_precision_passes_unless_it_is_wrong(tmp_path):
    job = write_job(tmp_path, JOB + "parameters.a.uniform = [-5, 5]", LINE)
    found = run(job, tmp_path / "run", "chains.gradient=right")["quantities"]["a"]
    assert (found["mean"], found["sd"]) == pytest.approx((1, 0.05 / 20), abs=5e-4)
    with pytest.raises(firnfleet.InputError, match="by a, wrong gives"):
        run(job, tmp_path / "other", "chains.gradient=wrong")


@pytest.mark.parametrize("override", ["seed=0", "chains.sampler=metropolis", "chains.gradient=g"])
def test_an_angle_is_summarised_round_the_circle(tmp_path, override):
    model = """
from math import cos, pi, radians, sin
def f(angle): return 100 * cos(radians(angle - 358))
def g(angle): return f(angle), [-100 * sin(radians(angle - 358)) * pi / 180]
"""
    job = write_job(
        tmp_path, JOB + "parameters.angle = { uniform = [0, 360], periodic = true }", model
    )
    summary = run(job, tmp_path / "run", override)
    found, draws = (
        summary["quantities"]["angle"],
        firnfleet.open_result(tmp_path / "run")["posterior/angle"],
    )
    assert (found["mean"], found["sd"]) == pytest.approx((358, np.degrees(0.1)), abs=1.2)
    assert ((draws >= 0) & (draws < 360)).all() and (draws < 180).any("draw").all()
    assert not any("prior" in warning for warning in summary["warnings"])


def test_dirichlet_chains_have_the_conjugate_posterior(tmp_path):
    model = "import numpy as np\ndef f(shares): return np.log(shares) @ [7, 0, 2]"
    job = write_job(tmp_path, JOB + "parameters.shares.dirichlet = [1, 2, 1]", model)
    run(job, tmp_path / "run", report=True)
    found, exact = (
        firnfleet.open_result(tmp_path / "run")["summary/shares"],
        stats.dirichlet([8, 2, 3]),
    )
    np.testing.assert_allclose(found[:2], [exact.mean(), exact.var() ** 0.5], atol=0.025)


def test_dirichlet_designs_have_its_moments():
    shares = designs.sampled("sobol", {"s": SHARES}, 4096, 0).columns(0, 4096)["s"]
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(np.cov(shares.T), stats.dirichlet([2, 0.5, 3]).cov(), atol=3e-4)
    np.testing.assert_allclose(SHARES.from_normal(SHARES.to_normal(shares[7])), shares[7])
    assert (SHARES.from_normal([40, -40, 0]) > 0).all()


def test_a_grid_repeats_no_angle_and_no_shares():
    angle = read_distribution("angle", {"uniform": [0, 360], "periodic": True})
    columns = designs.grid({"angle": angle, "s": SHARES}, 64).columns(0, 64)
    assert {*columns["angle"]} == {0, 90, 180, 270}
    assert len(np.unique(columns["s"], axis=0)) == 16


def test_a_gradient_passes_through_dirichlet():
    position, slopes = np.random.default_rng(0).standard_normal((2, 3))
    ends = (SHARES.from_normal(position + h * np.eye(3)) @ slopes for h in (1e-6, -1e-6))
    found = JointPrior({"s": SHARES}).by_scores(position, slopes)
    np.testing.assert_allclose(found, np.subtract(*ends) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"normal": [0, 1], "periodic": True}, "an angle is written"),
        ({"dirichlet": [1, 0]}, "numbers above 0"),
        ({"dirichlet": [1, 1], "bounds": [0, 0.5]}, "no bounds"),
    ],
)
def test_what_is_refused(table, message):
    with pytest.raises(firnfleet.InputError, match=message):
        read_distribution("x", table)
