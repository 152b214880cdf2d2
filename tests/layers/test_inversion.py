"""Accumulation from counted layers: best fits, chains, counting errors and a real core."""

import numpy as np
import pytest

import firnfleet
from benchmarks.layers_speed import move_every_layer
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers.inversion import recount
from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.study import STUDY

RATES = np.repeat([0.5, 0.8, 0.3, 0.6], [600, 40, 50, 30])
CHAINS = ["chains.draws=100", "parameters.exponent={ uniform = [1, 2.5] }"]
EXACT = "parameters.flow_error=0"


def write(folder, accumulation, rows=slice(None)):
    """Write the last 120 layers of a glacier with an exponent of 1.4, and a job for them."""
    heights = move_every_layer(accumulation, 0.5 / 100**5, 1.4, 100.0)
    table = np.column_stack((np.arange(1881, 2001), heights[-1] - heights[-121:-1]))[rows]
    np.savetxt(folder / "core.csv", table, "%d,%.5f", header="year,ice_depth", comments="")
    (folder / "job.toml").write_text(
        'study = "layers"\n[data.layers]\nfile = "core.csv"\n'
        f"[parameters]\nthickness = {heights[-1]}\nexponent = 1.4\n"
    )
    return folder / "job.toml"


def noisy(seed=0):
    return RATES * np.random.default_rng(seed).lognormal(0, 0.15, RATES.size)


def width(draws):
    return np.diff(np.quantile(np.log(draws), [0.05, 0.95], axis=0), axis=0)[0]


def test_the_best_fit_finds_the_years_and_the_breaks(tmp_path):
    study = load_study(write(tmp_path, truth := noisy()))
    fit = study.evaluate({}, None)
    np.testing.assert_allclose(fit["accumulation"], truth[-120:], rtol=0.03)
    assert study.years[fit["is_break"] == 1].tolist() == [1920, 1970]
    assert fit["age_misfit"] < 1
    measured = study.observed["layer_thickness"].values
    np.testing.assert_allclose(fit["accumulation"], measured / fit["thinning"])


def test_given_breaks_are_kept(tmp_path):
    study = load_study(write(tmp_path, noisy()), ["parameters.break_years=[1880, 1900, 1950]"])
    fit = study.evaluate({}, None)
    assert study.years[fit["is_break"] == 1].tolist() == [1900, 1950]
    assert fit["period_rate"][0] == pytest.approx(fit["accumulation"][:20].mean())


def test_years_without_a_row_get_the_mean_between_rows(tmp_path):
    study = load_study(write(tmp_path, truth := noisy(), np.r_[0:60:5, 60:120]))
    found = study.evaluate({}, None)["accumulation"]
    means = [series[:60].reshape(12, 5).mean(axis=1) for series in (found, truth[-120:])]
    np.testing.assert_allclose(*means, rtol=0.03)


def test_a_given_history_is_scored_against_the_layers(tmp_path):
    history = ["parameters.first_year=0", "parameters.break_years=[1880, 1920, 1970]"]

    def misfit(rates):
        study = load_study(write(tmp_path, RATES), [*history, f"parameters.accumulation={rates}"])
        return study.evaluate({}, None)["age_misfit"]

    assert misfit([0.5, 0.8, 0.3, 0.6]) < 0.1 < 3 < misfit([0.5, 0.8, 0.3, 0.5])


def test_layers_without_noise_give_the_exponent_and_the_breaks(tmp_path):
    known = ["parameters.trend=0", "parameters.variability=0.02", EXACT]
    study = load_study(write(tmp_path, RATES), [*CHAINS, *known])
    draws = study.draws(50, np.random.default_rng(0))
    assert draws["exponent"].mean() == pytest.approx(1.4, abs=0.05)
    assert study.years[draws["is_break"].mean(axis=0) > 0.5].tolist() == [1920, 1970]


def test_the_exponent_widens_the_intervals_of_old_layers(tmp_path):
    job, rng = write(tmp_path, noisy()), np.random.default_rng(0)
    free = load_study(job, [*CHAINS, EXACT]).draws(150, rng)
    fixed = load_study(job, [CHAINS[0], EXACT]).draws(50, rng)
    widths = width(free["accumulation"])
    assert widths[20] > 2 * width(fixed["accumulation"])[20]
    assert widths[20] > 10 * widths[-1]
    assert np.corrcoef(free["exponent"], free["accumulation"][:, 20])[0, 1] > 0.8


def test_recounting_moves_dates_by_the_stated_error():
    ages = np.arange(400, -1, -1)
    record = Record(2000 - ages, ages * 0.1, 5 * np.sqrt(ages / 400))
    rng = np.random.default_rng(0)
    counts = np.array([recount(ages.astype(float), record, rng) for _ in range(1000)])
    assert (np.diff(counts) < 0).all()
    assert (counts[:, -1] == 0).all()
    np.testing.assert_allclose(counts.std(axis=0)[[0, 300]], [5, 2.5], rtol=0.1)
    np.testing.assert_allclose(counts.mean(axis=0), ages, atol=0.7)


def test_a_counting_error_reaches_the_draws(tmp_path):
    job, position = write(tmp_path, noisy()), np.zeros(4)

    def spread(*overrides):
        posterior = load_study(job, [CHAINS[0], EXACT, *overrides]).posterior("metropolis")
        rng = np.random.default_rng(0)
        return width([posterior.quantities(position, rng)["accumulation"] for _ in range(100)])

    assert spread().max() == 0
    assert spread("parameters.counting_error=3")[:30].mean() > 0.3


@pytest.mark.parametrize(
    "prior", ["thickness={ normal = [100, 60] }", "first_year={ normal = [1500, 400] }"]
)
def test_an_impossible_draw_of_a_normal_prior_is_rejected(tmp_path, prior):
    study = load_study(write(tmp_path, noisy()), [CHAINS[0], EXACT, f"parameters.{prior}"])
    log_density = study.posterior("metropolis").target.log_density
    assert np.isfinite(log_density(np.zeros(5)))
    assert min(log_density(sign * np.eye(5)[0]) for sign in (-2, 2)) == -np.inf


def test_regression_of_huascaran(shared, tmp_path):
    summary = firnfleet.run(example(shared, "huascaran"), tmp_path, backend="serial", report=False)
    assert summary["converged"]
    found = {name: quantity["mean"] for name, quantity in summary["quantities"].items()}
    assert found["age_misfit"] < 3
    steady = [found[f"steady_{name}"] for name in ("exponent", "rate", "misfit")]
    assert steady == pytest.approx([1.44, 1.84, 7.2], rel=0.005)
    assert len(list(STUDY.figures(firnfleet.open_result(tmp_path)))) == 2
