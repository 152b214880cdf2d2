"""The search of the prior in a run, and what it takes for chains to be called converged."""

import json
import shutil

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT
from firnfleet.ensemble.storage.parts import SEARCH, Part, chain_stream
from firnfleet.ensemble.storage.search import SAMPLE
from firnfleet.ensemble.storage.store import Store
from firnfleet.jobs.terminal.verdict import work_verdict
from tests.runner.helpers import assert_same_results, run, write_job

JOB = """
study = "model.py:f"
parameters.period.uniform = [2, 500]
parameters.size.normal = [0, 1]
chains = { count = 2, until = { r_hat = 1.02, ess = 200 } }
"""

MODEL = """
import numpy as np
times = np.arange(0, 300, 0.9)
def f(period, size):
    misfit = np.sin(2 * np.pi * times / 11) - size * np.sin(2 * np.pi * times / period)
    return -0.5 * misfit @ misfit
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cycle")
    return folder / "run", run(write_job(folder, JOB, MODEL), folder / "run")


def test_a_cycle_gets_its_period_and_the_verdict_tells_of_the_search(whole):
    out, summary = whole
    times = np.arange(0, 300, 0.9)
    slopes = 2 * np.pi * times / 11**2 * np.cos(2 * np.pi * times / 11)
    period = summary["quantities"]["period"]
    assert summary["converged"]
    assert period["mean"] == pytest.approx(11, abs=0.002)
    assert period["sd"] == pytest.approx((slopes @ slopes) ** -0.5, rel=0.2)
    assert 2000 < summary["search"]["calls"] < summary["evaluations"]
    assert f"searched with {summary['search']['calls']} calls" in work_verdict(summary).detail
    assert firnfleet.status(out)["searching"] is False


def test_a_period_in_whole_years_is_found_too(tmp_path):
    job = JOB.replace("period.uniform", "period.integers")
    summary = run(write_job(tmp_path, job, MODEL), tmp_path / "run")
    assert summary["converged"]
    assert (summary["quantities"]["period"]["mean"], summary["search"]["peaks"]) == (11, 1)


TWO_MODES = """
import numpy as np
def with_gradient(x):
    terms = np.log([0.2 / 0.5, 0.8 / 0.1]) - 0.5 * ((x - np.array([-3, 4])) / [0.5, 0.1]) ** 2
    total = np.logaddexp(*terms)
    return total, {"x": np.exp(terms - total) @ ((np.array([-3, 4]) - x) / [0.25, 0.01])}
def f(x):
    return with_gradient(x)[0]
"""


def test_chains_with_a_gradient_weigh_modes_that_no_trajectory_joins(tmp_path):
    job = """
    study = "model.py:f"
    parameters.x.uniform = [-8, 8]
    chains = { count = 2, warmup = 150, draws = 500, gradient = "model.py:with_gradient" }
    """
    summary = run(write_job(tmp_path, job, TWO_MODES), tmp_path / "run")
    x = firnfleet.open_result(tmp_path / "run")["posterior"]["x"]
    assert summary["search"]["peaks"] == 2
    np.testing.assert_allclose((x > 0).mean("draw"), 0.8, atol=0.07)


def test_a_search_that_was_cut_short_goes_on_with_other_workers(whole, tmp_path):
    late = shutil.ignore_patterns("chain*.zip", "result.zarr", "convergence.json")
    out = shutil.copytree(whole[0], tmp_path / "run", ignore=late)
    for stream in ("search0", "trials0"):
        for part in sorted((out / "parts").glob(f"{stream}-*"))[3:]:
            part.unlink()
    assert firnfleet.status(out)["searching"] is True
    summary = run(out / "job.toml", out, backend="dask", workers=3)
    assert_same_results(out, whole[0])
    assert summary | {"usage": None} == whole[1] | {"usage": None}


def test_shares_that_run_one_after_another_give_the_same(whole, tmp_path):
    job, out = write_job(tmp_path, JOB, MODEL), tmp_path / "run"
    while not out.exists() or not firnfleet.status(out)["complete"]:
        for part in ("2/2", "1/2"):
            run(job, out, part=part)
        firnfleet.merge(out, report=False)
    assert_same_results(out, whole[0])


def judged(folder, draws, sample):
    """Return the monitor's last word on chains of `x`, as if the search had drawn `sample`."""
    store = Store(folder, "job")
    seen = {f"{SAMPLE}x": sample, SAMPLE + LOG_WEIGHT: np.zeros(len(sample))}
    store.commit(Part(SEARCH, 0, 1), seen, {"outcome": {}})
    for chain, x in enumerate(draws):
        arrays = {"posterior/x": x, f"sample_stats/{LOG_WEIGHT}": np.zeros(len(x))}
        store.commit(Part(chain_stream(chain), 0, len(x)), arrays, {})
    lengths = ChainLengths(len(draws), 0, 200, draws.shape[1], StoppingRule())
    monitor = ConvergenceMonitor(store, lengths, (), folder / "convergence.json")
    monitor.catch_up(store.parts())
    assert json.loads((folder / "convergence.json").read_text())["draws"] == monitor.final
    return monitor.status


def test_the_rule_must_hold_twice(tmp_path):
    rng = np.random.default_rng(0)
    status = judged(tmp_path, rng.normal(size=(4, 4000)), rng.normal(size=1500))
    assert (status.converged, status.draws) == (True, 400)


def test_chains_that_agree_but_lack_mass_are_stopped_unconverged(tmp_path):
    rng = np.random.default_rng(0)
    sample = rng.normal(size=1500) + 8 * (rng.random(1500) < 0.2)
    status = judged(tmp_path, rng.normal(size=(4, 4000)), sample)
    assert status.max_r_hat < 1.01
    assert (status.converged, status.stuck, status.draws) == (False, True, 1000)


def test_chains_that_never_meet_are_stopped_early(tmp_path):
    rng = np.random.default_rng(0)
    status = judged(tmp_path, rng.normal([[0], [0], [9], [9]], 1, (4, 4000)), rng.normal(size=1500))
    assert (status.converged, status.stuck, status.draws) == (False, True, 1000)
