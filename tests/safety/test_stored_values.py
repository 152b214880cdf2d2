"""What is stored is what was computed: names, types, calendars and units."""

import pickle

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import firnfleet
from firnfleet.ensemble.model.outputs import clean_outputs
from firnfleet.ensemble.storage.layouts import read_label
from tests.runner.helpers import run, write_job

pytestmark = pytest.mark.filterwarnings(
    "ignore::xarray.SerializationWarning", "ignore:Consolidated metadata"
)

IMPORTS = "import cftime, numpy as np, pandas as pd, xarray as xr\n"
GRID = """
study = "model.py:f"
parameters.n = { choice = [1, 2, 3] }
sweep.design = "grid"
"""
CHAINS = """
study = "model.py:f"
parameters.a = { uniform = [0, 9] }
chains = { count = 3, warmup = 50, draws = 50 }
"""


def run_model(folder, model, job=GRID, **options):
    run(write_job(folder, job, IMPORTS + model), folder / "run", **options)
    return firnfleet.open_result(folder / "run")


def open_plainly(folder):
    """Return the result and its NetCDF export, as xarray alone reads them."""
    exported = firnfleet.export(folder / "run", folder / "all.nc")
    firnfleet.export(folder / "run", folder / "all.xlsx")
    stored = xr.open_datatree(folder / "run/result.zarr", engine="zarr", consolidated=False)
    return stored.load(), xr.open_datatree(exported).load()


def exported_table(folder, table):
    file = firnfleet.export(folder / "run", folder / f"{table}.csv", table=table)
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def days(array):
    return [str(date)[:10] for date in array.values.ravel()]


def test_an_output_never_takes_the_place_of_a_parameter(tmp_path):
    job = f"{GRID}parameters.k.choice = [7]\nparameters.site.choice = ['GISP2']"
    model = """
def f(n, k, site):
    assert n != 2
    same = xr.DataArray(k, attrs={"units": "m"})
    return {"n": n if n == 1 else 10 * n, "n_output": -n, "k": same, "site": site}
"""
    result = run_model(tmp_path, model, job)
    members = result["members"]
    assert set(members.data_vars) == {"n", "n_output", "n_output_", "k", "site", "status", "error"}
    assert members.n.values.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(members.n_output_, [1, np.nan, 30])
    np.testing.assert_array_equal(members.n_output, [-1, np.nan, -3])
    assert (members.k.dtype.kind, members.k.units, members.k.values.tolist()) == ("i", "m", [7] * 3)
    assert members.site.values.tolist() == ["GISP2"] * 3
    assert sum("stored as n_output_" in note for note in result.attrs["summary"]["notes"]) == 1


def test_a_study_may_give_its_series_the_name_of_a_parameter(tmp_path):
    job = """
study = "layers"
sweep.design = "grid"
[parameters]
thickness = { choice = [100, 120] }
exponent = 2
first_year = 1500
last_year = 2000
accumulation = [0.5]
"""
    members = run_model(tmp_path, "", job)["members"]
    assert members.thickness.dims == ("member", "year")
    assert members.final_thickness.values.tolist() == [100, 120]


def test_an_axis_named_like_a_parameter_takes_a_free_name(tmp_path):
    model = "def f(n): return {'y': xr.DataArray([n, n], {'n': [5, 6]}), 'n_axis': [8, 9]}"
    members = run_model(tmp_path, model)["members"]
    assert members.n_axis_.values.tolist() == [5, 6]
    assert members.n_axis.values.tolist() == [[8, 9]] * 3


@pytest.mark.parametrize(
    "outputs",
    [
        pd.DataFrame({1: [1.0], "1": [2.0]}),
        {
            "a": xr.DataArray([1], {"z": [1]}),
            "b": xr.DataArray([1], {"z": [2]}),
            "b_z": 3.0,
        },
    ],
)
def test_two_outputs_of_one_name_are_refused(outputs):
    with pytest.raises(TypeError, match="Two outputs are named"):
        clean_outputs(outputs)


def test_dates_keep_their_calendars_and_a_failed_member_has_none(tmp_path):
    model = """
def f(n):
    assert n != 2
    coded = {"units": "days since 1800-01-01", "calendar": "360_day", "bounds": "edges"}
    months = xr.Dataset(
        {"snow": ("month", [n, n]), "edges": (("month", "side"), [[0, 59], [59, 720]])},
        {"month": ("month", [59, 720], coded)},
    )
    years = [cftime.DatetimeNoLeap(year, 3, 1) for year in (900, 3000)]
    eruptions = np.array(["1900-01-01", "1108-05-05", "2000-01-01"], "M8[D]")
    return {
        "m": months,
        "by_year": xr.DataArray([n, n], {"year": years}),
        "by_day": xr.DataArray([n, n, n], {"day": eruptions}),
        "onset": cftime.DatetimeNoLeap(800 + n, 3, 1),
        "old": np.datetime64("1108-05-05") + n,
        "recent": np.datetime64("2020-02-28") + n,
    }
"""
    result = run_model(tmp_path, model, report=True)
    plain = open_plainly(tmp_path)
    for tree in (result, *plain):
        for group in ("members", "summary"):
            assert days(tree[group].month) == ["1800-02-30", "1802-01-01"]
            assert days(tree[group].year) == ["0900-03-01", "3000-03-01"]
            assert days(tree[group].day) == ["1900-01-01", "1108-05-05", "2000-01-01"]
        assert tree["members"].year.values[0].calendar == "noleap"
        assert days(tree["members"].recent) == ["2020-02-29", "NaT", "2020-03-02"]
    for tree in plain:
        for name in ("onset", "old"):
            assert tree["members"][name].isnull()[1].all()
            assert tree["members"][name].notnull()[0].all()
    members = result["members"]
    assert days(members.onset[2]) == ["0803-03-01"]
    assert days(members.onset) == ["0801-03-01", "nan", "0803-03-01"]
    assert days(members.m_edges[0]) == ["1800-01-01", "1800-02-30"]
    table = exported_table(tmp_path, "members")
    assert table.old.tolist() == ["1108-05-06", "", "1108-05-08"]
    assert exported_table(tmp_path, "summary.year").year.tolist() == ["0900-03-01", "3000-03-01"]


def test_members_of_different_calendars_are_kept_apart(tmp_path):
    model = """
def f(n):
    calendar = {"calendar": "360_day"} if n > 1 else {}
    return {"end": xr.DataArray(360, attrs={"units": "days since 2001-01-01", **calendar})}
"""
    result = run_model(tmp_path, model)
    assert days(result["members/end"]) == ["2001-12-27", "NaT", "NaT"]
    assert days(result["members/end_2"]) == ["nan", "2002-01-01", "2002-01-01"]
    assert "360_day calendar" in result.attrs["summary"]["warnings"][0]


def test_dates_that_were_stored_without_a_calendar_are_those_of_numpy():
    assert read_label({"kind": "time", "dims": None}).calendar == "proleptic_gregorian"


def test_any_units_open_and_statistics_are_no_dates(tmp_path):
    job = f"{GRID}variables.n.units = 'ka since LGM'\nvariables.melt.units = 'days since 2000-1-1'"
    model = """
def f(n):
    series = pd.Series([n, n], pd.Index([0, 10], name="age"))
    series.attrs["units"] = {"age": "years since 1950"}
    dated = lambda value: xr.DataArray(value, attrs={"units": "days since 2000-01-01"})
    return {
        "series": series, "melt": n, "wait": xr.DataArray(n, attrs={"units": "days"}),
        "never": dated(np.inf if n == 2 else n), "far": dated(1e15 if n == 2 else n),
        "deep": np.datetime64("-800000-01-01"),
    }
"""
    result = run_model(tmp_path, model, job, report=True)
    for tree in (result, *open_plainly(tmp_path)):
        members = tree["members"]
        assert members.age.values.tolist() == [0, 10]
        assert members.never.values.tolist() == [1, np.inf, 3]
        assert members.far.values.tolist() == [1, 1e15, 3]
        assert members.deep.values[0] == pytest.approx(-801970 * 365.2425 * 86400)
        assert days(members.melt) == ["2000-01-02", "2000-01-03", "2000-01-04"]
        assert tree["summary/melt"].values[:2].tolist() == [2, 1]
    assert result["members/wait"].values.tolist() == [1, 2, 3]
    assert result["summary/age"].attrs["units"] == "years since 1950"
    assert result["summary/melt"].attrs["units"] == "days since 2000-1-1"
    assert "n (ka since LGM)" in exported_table(tmp_path, "members")


def test_chains_keep_calendars_and_units(tmp_path):
    model = """
def f(a):
    time = ("time", [59], {"units": "days since 1800-01-01", "calendar": "360_day"})
    level = xr.DataArray([a], {"time": time}, attrs={"units": "years since 1950"})
    return -a, {"level": level}
"""
    job = f"{CHAINS}variables.a.units = 'days since 2000-01-01'"
    result = run_model(tmp_path, model, job, report=True)
    for tree in (result, *open_plainly(tmp_path)):
        assert days(tree["posterior"].time) == days(tree["summary"].time) == ["1800-02-30"]
        assert tree["posterior/a"].dtype == float
        assert tree["summary/a"].dtype == tree["prior_quantiles/a"].dtype == float
    assert result["posterior/level"].attrs["units"] == "years since 1950"
    assert "are missing" not in (tmp_path / "run/report.html").read_text()


def test_a_result_that_holds_undecodable_units_opens(tmp_path):
    run_model(tmp_path, "def f(n): return {'y': n}")
    root = zarr.open_group(tmp_path / "run/result.zarr", use_consolidated=False)
    for group in ("members", "summary"):
        root[f"{group}/n"].attrs["units"] = "years since 1950"
        root[f"{group}/y"].attrs["units"] = "days since 1950-01-01"
    result = firnfleet.open_result(tmp_path / "run")
    assert result["members/n"].values.tolist() == [1, 2, 3]
    assert days(result["members/y"])[0] == "1950-01-02"
    assert result["summary/y"].values[1] == 1
    assert xr.open_datatree(firnfleet.export(tmp_path / "run", tmp_path / "all.nc"))


def test_packed_and_masked_values_are_decoded():
    packing = {"scale_factor": 0.5, "add_offset": 200, "_FillValue": -99}
    frame = pd.DataFrame({"a": [1, -9], "b": [1, -9]})
    frame.attrs["missing_value"] = {"a": -9}
    row = np.ma.array([1, 2], mask=[False, True])
    packed = xr.DataArray(np.array([4, -99], "i2"), attrs=packing)
    clean = clean_outputs({"t": packed, "f": frame, "rows": [row], "dates": row.astype("M8[s]")})
    found = [clean["t"], clean["f_a"], clean["f_b"], clean["rows"][0], clean["dates"]]
    np.testing.assert_array_equal(
        found, [[202, np.nan], [1, np.nan], [1, -9], [1, np.nan], [1, np.nan]]
    )


ODD = 2**53 + 1


@pytest.mark.parametrize(
    "value",
    [
        ODD,
        -ODD,
        10**30,
        np.uint64(ODD),
        [0.5, ODD],
        [None, ODD],
        pd.Series([ODD, None], dtype="Int64"),
        pd.DataFrame({"id": [ODD], "x": [0.5]}),
        xr.DataArray([1.0], {"id": [ODD]}),
        xr.DataArray([ODD], attrs={"_FillValue": -1}),
    ],
)
def test_a_whole_number_is_never_rounded(value):
    with pytest.raises(TypeError, match="Return it as text"):
        clean_outputs({"seed": value})


def test_large_numbers_that_floats_hold_are_kept():
    clean = clean_outputs({"a": 2**53, "b": [2**60, 1e300], "c": np.ma.array([ODD], mask=True)})
    assert (clean["a"], clean["b"].tolist()) == (2**53, [2**60, 1e300])


def test_dates_of_two_calendars_make_no_array():
    with pytest.raises(TypeError):
        clean_outputs({"t": [cftime.DatetimeNoLeap(1, 1, 1), cftime.Datetime360Day(1, 1, 1)]})


def test_an_open_result_never_gives_values_of_another_merge(tmp_path):
    result = run_model(tmp_path, "def f(a): return -a, {'b': 2 * a, 'c': 3 * a}", CHAINS)
    copy, a = pickle.loads(pickle.dumps(result)), result["posterior/a"].values
    added = result["posterior/b"].chunk().to_dataset(name="mine").drop_encoding()
    added.to_zarr(tmp_path / "run/result.zarr", group="analysis", mode="a")
    np.testing.assert_array_equal(copy["posterior/b"], 2 * a)

    firnfleet.merge(tmp_path / "run", burn=10, report=False)
    for tree in (result, copy):
        with pytest.raises(firnfleet.InputError, match="Open it again"):
            tree["posterior/c"].load()
    np.testing.assert_array_equal(
        firnfleet.open_result(tmp_path / "run")["posterior/c"], 3 * a[:, 10:]
    )


def test_chains_refuse_a_choice_that_a_float_would_round(tmp_path):
    job = f'study = "model.py:f"\nparameters.k.choice = [1, {2**53 + 1}]\nchains.draws = 10'
    with pytest.raises(firnfleet.InputError, match=r"parameters\.k.*would round"):
        run(write_job(tmp_path, job, "def f(k): return 0"), tmp_path / "run")
