"""Statistics count infinities, say how many members they cover, and are never whole in memory."""

import json
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import firnfleet
from firnfleet.ensemble.merging import blocks
from firnfleet.ensemble.merging.sensitivity import sobol_indices
from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns
from firnfleet.jobs.reporting import generic
from firnfleet.jobs.reporting.gallery import Gallery
from firnfleet.jobs.reporting.page import render_page
from firnfleet.jobs.reporting.style import band, binned, draw_key
from firnfleet.jobs.terminal.screen import print_summary
from tests.runner.helpers import run, write_job

INF, NAN = np.inf, np.nan
MODEL = """
import numpy as np

def gaps(k):
    assert k < 9
    return {
        "life": np.inf if k > 2 else 10.0 * k,
        "some": np.nan if k < 3 else k,
        "profile": [k, np.nan if k < 2 else k, -np.inf],
    }

def clean(k):
    return {"twice": 2 * k, "profile": [k, k]}

def large(a, b=0, size=1_000_000):
    return {"field": a * np.arange(size) + b}

def chain(k):
    return -0.5 * k**2, {"tail": np.inf if k > -2 else k, "diagnostic": k}
"""


def sweep(folder, function):
    job = f"""
study = "model.py:{function}"
parameters.k.choice = {list(range(1, 11))}
sweep.design = "grid"
"""
    return folder / "run", run(write_job(folder, job, MODEL), folder / "run")


@pytest.fixture(scope="module")
def gaps(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("gaps"), "gaps")


def described(values):
    return dict(zip(STATISTICS, describe_columns(np.array(values, float)), strict=True))


def shown(out, capsys):
    """Return the words of each line of the screen, and the report."""
    result = firnfleet.open_result(out)
    capsys.readouterr()
    print_summary(result.attrs["summary"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    return lines, render_page(result, Gallery(result, {"study": []}), "figures")


def exported(out, folder, table):
    return pd.read_csv(firnfleet.export(out, folder / f"{table}.csv", table=table))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 3, INF, INF], {"mean": INF, "sd": NAN, "q5": 1.2, "q50": 3, "q84": INF}),
        ([-INF, -INF, -INF, 4, NAN], {"mean": -INF, "q50": -INF, "q97.5": -INF}),
        ([-INF, 1, INF], {"mean": NAN, "sd": NAN, "q16": -INF, "q50": 1, "q84": INF}),
        ([INF], {"mean": INF, "q2.5": INF}),
        ([-1e308, -1e308, INF], {"mean": INF}),
        ([-1e308, 1e308], {"mean": 0, "q50": 0, "q95": 0.9e308}),
        ([1, NAN, 3], {"mean": 2, "sd": 2**0.5, "q50": 2}),
        ([NAN, NAN], dict.fromkeys(STATISTICS, NAN)),
    ],
)
def test_only_nan_is_left_out(values, expected):
    found = described(values)
    np.testing.assert_allclose([found[name] for name in expected], list(expected.values()))


@pytest.mark.parametrize("length", [176, 2476])
def test_a_quantile_on_the_last_finite_value_is_finite(length):
    last = (length - 1) * 16 // 100
    found = described(np.where(np.arange(length) > last, INF, np.arange(length))[::-1])
    assert (found["q16"], found["q50"], found["mean"]) == (last, INF, INF)


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e200, 1e307])
def test_spread_whose_squares_do_not_fit(scale):
    found = described(scale * np.array([-3, 0, NAN, 9]))
    np.testing.assert_allclose([found["mean"], found["sd"]], [2 * scale, 39**0.5 * scale])
    values = np.random.default_rng(0).random((8, 4, 1))
    indices = (sobol_indices(each * values, np.random.default_rng(0)) for each in (1, scale))
    np.testing.assert_allclose(*indices)


def test_infinities_are_told_apart_from_undefined_values(gaps, capsys, tmp_path):
    out, summary = gaps
    assert json.loads(json.dumps(summary["quantities"]["life"], allow_nan=False))["mean"] is None
    assert firnfleet.open_result(out)["summary/life"].sel(statistic="q50") == INF
    assert any("life (6 of 8); profile (8 of 23)" in text for text in summary["warnings"])
    (note,) = (text for text in summary["notes"] if text.startswith("Undefined"))
    assert "some (2 of 8)" in note
    assert "life" not in note
    lines, page = shown(out, capsys)
    assert ["life", "inf", "8"] in lines
    assert "<b>inf</b>" in page
    assert "13.5 to inf" in page
    assert exported(out, tmp_path, "summary").set_index("quantity")["mean"]["life"] == INF


def test_figures_say_what_they_cannot_show(gaps):
    result = firnfleet.open_result(gaps[0])
    for source in (generic.distributions, generic.responses):
        (drawn,) = source(result)
        assert "6 of 10 infinite, not shown" in [a.get_title("right") for a in drawn.figure.axes]
    figure = Figure()
    band(figure.subplots(), range(3), result["summary/profile"])
    draw_key(figure)
    assert "Left blank where infinite" in [text.get_text() for text in figure.legends[0].texts]
    assert binned(range(4), [1, INF, NAN, 3], 2)[1].tolist() == [INF, 3]


def test_infinite_draws_count_in_the_summary_and_not_for_convergence(tmp_path):
    job = """
study = "model.py:chain"
parameters.k.uniform = [-9, 9]
chains = { sampler = "metropolis", count = 2, warmup = 100, draws = 500 }
"""
    summary = run(write_job(tmp_path, job, MODEL), tmp_path / "run")
    tail = summary["quantities"]["tail"]
    assert (tail["infinite_mean"], tail["count"]) == ("inf", 1000)
    assert any(text.startswith("Defined in under 10 %") for text in summary["warnings"])
    checks = firnfleet.open_result(tmp_path / "run")["diagnostics"]
    np.testing.assert_equal(checks["diagnostic_"].values, checks["k"].values)


def test_each_statistic_says_how_many_it_covers(gaps, capsys, tmp_path):
    out, summary = gaps
    expected = {"k": 10, "life": 8, "some": 6}
    assert {name: found["count"] for name, found in summary["quantities"].items()} == expected
    counts = firnfleet.open_result(out)["counts/profile"]
    assert (counts.dtype.kind, counts.values.tolist()) == ("i", [8, 7, 8])
    lines, page = shown(out, capsys)
    assert ["some", "5.5", "1.9", "6"] in lines
    assert ">Count</th>" in page
    assert exported(out, tmp_path, "summary").set_index("quantity")["count"].to_dict() == expected
    assert exported(out, tmp_path, "summary.profile_dim_0")["profile_count"].tolist() == [8, 7, 8]
    sheets = pd.read_excel(firnfleet.export(out, tmp_path / "all.xlsx"), None, engine="calamine")
    assert "count" in sheets["summary"]
    assert not any(name.startswith("counts") for name in sheets)


def test_counts_are_not_shown_where_they_are_all_full(tmp_path, capsys):
    out, _ = sweep(tmp_path, "clean")
    lines, page = shown(out, capsys)
    assert ["quantity", "mean", "sd", "units"] in lines
    assert ">Count</th>" not in page
    assert exported(out, tmp_path, "summary")["count"].tolist() == [10, 10]
    assert "profile_count" not in exported(out, tmp_path, "summary.profile_dim_0")


def test_a_result_without_counts_is_reported_and_exported(gaps, tmp_path, capsys):
    out = shutil.copytree(gaps[0] / "result.zarr", tmp_path / "old.zarr")
    shutil.rmtree(out / "counts")
    root = json.loads((out / "zarr.json").read_text())
    del root["consolidated_metadata"], root["attributes"]["chunk_files"]
    for found in root["attributes"]["summary"]["quantities"].values():
        del found["count"]
    (out / "zarr.json").write_text(json.dumps(root))
    assert ">Count</th>" not in shown(out, capsys)[1]
    assert "count" not in exported(out, tmp_path, "summary")
    assert "profile_count" not in exported(out, tmp_path, "summary.profile_dim_0")


def merge_peak(folder, job):
    """Return the most bytes that a second merge of the job allocates."""
    run(write_job(folder, f'study = "model.py:large"\n{job}', MODEL), folder / "run")
    tracemalloc.start()
    try:
        firnfleet.merge(folder / "run", report=False, workers=1)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_statistics_are_never_whole_in_memory(tmp_path):
    peak = merge_peak(tmp_path, 'parameters.a.choice = [1, 3]\nsweep.design = "grid"')
    assert peak < 8 * 8_000_000  # the nine statistics alone are nine members
    result = firnfleet.open_result(tmp_path / "run")
    assert (result["summary/field"].sel(statistic="mean") == 2 * np.arange(1_000_000)).all()
    assert (result["counts/field"] == 2).all()


def test_sobol_resamples_are_never_whole_in_memory(tmp_path, monkeypatch):
    job = """
parameters = { a.uniform = [0, 1], b.uniform = [0, 1], size = 30001 }
sweep = { design = "sensitivity", members = 16 }
"""
    assert merge_peak(tmp_path, job) < 120_000_000  # the resamples alone are 192 MB
    monkeypatch.setattr(blocks, "_MOST_COLUMNS", 7001)
    firnfleet.merge(tmp_path / "run", tmp_path / "narrow.zarr", report=False)
    for group in ("sensitivity", "summary"):
        one, other = (firnfleet.open_result(tmp_path / n)[group] for n in ("run", "narrow.zarr"))
        xr.testing.assert_allclose(one.to_dataset(), other.to_dataset())
