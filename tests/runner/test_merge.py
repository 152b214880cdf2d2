"""The merged result, and merging as post-processing."""

import json
import subprocess
import sys

import arviz
import numpy as np
import pytest
import xarray as xr
import zarr

import firnfleet
from firnfleet.ensemble.merging import blocks
from firnfleet.ensemble.merging.executors import Threads
from firnfleet.ensemble.merging.statistics import PERCENTS, describe_columns, summarise
from firnfleet.ensemble.merging.writer import create_blocked
from firnfleet.ensemble.model.variables import Variable
from tests.runner.helpers import (
    assert_same_results,
    parts,
    run,
    run_command,
)


def test_xarray_opens_a_result_and_every_variable_is_labelled(reference):
    result = xr.open_datatree(reference / "run/result.zarr", engine="zarr")
    for group in result.children.values():
        for variable in group.variables.values():
            assert {"units", "long_name"} <= variable.attrs.keys()
    assert result.attrs["summary"] == json.loads((reference / "run/summary.json").read_text())


def test_arviz_agrees_and_the_chains_stop_at_the_first_block_that_converges(references):
    result = xr.open_datatree(references / "chains/run/result.zarr", engine="zarr")
    data = arviz.from_datatree(result) if hasattr(arviz, "from_datatree") else result
    summary, draws = result.attrs["summary"], result["posterior"].to_dataset()

    def worst(data):
        ess = [arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))]
        r_hat = arviz.rhat(data)
        return max(float(r_hat[k]) for k in "ab"), min(float(e[k]) for e in ess for k in "ab")

    assert worst(data) == pytest.approx((summary["max_r_hat"], summary["min_ess"]))
    assert summary["converged"]
    r_hat, ess = worst(draws.isel(draw=slice(-200)))
    assert r_hat > 1.02 or ess < 400
    assert result["warmup_posterior"].sizes == {"chain": 3, "draw": 300}
    assert summary["quantities"]["a"]["mean"] == pytest.approx(0.3, abs=0.015)
    assert summary["quantities"]["b"]["sd"] == pytest.approx(np.hypot(0.1, 0.2), rel=0.1)


def test_burn_thin_and_drop_chain(references, tmp_path):
    trim = ["--burn", 150, "--thin", 7, "--drop-chain", 1]
    done = run_command("merge", references / "chains/run", "--out", tmp_path / "r.zarr", *trim)
    assert done.returncode == 0, done.stderr
    whole, trimmed = (
        firnfleet.open_result(references / "chains/run"),
        firnfleet.open_result(tmp_path / "r.zarr"),
    )
    assert trimmed["posterior/chain"].values.tolist() == [0, 2]
    for name in ("posterior/a", "sample_stats/lp"):
        np.testing.assert_equal(trimmed[name].values, whole[name].values[[0, 2], 150::7])


def test_sweeps_are_joined_from_seeds_and_from_shares(references, tmp_path):
    job, first = references / "sweep/job.toml", references / "sweep/run"
    run(job, tmp_path / "b", "seed=2", "sweep.members=5")
    assert firnfleet.merge([first, tmp_path / "b"], tmp_path / "r.zarr")["members"] == 65
    joined = firnfleet.open_result(tmp_path / "r.zarr")["members"]
    assert joined["member"].values.tolist() == list(range(65))
    np.testing.assert_equal(
        joined["y"].values[60:], firnfleet.open_result(tmp_path / "b")["members/y"].values
    )

    for share in "12":
        run(job, tmp_path / share, part=f"{share}/2")
    assert firnfleet.merge([tmp_path / "2", tmp_path / "1"], tmp_path / "r.zarr")["complete"]
    assert_same_results(tmp_path / "r.zarr", first)


def test_unfinished_run_merges_and_says_so(reference, copy_of):
    out = copy_of(reference.name)
    parts(out)[2].write_bytes(b"")
    with pytest.raises(firnfleet.RunError, match=f"(?s)is whole.*{parts(out)[2].name}.*--force"):
        firnfleet.merge(out, report=False)
    assert_same_results(out, reference / "run")
    summary = firnfleet.merge(out, report=False, force=True)
    assert not summary["complete"]
    assert parts(out)[2].name in summary["warnings"][0]
    assert "unfinished" in summary["warnings"][1]
    part, whole = firnfleet.open_result(out), firnfleet.open_result(reference / "run")
    name = "members/y" if reference.name == "sweep" else "posterior/a"
    assert 0 < part[name].size < whole[name].size
    xr.testing.assert_equal(part[name], whole[name].sel(part[name].indexes))


def test_a_copy_adds_nothing_and_other_jobs_are_refused(reference, references, copy_of, tmp_path):
    out = tmp_path / "r.zarr"
    summary = firnfleet.merge([reference / "run", copy_of(reference.name)], tmp_path / "once.zarr")
    assert_same_results(tmp_path / "once.zarr", reference / "run")
    assert "another seed" in summary["notes"][0]
    assert summary["usage"] == firnfleet.open_result(reference / "run").attrs["summary"]["usage"]
    with pytest.raises(firnfleet.InputError, match="different job"):
        firnfleet.merge([references / "sweep/run", references / "chains/run"], out)
    with pytest.raises(firnfleet.InputError, match="is not a result"):
        firnfleet.merge(reference / "run", tmp_path)
    with pytest.raises(firnfleet.InputError, match="--burn"):
        firnfleet.merge(reference / "run", out, burn=10**6)
    assert not out.exists()


def test_streamed_summary_equals_numpys(monkeypatch, tmp_path):
    for name, values in {"_COLUMN_BLOCK": 1000, "_SMALLEST_CHUNK": 1}.items():
        monkeypatch.setattr(blocks, name, values)
    values = np.random.default_rng(1).normal(1e6, 1, size=(101, 7, 4))
    values[::3, 2], values[5, 0, 0], values[6, 6, 1] = np.nan, np.inf, -np.inf
    root = zarr.create_group(tmp_path)
    variable = Variable("m", "Height", ("x", "y"))
    array = create_blocked(
        root.create_group("members"), "v", variable, {"member": 101}, (7, 4), float, 16
    )
    blocks.RowWriter(array, 48).append(values[48:])
    rows = blocks.RowWriter(array)
    for piece in np.split(values[:48], [1, 40, 47]):
        rows.append(piece)
    assert root["members/v"].chunks == (16, 2, 4)
    np.testing.assert_equal(root["members/v"][...], values)

    found = summarise(root, {"v": array}, Threads())
    assert (found.undefined, found.infinite) == ({"v": 34 * 4}, {"v": 2})
    with np.errstate(invalid="ignore"):
        moments = [np.nanmean(values, 0), np.nanstd(values, 0, ddof=1)]
    np.testing.assert_allclose(
        root["summary/v"][...], [*moments, *np.nanpercentile(values, PERCENTS, 0)], rtol=1e-12
    )


@pytest.mark.parametrize("length", [1999, 2000, 2001, 30_007])
def test_long_columns_have_numpys_quantiles(length):
    normal = np.random.default_rng(length).normal(size=length)
    columns = [normal, normal.round(), np.sort(normal), np.exp(9 * normal), np.full(length, 0.1)]
    values = np.column_stack(columns)
    given = values.copy()
    expected = [values.mean(0), values.std(0, ddof=1), *np.percentile(values, PERCENTS, 0)]
    found = describe_columns(given)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_equal(given, values)
    # Beside a gap, the same columns are sorted instead.
    beside_gap = describe_columns(np.column_stack([values, np.r_[np.nan, normal[1:]]]))
    np.testing.assert_equal(beside_gap[:, :-1], found)


def test_result_that_lost_a_chunk_is_refused(copy_of):
    out = copy_of("sweep")
    (out / "result.zarr/members/y/c/0").unlink()
    with pytest.raises(firnfleet.InputError, match="lost some of its files"):
        firnfleet.open_result(out)


def test_reading_a_run_unpickles_nothing_and_runs_none_of_its_code(reference, copy_of):
    out = copy_of(reference.name)
    watch = f"""
import sys, firnfleet
def audit(event, arguments):
    assert event != "pickle.find_class", arguments
sys.addaudithook(audit)
firnfleet.status({str(out)!r})
assert not {{"numpy", "pydantic"}} & set(sys.modules)
if "members" in firnfleet.merge({str(out)!r}, report=False):
    assert not {{"scipy.special", "scipy.linalg"}} & set(sys.modules)  # they are slow to import
firnfleet.open_result({str(out)!r}).load()
assert "firnfleet_model" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", watch]).returncode == 0
