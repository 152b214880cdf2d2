"""The intervals hold the truth of synthetic cores that do not follow the paper's law."""

import numpy as np
import pytest

import firnfleet
from benchmarks.layers_synthetic import sink, write_core
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers.flow_error import FlowError
from firnfleet.jobs.studies.layers.intervals import disagreement
from firnfleet.jobs.studies.layers.study import STUDY

SNOW = np.random.default_rng(0).lognormal(0, 0.15, 430)
PRIOR = "parameters.exponent={ uniform = [1, 2.5] }"
CHANGE = "change.long={ earlier = [100, 199], later = [-50, -1] }"


def melting(height):
    return 0.05 + 0.95 * height**2


def run(job, *overrides):
    firnfleet.run(job, job.parent / "run", backend="serial", overrides=overrides, report=False)
    return firnfleet.open_result(job.parent / "run")


def held(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.mean((low <= truth) & (truth <= high))


def inside(statistics, truth):
    low, high = statistics.sel(statistic=["q5", "q95"]).values
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture
def job(tmp_path):
    return write_core(tmp_path, sink(SNOW, melting, responds=False), SNOW.size - 1)


def test_chains_hold_a_melting_glacier_which_the_exact_law_misses(job):
    def draws(*more):
        study = load_study(job, [PRIOR, "chains.draws=100", *more])
        return study.draws(150, np.random.default_rng(0))

    free, exact = draws(), draws("parameters.flow_error=0")
    assert held(free["accumulation"], SNOW[1:]) > 0.9
    last = SNOW[-100:]
    assert held(exact["accumulation"][:, -100:], last) < 0.5
    assert held(free["accumulation"][:, -100:], last) > 0.9
    assert np.log(free["accumulation"][:, -10]).std() < 0.04
    assert np.quantile(free["deep_exponent"], 0.95) < 1.2  # the truth is 0.3


@pytest.mark.parametrize(
    "overrides",
    [
        ["parameters.exponent=1.2"],
        ["parameters.exponent={ choice = [1.2, 1.25] }", "sweep.design=grid"],
    ],
    ids=["single", "sweep"],
)
def test_a_summary_without_chains_holds_the_years_and_their_change(job, overrides):
    result = run(job, *overrides, CHANGE)
    change = SNOW[-50:].mean() - SNOW[-250:-150].mean()
    assert inside(result["summary/accumulation"], SNOW[1:]) > 0.9
    assert inside(result["summary/accumulation_change_long"], change)
    assert inside(result["spread/accumulation"], SNOW[1:]) < 0.2


def test_a_counting_error_reaches_a_single_run(job):
    study = load_study(job, ["parameters.exponent=1.9", "parameters.counting_error=10"])
    recent = study.draws(60, np.random.default_rng(0))["accumulation"][:, -15:-5]
    assert np.log(recent).std(axis=0).mean() > 0.1


@pytest.mark.parametrize("interpolated", [True, False])
def test_ages_that_are_dated_every_tenth_year_give_honest_years(job, interpolated):
    rows = np.loadtxt(job.parent / "layers.csv", delimiter=",", skiprows=1)
    ties = rows[np.r_[0 : len(rows) : 10, -1]]
    rows[:, 1] = np.interp(rows[:, 0], *ties.T)
    table = rows if interpolated else ties
    np.savetxt(job.parent / "layers.csv", table, "%d,%.3f", header="year,ice_depth", comments="")
    study = load_study(job, [PRIOR, "chains.draws=100"])
    draws = study.draws(150, np.random.default_rng(0))["accumulation"]
    assert study.record.interpolated is interpolated
    assert held(draws, SNOW[1:]) > 0.85
    assert held(draws[:, -20:], SNOW[-20:]) >= 0.75


def test_counted_layers_with_little_scatter_are_not_taken_as_interpolated(tmp_path):
    job = write_core(tmp_path, sink(SNOW**0.2, melting, responds=False), 200)
    assert not load_study(job, ["parameters.exponent=1.5"]).record.interpolated


def test_a_given_history_keeps_its_centre_and_holds_the_depths_of_a_kinked_law(tmp_path):
    STUDY.write_sample(tmp_path)
    result = run(tmp_path / "job.toml", CHANGE)
    depth = result["summary/depth"]
    assert depth.sel(year=1535, statistic=["mean", "q50"]).values == pytest.approx(86.56, abs=0.005)
    assert (depth[2:].diff("statistic") >= 0).all()
    assert result["summary/thinning_change_long"].sel(statistic="sd") > 0.01
    snow = result["members/accumulation"].values[0, -700:]
    heights = sink(snow, lambda e: np.where(e > 0.3, 2 * e - 0.3, e**2 / 0.3) / 1.7, responds=False)
    assert inside(depth[:, -465:-50], 100 - heights[-465:-50]) > 0.9


def test_without_the_error_a_single_run_is_the_papers(job):
    result = run(job, "parameters.exponent=1.5", "parameters.flow_error=0")
    median = result["summary/accumulation"].sel(statistic="q50")
    np.testing.assert_array_equal(median, result["members/accumulation"][0])


def test_the_local_exponent_is_a_random_walk_from_an_uncertain_start():
    """Two waves hold 90 % of the variance at the walk's end."""
    error, rng = FlowError(0.4, None, np.exp(-1.99)), np.random.default_rng(0)
    laws = [error.law(1.0, {name: rng.normal() for name in error.priors}) for _ in range(1000)]
    sd = np.log([law.local_exponent(np.array([0, np.inf])) for law in laws]).std(axis=0)
    assert sd == pytest.approx([0.2, np.sqrt(0.2**2 + 0.9 * 2 * 0.4**2)], rel=0.07)


def test_short_chains_that_disagree_are_warned_of():
    first, second = np.random.default_rng(0).normal(size=(2, 200))
    assert not list(disagreement([first, second]))
    assert "disagree" in next(disagreement([first, second + 2]))
