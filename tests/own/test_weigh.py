"""Weighing a sweep by observations, against exact posteriors and NumPy's weighted statistics."""

import csv
import json
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import firnfleet
from firnfleet.ensemble.merging import blocks
from firnfleet.ensemble.merging.statistics import PERCENTS
from firnfleet.ensemble.merging.weighted import describe_weighted
from firnfleet.jobs.studies import observations
from tests.runner.helpers import run, snapshot, write_job

MODEL = """
import numpy as np
import xarray as xr

def line(a, b=1.0, kind="plain", lift=0.0):
    if kind == "broken":
        raise ValueError("broken")
    year = np.arange(0.0, 11, 2)
    height = np.where((kind == "gap") & (year == 4), np.nan, a + lift + b * year)
    series = xr.DataArray(height, {"year": year}, attrs={"units": "m"})
    return {"height": series, "last": height[-1], "rare": a if a > 1.5 else np.nan}
"""
NORMAL = 'a = { normal = [0, 1] }\nb = { normal = [1, 0.2] }\n[sweep]\ndesign = "sobol"\n'
YEARS, VALUES = np.array([1.0, 3.5, 9.0]), np.array([1.2, 4.4, 10.1])
HEIGHT = {"at": {"year": YEARS}, "values": VALUES, "sd": 0.8, "correlation_length": 4}


def sweep(folder, text, **options):
    job = write_job(folder, f'study = "model.py:line"\n[parameters]\n{text}', MODEL)
    run(job, folder / "run", **options)
    return folder / "run"


def weigh(source, out, report=False, **blocks):
    job = {"observations": blocks or {"height": HEIGHT}}
    return firnfleet.weigh(source, job, out, report=report)


def group(result, name):
    return firnfleet.open_result(result)[name].to_dataset()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    made = sweep(folder, f"{NORMAL}members = 512")
    (folder / "model.py").unlink()
    return made


@pytest.fixture(scope="module")
def weighed(source, tmp_path_factory):
    before, out = snapshot(source), tmp_path_factory.mktemp("weighed")
    summary = weigh(source, out, report=True)
    assert snapshot(source) == before
    assert summary == json.loads((out / "summary.json").read_text())
    return out


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """A grid of 40 sound members, 40 that fail, and 40 with a gap in year 4."""
    values = np.linspace(-0.2, 0.2, 40).tolist()
    text = f'a = {{ choice = {values} }}\nkind = {{ choice = ["plain", "broken", "gap"] }}\n'
    return sweep(tmp_path_factory.mktemp("flawed"), f'{text}[sweep]\ndesign = "grid"')


def test_a_linear_model_gives_its_exact_posterior(weighed):
    errors = 0.8**2 * np.exp(-np.abs(YEARS[:, None] - YEARS) / 4)
    design, prior = np.c_[np.ones(3), YEARS], np.diag([1, 0.2**-2])
    covariance = np.linalg.inv(prior + design.T @ np.linalg.solve(errors, design))
    mean = covariance @ (prior @ [0, 1] + design.T @ np.linalg.solve(errors, VALUES))
    rows = np.c_[np.ones(6), np.arange(0, 11, 2)]
    centre, sd = rows @ mean, np.sqrt(np.diag(rows @ covariance @ rows.T))

    height = group(weighed, "summary")["height"]
    assert height.attrs["units"] == "m"
    assert height.sel(statistic="mean").values == pytest.approx(centre, abs=0.03)
    assert height.sel(statistic="sd").values == pytest.approx(sd, rel=0.04)
    assert height.sel(statistic="q84").values == pytest.approx(centre + 0.994 * sd, abs=0.08)
    predicted = group(weighed, "predicted")
    assert predicted["height"].values == pytest.approx(design @ mean, abs=0.03)
    spread = np.sqrt(np.diag(design @ covariance @ design.T))
    assert predicted["height_sd"].values == pytest.approx(spread, rel=0.04)

    members = group(weighed, "members")
    misses = np.c_[members["a"], members["b"]] @ design.T - VALUES
    density = scipy.stats.multivariate_normal(cov=errors).pdf(misses)
    assert members["weight"].values == pytest.approx(density / density.sum())
    summary = firnfleet.open_result(weighed).attrs["summary"]
    assert summary["effective_members"] == pytest.approx(density.sum() ** 2 / (density @ density))
    assert summary["fits"] is True
    assert summary["quantities"]["b"]["mean"] == pytest.approx(mean[1], abs=0.005)
    rare = summary["quantities"]["rare"]  # which few members of any weight define
    assert (rare["mean"] > 1.5, rare["sd"]) == (True, None)
    (warning,) = summary["warnings"]
    assert warning.endswith(": rare.")
    assert rare["count"] == (members["a"] > 1.5).sum()


def test_the_result_stands_alone_and_its_exports_are_weighted(source, weighed, tmp_path):
    xr.testing.assert_identical(group(weighed, "prior_summary"), group(source, "summary"))
    members = group(weighed, "members")
    xr.testing.assert_identical(members.drop_vars("weight"), group(source, "members"))
    figures = {file.stem for file in (weighed / "figures").glob("*.png")}
    assert figures == {"weighed", "weighed-series", "fit"}

    rows = pd.read_csv(firnfleet.export(weighed, tmp_path / "members.csv"))
    assert rows["weight"].values == pytest.approx(members["weight"].values)
    book = pd.read_excel(firnfleet.export(weighed, tmp_path / "all.xlsx"), None, engine="calamine")
    mean = book["summary"].set_index("quantity")["mean"]
    assert mean["last"] == pytest.approx(book["members"]["weight"] @ rows["last"])


def test_small_blocks_give_the_same_result(source, weighed, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_COLUMNS", 4)
    monkeypatch.setattr(observations, "_VALUES_AT_ONCE", 600)
    weigh(source / "result.zarr", tmp_path)
    for name in ("summary", "counts", "predicted"):
        xr.testing.assert_allclose(group(tmp_path, name), group(weighed, name), rtol=1e-12)


def test_weighted_statistics_agree_with_numpy():
    rng = np.random.default_rng(1)
    values, weights = 1e6 + rng.normal(size=(200, 3)), rng.random(200)
    values[:50, 1], values[:, 2] = np.nan, 0.1
    values[60, 0], weights[60] = np.inf, 0
    statistics, count = describe_weighted(values, weights[:, None])
    assert count.tolist() == [200, 150, 200]
    assert statistics[:, 2].tolist() == [0.1, 0, *[0.1] * 7]
    for column, found in zip(values.T[:2], statistics.T[:2], strict=True):
        x, w = column[np.isfinite(column)], weights[np.isfinite(column)]
        quantiles = np.percentile(x, PERCENTS, weights=w, method="inverted_cdf")
        assert found[0] == pytest.approx(np.average(x, weights=w), rel=1e-14)
        assert found[1] == pytest.approx(np.sqrt(np.cov(x, aweights=w)))
        assert found[2:].tolist() == quantiles.tolist()


@pytest.mark.parametrize("size", [29, 30])
def test_an_interval_needs_thirty_effective_members(size):
    statistics, _ = describe_weighted(np.arange(size), np.full(size, 0.1))
    assert statistics[0] == pytest.approx((size - 1) / 2)
    assert np.isnan(statistics[1:]).tolist() == [size < 30] * 8


def test_too_few_members_give_no_interval_and_blame_nothing(source, tmp_path):
    summary = weigh(source, tmp_path, True, height=HEIGHT | {"sd": 0.001})
    assert summary["effective_members"] == pytest.approx(1)
    assert {each["sd"] for each in summary["quantities"].values()} == {None}
    assert group(tmp_path, "summary").drop_sel(statistic="mean").to_dataarray().isnull().all()
    assert group(tmp_path, "predicted")["height_sd"].isnull().all()
    assert 'sampler = "emulator"' in summary["warnings"][0]
    assert "too few to tell" in summary["misfits"][0]
    assert "90 % interval</th>" not in (tmp_path / "report.html").read_text()
    assert len(list(tmp_path.glob("figures/*.png"))) == 3


def test_a_block_that_many_members_miss_is_named(source, tmp_path):
    zigzag = {"at": {"year": [4, 5, 6]}, "values": [14, -15, 16], "sd": 3}
    summary = weigh(source, tmp_path, height=zigzag, last={"values": 10, "sd": 3})
    assert summary["effective_members"] > 300
    assert summary["fits"] is False
    (misfit,) = summary["misfits"]
    assert "The model misses observations.height" in misfit


def test_failed_members_and_gaps_weigh_nothing(flawed, tmp_path):
    summary = weigh(flawed, tmp_path / "series")
    members = group(tmp_path / "series", "members")
    assert ((members["weight"] > 0) == (members["kind"] == "plain")).all()
    assert [text.endswith(" 40 of 120.") for text in summary["warnings"][:2]] == [True, True]
    assert (summary["failed"], summary["quantities"]["a"]["count"]) == (40, 40)
    assert "40 of 120 members failed" in summary["warnings"][2]
    assert "grid is taken as the prior" in summary["notes"][0]

    weigh(flawed, tmp_path / "parameter", a={"values": 0, "sd": 1})
    members = group(tmp_path / "parameter", "members")
    assert ((members["weight"] > 0) == (members["kind"] != "broken")).all()
    with pytest.raises(firnfleet.InputError, match=r"No member .* observations\.rare"):
        weigh(flawed, tmp_path / "none", rare={"values": 2, "sd": 1})


def test_each_value_of_a_cross_is_weighed_apart(weighed, tmp_path):
    source = sweep(tmp_path, f"{NORMAL}members = 512\ncross = {{ lift = [0.0, 9.0] }}")
    summary = weigh(source, out := tmp_path / "out", True)
    alone = firnfleet.open_result(weighed).attrs["summary"]
    assert summary["effective_members"]["0.0"] == alone["effective_members"]
    assert summary["effective_members"]["9.0"] < 30
    assert summary["quantities"]["a[0.0]"] == pytest.approx(alone["quantities"]["a"])
    assert summary["quantities"]["a[9.0]"]["mean"] < -2
    assert summary["quantities"]["a[9.0]"]["sd"] is None
    assert [text.partition(":")[0] for text in summary["misfits"]] == ["With lift = 9.0"]
    assert group(out, "members")["weight"].sum("member").values == pytest.approx([1, 1])
    for name in ("summary", "counts", "predicted"):
        xr.testing.assert_allclose(group(out, name).sel(lift=0, drop=True), group(weighed, name))
    assert len(list(out.glob("figures/*.png"))) == 3
    rows = pd.read_csv(firnfleet.export(out, tmp_path / "members.csv"))
    assert rows.groupby("lift")["weight"].sum().tolist() == pytest.approx([1, 1])


def test_a_job_file_needs_only_sound_observations_and_keeps_them_private(source, tmp_path):
    (data := tmp_path / "heights.csv").write_text("year,h\n1,1.2\n9,10.1\n")
    data.chmod(0o600)
    (job := tmp_path / "job.toml").write_text(
        'study = "gone.py:f"\n[data.lost]\nfile = "lost.csv"\n[observations.height]\n'
        'file = "heights.csv"\ncolumns = { values = "h", year = "year" }\nsd = 1'
    )
    firnfleet.weigh(source, job, tmp_path / "out", report=False)
    provenance = firnfleet.open_result(tmp_path / "out").attrs["provenance"]
    assert provenance["inputs"]["observations.height"]["name"] == "heights.csv"
    assert tomllib.loads(provenance["observations"])["observations"]["height"]["sd"] == 1
    assert (tmp_path / "out").stat().st_mode & 0o077 == 0


def test_the_output_of_a_private_run_is_private(source, tmp_path):
    shutil.copytree(source, tmp_path / "run").chmod(0o700)
    weigh(tmp_path / "run", tmp_path / "out")
    assert (tmp_path / "out").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ({}, "no observations"),
        ({"hight": HEIGHT}, "no output 'hight'"),
        ({"height": {"values": [1, 2], "sd": 1}}, r"shape \(6,\)"),
        ({"height": HEIGHT | {"at": {"year": [1, 2, 12]}}}, "year = 12 lies off"),
        ({"height": HEIGHT | {"sigma": 1}}, "sigma"),
    ],
)
def test_bad_observations_are_refused_by_name(source, tmp_path, blocks, words):
    with pytest.raises(firnfleet.InputError, match=words):
        firnfleet.weigh(source, {"observations": blocks}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_only_an_earlier_weighing_is_replaced(source, weighed, tmp_path):
    (tmp_path / "link").symlink_to(source)
    (tmp_path / "summary.json").write_text("mine")
    before = snapshot(source)
    for out, words in [
        (source, "lies in"),
        (tmp_path / "link" / "weighed", "lies in"),
        (source / "result.zarr" / "weighed", "lies in"),
        (tmp_path, "holds link"),
        (tmp_path / "summary.json", "not a directory"),
    ]:
        with pytest.raises(firnfleet.InputError, match=words):
            weigh(source, out)
    assert snapshot(source) == before

    again = shutil.copytree(weighed, tmp_path / "again")
    firnfleet.export(again, again / "members.csv")
    summary = weigh(source, again, last={"values": 12, "sd": 1})
    assert summary == firnfleet.open_result(again).attrs["summary"]
    assert summary == json.loads((again / "summary.json").read_text())
    assert not [*again.glob("*kept*"), *again.glob("report.html")]
    with pytest.raises(firnfleet.InputError, match="weighed already"):
        weigh(again, tmp_path / "twice")


def test_a_run_must_be_merged_as_it_stands(tmp_path):
    for members, words in ((4, "no result"), (8, "older than its run")):
        source = sweep(tmp_path, f"{NORMAL}members = {members}", merge=False)
        with pytest.raises(firnfleet.InputError, match=f"{words}.*firnfleet merge"):
            weigh(source, tmp_path / "out")
        firnfleet.merge(source, report=False, backend="serial")
        assert weigh(source, tmp_path / "out")["members"] == members


def test_an_output_named_weight_is_kept_and_a_sensitivity_design_is_doubted(tmp_path):
    text = 'study = "model.py:f"\n[parameters]\na = { uniform = [0, 1] }\n[sweep]\n'
    model = "def f(a):\n    return {'weight': 70 + a}"
    run(write_job(tmp_path, f'{text}design = "sensitivity"\nmembers = 48', model), tmp_path / "run")
    summary = weigh(tmp_path / "run", tmp_path / "out", True, weight={"values": 70, "sd": 1})
    means = {name: found["mean"] for name, found in summary["quantities"].items()}
    assert means["weight_"] == pytest.approx(70 + means["a"])
    assert "sensitivity design" in summary["warnings"][0]
    result = firnfleet.open_result(tmp_path / "out")
    assert "sensitivity" not in result.children
    assert result["members"]["weight"].sum() == pytest.approx(1)
    assert len(list(tmp_path.glob("out/figures/*.png"))) == 2


def test_the_errors_that_a_study_adds_stay_in_the_intervals(tmp_path):
    firnfleet.new("isotopes", tmp_path)
    run(tmp_path / "job.toml", source := tmp_path / "run", "sweep.members=64")
    summary = weigh(source, tmp_path / "out", alpha_diff={"values": 1.008, "sd": 0.001})
    name, members = "source_temperature", group(tmp_path / "out", "members")
    own = np.cov(members[name][:, -1], aweights=members["weight"])
    whole, spread = (float(group(source, each)[name][1, -1]) for each in ("summary", "spread"))
    assert whole > 1.5 * spread
    mean, sd, *_, highest = group(tmp_path / "out", "summary")[name].values[:, -1]
    assert sd**2 == pytest.approx(own + whole**2 - spread**2)
    assert highest == pytest.approx(mean + 1.95996 * sd)
    change = summary["quantities"][f"{name}_change"]
    assert change["sd"] == change["total_sd"] > group(source, "spread")[f"{name}_change"][1]


def test_a_sweep_of_tuning_keeps_its_own_likelihood(tmp_path):
    firnfleet.new("tuning", tmp_path)
    before = run(tmp_path / "job.toml", tmp_path / "run", "sweep.members=32")["quantities"]
    after = weigh(tmp_path / "run", tmp_path / "out", curve_a={"values": 0, "sd": 1e6})
    name = "supersaturation_slope"
    assert after["quantities"][name]["mean"] == pytest.approx(before[name]["mean"])


@pytest.mark.parametrize("archive", ["format_1", "format_2"])
def test_sweeps_of_earlier_releases_are_weighed_and_their_chains_refused(archive, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "runner" / f"{archive}.zip") as opened:
        opened.extractall(tmp_path)
    summary = weigh(tmp_path / "sweep", tmp_path / "out", a={"values": 0.3, "sd": 0.5})
    members = group(tmp_path / "sweep", "members")
    a = members["a"].values[members["status"].values == "ok"]
    mean = np.average(a, weights=scipy.stats.norm(0.3, 0.5).pdf(a))
    assert summary["quantities"]["a"]["mean"] == pytest.approx(mean)
    with pytest.raises(firnfleet.InputError, match="holds chains"):
        weigh(tmp_path / "chains", tmp_path / "other")


def test_the_ice_loss_agrees_with_its_reference(shared, tmp_path):
    folder = shared / "workflows"
    run(folder / "ice_loss.toml", tmp_path / "run")
    job, out = folder / "altimetry.toml", tmp_path / "out"
    summary = firnfleet.weigh(tmp_path / "run", job, out, report=False)
    assert summary["effective_members"] == pytest.approx(445, abs=10)
    rows = csv.reader((folder / "reference.csv").read_text().splitlines())
    exact = {name: (float(mean), float(sd)) for job, name, mean, sd in rows if job == "altimetry"}
    assert len(exact) == 3
    for name, (mean, sd) in exact.items():
        assert summary["quantities"][name]["mean"] == pytest.approx(mean, abs=0.02 * sd)
        assert summary["quantities"][name]["sd"] == pytest.approx(sd, rel=0.02)
