"""What a merge says of priors, of modes and of the fit."""

import numpy as np
import pytest
import zarr
from scipy import stats

import firnfleet
from firnfleet.ensemble.merging.blocks import RowWriter
from firnfleet.ensemble.merging.executors import Threads
from firnfleet.ensemble.merging.statistics import DiagnosticSettings, summarise
from firnfleet.ensemble.merging.writer import create_blocked
from firnfleet.ensemble.model.variables import Variable
from firnfleet.jobs.reporting.gallery import Gallery
from firnfleet.jobs.reporting.page import render_page
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.own.study import OwnFunction
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.jobs.terminal.screen import print_summary
from tests.runner.helpers import CHAINS, run, write_job

MODEL = """
def log_likelihood(good, free, edge, clash, vector):
    fitted = (good, 0.3, 0.05), (edge, 1.1, 0.1), (clash, 5, 0.5), (vector[0], 1, 0.1)
    return -0.5 * sum(((value - mean) / sd) ** 2 for value, mean, sd in fitted)
"""
JOB = """
study = "model.py:log_likelihood"
[parameters]
good = { uniform = [0, 1] }
free = { gamma = [3] }
edge = { uniform = [0, 1] }
clash = { normal = [0, 1] }
vector = { lognormal = [0, 1], size = 3 }
[chains]
count = 2
draws = 600
warmup = 300
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("priors")
    return folder / "run", run(write_job(folder, JOB, MODEL), folder / "run")


def starting(words, texts):
    (found,) = (text for text in texts if text.startswith(words))
    return found


def test_each_kind_of_trouble_with_a_prior_is_named(fitted):
    warnings = fitted[1]["warnings"]
    conflict = starting("In conflict with the prior: clash (", warnings)
    assert float(conflict.partition("(")[2].split()[0]) == pytest.approx(4, abs=0.2)
    assert starting("Against a bound of the prior: edge (at 1).", warnings)
    assert "; vector[1 to 2] (2 of its 3 values)." in starting("Mostly prior: free (", warnings)
    assert not any("good" in warning for warning in warnings)


def test_the_priors_quantiles_are_stored(fitted):
    priors = firnfleet.open_result(fitted[0])["prior_quantiles"]
    fractions = priors["prior_percent"].values / 100
    assert priors["free"].values == pytest.approx(stats.gamma(3).ppf(fractions))
    assert priors["vector"].values[:, 2] == pytest.approx(stats.lognorm(1).ppf(fractions))


def test_the_fit_of_a_users_model_is_not_checked(fitted, capsys):
    assert (fitted[1]["fits"], fitted[1]["misfits"]) == (None, [])
    print_summary(fitted[1])
    assert "Fit: not checked." in capsys.readouterr().out


@pytest.fixture
def merged_with(fitted, monkeypatch, tmp_path):
    """Give a function that merges the run as if its study had these conclusions and priors."""

    def merge(derived, **marginals):
        monkeypatch.setattr(OwnFunction, "postprocess", lambda self, result: derived)
        monkeypatch.setattr(OwnFunction, "prior_marginals", lambda self: marginals)
        return firnfleet.merge(fitted[0], tmp_path / "result.zarr", report=False)

    return merge


def test_misfits_and_conflicts_decide_the_fit(merged_with):
    assert merged_with(DerivedResults(misfits=()))["fits"] is True
    summary = merged_with(DerivedResults(misfits=("Missed.",)))
    assert (summary["fits"], summary["misfits"]) == (False, ["Missed."])
    assert "Missed." in summary["warnings"]
    summary = merged_with(DerivedResults(misfits=()), clash=PriorMarginal.normal(0, 1))
    assert summary["fits"] is False


def test_a_nuisance_and_a_physical_limit_are_notes(merged_with):
    summary = merged_with(
        DerivedResults(),
        edge=PriorMarginal.uniform(0, 1, limits=(0, 1)),
        vector=PriorMarginal.lognormal(0, 1, nuisance=True),
    )
    assert starting("Against the limit of what is possible: edge", summary["notes"])
    assert starting("Mostly prior: vector", summary["notes"])
    assert not any("prior" in warning for warning in summary["warnings"])


def test_a_total_sd_leads_and_sets_the_interval(merged_with, tmp_path, capsys):
    summary = merged_with(DerivedResults(total_sd={"good": 10.0}))
    assert summary["quantities"]["good"]["total_sd"] == 10
    print_summary(summary)
    (row,) = (line for line in capsys.readouterr().out.splitlines() if " good " in line)
    assert row.split()[1:3] == ["0", "10"]
    result = firnfleet.open_result(tmp_path / "result.zarr")
    assert ">-16 to 17<" in render_page(result, Gallery(result, {"study": []}), "figures")


def test_the_columns_that_are_seldom_defined_are_found(tmp_path):
    values = np.random.default_rng(1).normal(size=(2, 100, 3))
    values[:, 4:, 0] = values[..., 1] = np.nan
    root, variable = zarr.create_group(tmp_path), Variable("1", "x", ("at",))
    leading = {"chain": 2, "draw": 100}
    array = create_blocked(root.create_group("posterior"), "x", variable, leading, (3,), float, 30)
    for chain, draws in enumerate(values):
        RowWriter(array, outer=(chain,)).append(draws)
    assert summarise(root, {"x": array}, Threads(), DiagnosticSettings(["x"])).least_defined == {
        "x": 0.04
    }


@pytest.mark.parametrize("drop", [3, 60])
def test_the_densest_chain_is_never_offered_for_dropping(tmp_path, drop):
    model = (
        "def log_likelihood(a, b):\n"
        f"    return max(-1e4 * (a + 0.2) ** 2 - {drop}, -1e4 * (a - 1.8) ** 2)"
    )
    job = write_job(tmp_path, CHAINS, model)
    summary = run(job, tmp_path / "r", "chains.draws=100", "chains.count=8", "parameters.b=0")
    result = firnfleet.open_result(tmp_path / "r")
    lower = np.flatnonzero(result["posterior/a"].mean("draw").values < 0.5)
    assert 0 < lower.size < 8
    assert list(summary["chain_lp"].values()) == pytest.approx(
        result["sample_stats/lp"].mean("draw").values
    )
    modes = starting("The chains are stuck in different modes", summary["warnings"])
    assert "chains.start" in modes
    assert f" {', '.join(map(str, lower))} (lp" in modes.partition(";")[2]
    offered = " ".join(summary["warnings"]).split("--drop-chain ")[1:]
    assert [int(text[0]) for text in offered] == (lower.tolist() if drop > 10 else [])


def test_chains_wait_for_a_quantity_that_has_a_gap(fitted, tmp_path):
    stored = RunDirectory.open(fitted[0])
    monitor = RunDirectory(tmp_path, stored.manifest).monitor()
    rng = np.random.default_rng(1)

    class Store:
        def parts(self):
            return []

        def read(self, part, wanted):
            noise = rng.normal(size=part.stop - part.start)
            walk = np.append(noise.cumsum()[1:], np.nan)
            return {"posterior/noise": noise, "posterior/walk": walk}

    monitor._store = Store()
    monitor.check(list(stored.store.parts()), 600)
    assert monitor.status.converged is False


@pytest.mark.parametrize(
    ("flagged", "text"),
    [
        ([1, 2, 3, 11], "5 to 15 and 55 ka BP"),
        ([0], "0 yr BP"),
        ([0, 2, 5, 8, 11], "parts of 0 to 10, 25, 40 and 55 ka BP"),
    ],
)
def test_stretches_name_their_ages(flagged, text):
    ages = 5000 * np.arange(12)
    assert stretches(ages[::-1], np.isin(ages, ages[flagged])[::-1]) == text
