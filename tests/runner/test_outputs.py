"""What a user's function returns: labels, axes, lengths and texts, through merge and export."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import firnfleet
from firnfleet.ensemble.execution.plans import Progress
from firnfleet.ensemble.execution.sweeps import _pack
from firnfleet.ensemble.merging import blocks, executors
from firnfleet.ensemble.merging.executors import Threads
from firnfleet.ensemble.merging.members import SweepSource, merge_members
from firnfleet.ensemble.model.outputs import clean_outputs, labels_of
from firnfleet.ensemble.model.variables import Variable
from firnfleet.ensemble.storage.layouts import unpack
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Store
from firnfleet.jobs.terminal import messages
from firnfleet.jobs.terminal.screen import print_summary
from tests.runner.helpers import run, write_job

NAN = np.nan


def profile(depth, units="yr"):
    axis = ("depth", np.array(depth, dtype=float), {"units": "m"})
    return xr.DataArray(10.0 * axis[1], {"depth": axis}, attrs={"units": units})


@pytest.fixture
def merged(tmp_path, monkeypatch):
    """Merge members in one step, in steps of two, and from overlapping parts: all the same."""

    def merge(members, variables, cuts, step):
        monkeypatch.setattr(blocks, "_ROW_BLOCK", 1 if step else 2**22)
        monkeypatch.setattr(executors, "_MOST_BLOCKS_IN_A_STEP", step or 1)
        store = Store(tmp_path / str(step), "job")
        for start, stop in cuts:
            outcomes = [m if isinstance(m, str) else clean_outputs(m) for m in members[start:stop]]
            store.commit(Part("members", start, stop), *_pack(outcomes))
        root = zarr.create_group(store.directory / "result")
        source = SweepSource(store, store.read_records(verify=True)[0])
        found = merge_members(root, [source], variables, Threads(1))
        path = store.directory / "result/members"
        return xr.load_dataset(path, engine="zarr", consolidated=False), found

    def both(*members, **variables):
        count = len(members)
        data, found = merge(members, variables, [(0, count)], None)
        for step, cuts in {
            1: [(0, 1), (0, count - 1), (count - 2, count)],
            2: [(0, count)],
        }.items():
            other, also = merge(members, variables, cuts, step)
            xr.testing.assert_identical(data, other)
            assert (found.notes, found.warnings) == (also.notes, also.warnings)
            assert found.counts.first_error == also.counts.first_error
        return data, " ".join(found.notes), " ".join(found.warnings)

    return both


def test_what_only_the_last_members_show_is_found(merged):
    members = [
        {"y": xr.DataArray([1.0], {"site": [site]}), "series": np.ones(length)}
        for site, length in zip("aaab", (3, 3, 1, 1), strict=True)
    ]
    _, notes, warnings = merged("broke", "broke again", *members)
    assert "series (2)" in notes and "The axis site differs" in warnings


def test_a_shared_axis_is_a_coordinate_even_if_some_members_end_early(merged):
    members = [xr.Dataset({"age": profile([0, 50, 70][:count])}) for count in (2, 3, 1)]
    data, notes, warnings = merged("broke", *members)
    assert_array_equal(data["age"].sel(depth=50), [NAN, 500, 500, NAN])
    assert (data["age"].units, data["depth"].units) == ("yr", "m")
    assert "age (2)" in notes
    assert not warnings


def test_axes_that_differ_stay_with_their_members(merged):
    data, _, warnings = merged(*({"age": profile([0, bed])} for bed in (100, 100, 3000)))
    assert data["age"].dims == ("member", "depth_index")
    assert_array_equal(data["age"]["depth"][:, 1], [100, 100, 3000])
    assert "The axis depth differs between members" in warnings


@pytest.mark.parametrize("step", [0, 1])
def test_a_plain_output_named_after_its_dimension_is_an_axis(merged, step):
    members = ({"depth": [0, 5 + step * k], "density": [350, 400 + k]} for k in range(3))
    data, _, warnings = merged(*members, density=Variable("kg m-3", "density", ("depth",)))
    assert ("depth" in data.indexes) == (not step) == (not warnings)
    assert_array_equal(data["depth"][..., 1], 5 + step * np.arange(3) if step else 5)


def test_two_axes_of_one_name_are_kept_apart_though_they_agree_in_one_member(merged):
    members = ({"fine": profile([0, 1, 2][:n]), "coarse": profile([0, 1])} for n in (2, 3, 3))
    data, _, warnings = merged(*members)
    assert_array_equal(data["coarse"].sel(coarse_depth=1), [10, 10, 10])
    assert_array_equal(data["fine"].sel(depth=2), [NAN, 20, 20])
    assert not warnings


def test_short_absent_and_text_outputs(merged):
    data, notes, warnings = merged(
        {"life": 1, "grid": [[1, 2]], "regime": "wet", "tags": ["a"]},
        "broke",
        {"life": 2, "grid": [[3], [4]], "regime": None, "tags": [], "surge": 7},
        {"life": 3, "grid": [[5]], "regime": "très sec", "tags": ["b", "c"]},
    )
    assert_array_equal(data["life"], [1, NAN, 2, 3])
    assert_array_equal(data["grid"][[0, 2]], [[[1, 2], [NAN, NAN]], [[3, NAN], [4, NAN]]])
    assert_array_equal(data["surge"], [NAN, NAN, 7, NAN])
    assert data["regime"].values.tolist() == ["wet", "", "", "très sec"]
    assert data["tags"].values.tolist() == [["a", ""], ["", ""], ["", ""], ["b", "c"]]
    assert "of 3 members, and summarised over those: regime (2), tags (2), surge (1)" in notes
    assert not warnings


def test_unlike_things_of_one_name_are_not_stacked(merged):
    data, _, warnings = merged({"age": "none"}, {"age": profile([1])}, {"age": profile([1], "ka")})
    assert [data[name].units for name in ("age", "age_2")] == ["yr", "ka"]
    assert_array_equal(data["age"][:, 0], [NAN, 10, NAN])
    assert data["age_3"].values.tolist() == ["none", "", ""]
    assert "not the same kind of thing" in warnings


def test_dates_that_differ_at_all_are_no_shared_axis(merged):
    moments = pd.to_datetime(["2001-03-04 00:00:00.0000", "2001-03-04 00:00:00.0005"])
    first, later = ({"melt": pd.Series([1.0], pd.Index([each], name="day"))} for each in moments)
    assert "The axis day differs" in merged(first, first, later)[2]


def test_pandas_objects(merged):
    table = pd.DataFrame({"snow": [0.5, 0.7], "kind": ["dry", None]}, index=[1990, 1991])
    table.index.name, table.attrs["units"] = "year", {"snow": "m", "year": "CE"}
    days = pd.Series([1.0, 2.0], pd.date_range("2001-03-04", periods=2, name="day"))
    matrix = pd.DataFrame([[1, 2], [3, 4]], columns=["x", "y"])
    levels = pd.MultiIndex.from_product([["A", "B"], [1, 2]], names=["site", "core"])
    member = {"t": table, "melt": days, "m": matrix, "sites": pd.Series([1, 2, 3, 4], levels)}
    first = merged(member, member, member)[0].isel(member=0)
    assert (first["t_snow"].sel(year=1991), first["t_snow"].units) == (0.7, "m")
    assert (first["year"].dtype, first["year"].units) == (np.int64, "CE")
    assert first["t_kind"].values.tolist() == ["dry", ""]
    assert first["melt"].sel(day="2001-03-05") == 2
    assert first["m"].sel(m_column="y").values.tolist() == [2, 4]
    assert first["sites"].sel(site="B", core=1) == 3
    assert labels_of(clean_outputs(table))["snow"].dims == ("year",)
    assert clean_outputs(pd.Series({"a": 1.0, "b": 2.0})) == {"a": 1, "b": 2}
    assert [*clean_outputs(profile([1, 2]).rename("age"))] == ["depth", "age"]


@pytest.mark.parametrize("dtype", [float, np.float32, int])
def test_a_model_may_use_its_arrays_again(dtype):
    buffer = np.ones(2, dtype)
    kept = clean_outputs({"series": buffer})["series"]
    buffer[:] = 0
    assert kept.tolist() == [1, 1] and kept.dtype == float


def test_numbers_picked_from_labelled_arrays(merged):
    age = profile([0, 50]).assign_coords(site="A", statistic="mean")
    member = {"age": age, "depth": age["depth"].max(), "top": age.sel(depth=0)}
    data, _, _ = merged(member, member, member)
    assert data["depth"].values.tolist() == [50] * 3
    assert data["age"].sel(age_depth=50).values.tolist() == [500] * 3
    assert (data["top"].units, data["site"].item()) == ("yr", "A")


def test_members_stored_without_labels_join_those_with_them(merged):
    data, _, warnings = merged({"age": [0, 50]}, {"age": [0, 50]}, {"age": profile([0, 5])})
    assert_array_equal(data["age"].sel(depth=5), [50, 50, 50])
    assert not warnings


def test_a_part_can_be_unpacked_and_packed_again_as_a_retry_does():
    outcomes = [clean_outputs({"age": profile([0, 1][:n]), "word": "a" * n}) for n in (2, 1)]
    arrays, record = _pack(outcomes)
    again, second = _pack(list(unpack(arrays, json.loads(json.dumps(record)))))
    assert second == record
    assert {k: v.tolist() for k, v in again.items()} == {k: v.tolist() for k, v in arrays.items()}


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ([1, 2], "not a list"),
        ({"y": {"nested": 1}}, "The output y is not"),
        ({"y": 1j}, "The output y is not"),
        ({"y": xr.DataArray([1], dims="member")}, "'member' cannot name"),
        ({"a_b": 1.0, "a": xr.Dataset({"b": 2})}, "Two outputs are named a_b"),
    ],
)
def test_what_cannot_be_stored(outputs, message):
    with pytest.raises(TypeError, match=message):
        clean_outputs(outputs)


GLACIER = """
import numpy as np, pandas as pd, xarray as xr

def glacier(a, b):
    if a > 0.75:
        raise RuntimeError("no convergence")
    depth = np.array([0.0, 50, 80])
    return {
        "y": a + b,
        "density": xr.DataArray(350 + b * depth, {"depth": depth}, attrs={"units": "kg m-3"}),
        "age": xr.DataArray([0, 1], {"height": [0, 1 + a]}).assign_coords(site="A"),
        "field": xr.DataArray(a * np.eye(3, 2), {"depth": depth, "core": ["x", "y"]}),
        "volume": np.ones(2 + int(3 * b)),
        "melt": pd.Series([a, b], pd.date_range("2001-03-04", periods=2, name="day")),
        "regime": "=wet" if b > 0.5 else "dry",
    }
"""


def test_labels_reach_the_summary_the_indices_the_report_and_exports(tmp_path):
    job = """
study = "model.py:glacier"
parameters = { a = { uniform = [0, 1] }, b = { uniform = [0, 1] } }
sweep = { design = "sensitivity", members = 8 }
"""
    out = tmp_path / "run"
    summary = run(write_job(tmp_path, job, GLACIER), out, report=True)
    result = firnfleet.open_result(out)
    members = result["members"].to_dataset()
    ok = members["a"].values <= 0.75
    assert firnfleet.status(out)["failed"] == summary["failed"] == np.sum(~ok)
    found = result["summary/density"].sel(depth=50, statistic="mean")
    assert_allclose(found, 350 + 50 * members["b"][ok].mean())
    assert result["sensitivity/density"].sel(depth=50, parameter="a", order="total")[0] == 0
    whole = ok.reshape(8, 4).all(axis=1).sum()
    assert f"of 8 groups the Sobol indices use only the whole ones: {whole} for y" in str(summary)
    assert "is missing" not in (page := (out / "report.html").read_text())
    assert "are missing" not in page

    exported = xr.load_dataset(firnfleet.export(out, tmp_path / "all.nc"), group="members")
    for name in ("density", "age", "melt", "volume"):
        xr.testing.assert_identical(exported[name], members[name])
    table = pd.read_csv(firnfleet.export(out, tmp_path / "a.csv", table="members.day"))
    assert table["day"][:2].tolist() == ["2001-03-04", "2001-03-05"]
    sheets = pd.read_excel(firnfleet.export(out, tmp_path / "a.xlsx"), None, engine="calamine")
    assert set(sheets["members"]["regime"].dropna()) == {"=wet", "dry"}
    assert_allclose(sheets["members.height_index"]["height"][1::2][ok], 1 + members["a"][ok])


def test_sobol_indices_warn_of_nan_as_of_failures(tmp_path):
    job = """
study = "model.py:f"
parameters = { a = { uniform = [0, 1] }, b = { uniform = [0, 1] } }
sweep = { design = "sensitivity", members = 4 }
"""
    model = "def f(a, b):\n    return {'y': a + b if a < 0.8 else float('nan'), 'z': b}"
    (warning,) = run(write_job(tmp_path, job, model), tmp_path / "run")["warnings"]
    whole = (firnfleet.open_result(tmp_path / "run")["members/a"].values < 0.8).reshape(4, 4)
    assert f": {whole.all(axis=1).sum()} for y. They describe the model only where" in warning


def test_the_first_failure_is_shown_at_once(capsys):
    with messages.watching("members") as show:
        for done, failed in ((0, 0), (8, 0), (16, 3), (24, 5)):
            show(Progress(done, 64, failed))
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(" ", 1)[1] for line in lines][1:] == ["16 of 64 members. 3 failed"]


def test_chains_give_the_probabilities_of_choices_and_keep_off_end_points(tmp_path, capsys):
    job = """
study = "model.py:f"
chains = { count = 2, draws = 1500, warmup = 200, block = 1500 }
[parameters]
law = { choice = ["first", "never", "second"] }
count = { integers = [1, 2] }
share = { uniform = [0, 1], size = 2 }
"""
    model = """
import math

def f(law, count, share):
    beta = sum(2 * math.log(each) + math.log(1 - each) for each in share)
    return {"first": 0, "never": -99, "second": 0}[law] + math.log(len("x" * count)) + beta
"""
    summary = run(write_job(tmp_path, job, model), tmp_path / "run", report=True)
    law, count = (summary["quantities"][name] for name in ("law", "count"))
    assert (law["mean"], law["sd"]) == (None, None)
    assert law["probabilities"] == pytest.approx({"first": 0.5, "never": 0, "second": 0.5}, abs=0.1)
    assert count["probabilities"] == pytest.approx({"1": 1 / 3, "2": 2 / 3}, abs=0.07)
    result = firnfleet.open_result(tmp_path / "run")
    assert result["summary/law"].isnull().all()
    assert result["probabilities/law"].sel(law_option="never") == 0
    assert_allclose(result["summary/share"].sel(statistic="mean"), 3 / 5, atol=0.04)  # Beta(3, 2)
    assert "Probability that law is second" in (tmp_path / "run/report.html").read_text()
    print_summary(summary)
    assert "never: 0.000" in capsys.readouterr().out


def test_derived_quantities_of_chains_keep_their_labels_and_axes(tmp_path):
    job = """
study = "model.py:f"
chains = { count = 2, draws = 20, warmup = 10 }
parameters.a = { uniform = [1, 2] }
variables = { density = { dims = ["depth"] }, age = { dims = ["height"] } }
"""
    model = """
import pandas as pd

def f(a):
    melt = pd.Series([a, 2 * a], pd.date_range("2001-03-04", periods=2, name="day"))
    snow = pd.Series([a, 3 * a], pd.Index(["north", "south"], name="site"))
    snow.attrs["units"] = "m"
    plain = {"depth": [0, 50], "density": [350, 400 * a], "height": [0, a], "age": [9, 0]}
    return 0.0, {"melt": melt, "snow": snow, **plain}
"""
    summary = run(write_job(tmp_path, job, model), tmp_path / "run", report=True)
    result = firnfleet.open_result(tmp_path / "run")
    draws, means = result["posterior"], result["summary"].to_dataset().sel(statistic="mean")
    assert_allclose(means["density"].sel(depth=50), 400 * means["a"])
    assert_allclose(means["melt"].sel(day="2001-03-05"), 2 * means["a"])
    assert_array_equal(draws["snow"].sel(site="south"), 3 * draws["a"])
    assert draws["snow"].units == "m"
    assert draws["height"].dims == draws["age"].dims == ("chain", "draw", "height_index")
    assert "The axis height differs between draws" in str(summary["warnings"])
    assert " missing" not in (tmp_path / "run/report.html").read_text()
