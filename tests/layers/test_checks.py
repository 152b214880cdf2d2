"""What a run says of its fit and its priors, and the calibration of a varied thickness."""

import numpy as np
import pytest

import firnfleet
from benchmarks.layers_thickness import ranks
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers.study import STUDY
from tests.layers.test_inversion import CHAINS, EXACT, noisy, write

HISTORY = ["parameters.first_year=0", "parameters.break_years=[1880, 1920, 1970]"]


def run(job, folder, overrides):
    return firnfleet.run(job, folder / "run", backend="serial", overrides=overrides, report=False)


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ([], None),
        ([*HISTORY, "parameters.accumulation=[0.5, 0.8, 0.3, 0.6]"], None),
        ([*HISTORY, "parameters.accumulation=[0.5, 0.8, 0.3, 0.45]"], "misses the counted ages"),
        (["parameters.break_years=[]"], "depart from their period's rate together"),
        ([HISTORY[1], "parameters.variability=0.05"], "against a variability of 0.05"),
        ([HISTORY[1], "parameters.rate_spread=0.1"], "The rate of 1881 to 1970 CE"),
    ],
)
def test_the_fit_is_judged(tmp_path, overrides, said):
    quick = [EXACT] if said else []
    summary = run(write(tmp_path, noisy()), tmp_path, [*overrides, *quick])
    assert [said in each for each in summary["misfits"]] == [True] * bool(said)
    assert summary["fits"] is (said is None)
    figures = STUDY.figures(firnfleet.open_result(tmp_path / "run"))
    assert [each.name for each in figures] == ["age-depth", "accumulation"]


def test_built_in_priors_join_the_jobs_under_their_stored_names(tmp_path):
    overrides = [*CHAINS, "parameters.thickness={ uniform = [100, 120] }", "parameters.trend=0"]
    marginals = load_study(write(tmp_path, noisy()), overrides).prior_marginals()
    assert marginals.keys() == {"exponent", "final_thickness", "variability"}
    assert marginals["variability"].from_normal(0) == pytest.approx(np.sqrt(0.02 * 1.5))


@pytest.mark.parametrize(("name", "is_prior"), [("guliya", True), ("huascaran", False)])
def test_only_shallow_layers_leave_the_exponent_at_its_prior(shared, tmp_path, name, is_prior):
    overrides = ["chains.count=2", "chains.max_draws=100", "chains.thin=8"]
    summary = run(example(shared, name), tmp_path, overrides)
    assert any("Mostly prior: exponent" in each for each in summary["warnings"]) == is_prior
    assert summary["fits"]


def test_a_varied_thickness_is_calibrated_and_a_factor_of_it_would_not_be():
    right, *wrong = np.abs(ranks(250).mean(axis=0) - 0.5)
    assert right < 0.055 < min(wrong)
