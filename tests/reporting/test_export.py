"""CSV, Excel and NetCDF, each read back with another library."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import firnfleet
from firnfleet.jobs.commands import export as exporting
from firnfleet.jobs.reporting import netcdf, tables


def read_csv(path):
    return pd.read_csv(path, float_precision="round_trip")


def group(run, name):
    return firnfleet.open_result(run)[name].to_dataset()


def test_csv_holds_a_row_a_member_with_units_and_every_digit(sweep, tmp_path, capsys):
    table, members = read_csv(firnfleet.export(sweep, tmp_path / "m.csv")), group(sweep, "members")
    assert list(table) == ["member", "a", "kind", "flat (=A1)", "y (‰)", "status", "error"]
    np.testing.assert_array_equal(table["y (‰)"], members.y)
    assert list(table["status"]) == list(members.status.values)
    said = capsys.readouterr().err
    assert "members failed" in said
    assert "members.level" in said


def test_a_long_table_is_the_same_however_it_is_cut(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CELLS_AT_ONCE", 400)
    table = read_csv(firnfleet.export(sweep, tmp_path / "s.csv", table="members.level"))
    expected = group(sweep, "members").series.to_series()
    np.testing.assert_array_equal(table, expected.reset_index())


def test_a_summary_has_a_column_a_statistic(sweep, tmp_path):
    table = read_csv(firnfleet.export(sweep, tmp_path / "s.csv", table="summary.level"))
    series = group(sweep, "members").series
    np.testing.assert_allclose(table["series_q16 (m)"], series.quantile(0.16, "member"))
    assert list(table["level"]) == [0, 1, 2, 3, 4]


def test_no_text_of_a_csv_file_starts_a_formula(sweep, chains, tmp_path):
    scalars = read_csv(firnfleet.export(sweep, tmp_path / "s.csv", table="summary"))
    flat = scalars.set_index("quantity").loc["flat"]
    assert (flat["units"], flat["long_name"], flat["mean"]) == ("'=A1", "'@SUM(A1)", 3)
    draws = read_csv(firnfleet.export(chains, tmp_path / "d.csv"))
    texts = np.array(["'=1+1", "$x^$", "<i>wet</i>"])
    assert list(draws["kind"]) == list(texts[group(chains, "posterior").kind.astype(int)].flat)


def test_a_workbook_holds_the_tables_the_warnings_and_no_formula(sweep, tmp_path):
    path = firnfleet.export(sweep, tmp_path / "all.xlsx")
    sheets = pd.read_excel(path, sheet_name=None, engine="calamine")
    assert {"summary", "summary.level", "members", "members.level", "sensitivity"} < set(sheets)
    members = group(sweep, "members")
    np.testing.assert_allclose(sheets["members"]["y (‰)"], members.y, rtol=1e-15)
    assert list(sheets["members"]["kind"]) == list(members.kind.values)
    assert "members failed" in dict(sheets["about"].values)["warning"]
    with zipfile.ZipFile(path) as book:
        assert not any(b"<f>" in book.read(name) for name in book.namelist())


def test_a_workbook_names_what_it_leaves_out(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "SHEET_ROWS", 700)
    about = pd.read_excel(firnfleet.export(sweep, tmp_path / "a.xlsx"), "about", engine="calamine")
    too_long = "members.field_dim_0.field_dim_1"
    assert dict(about.values)["table left out"] == too_long
    with pytest.raises(firnfleet.InputError, match=r"768 rows .* Export to \.csv or \.nc"):
        firnfleet.export(sweep, tmp_path / "b.xlsx", table=too_long)


@pytest.mark.parametrize("kind", ["sweep", "chains"])
def test_netcdf_holds_the_whole_result(kind, request, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "VALUES_AT_ONCE", 100)
    result = firnfleet.open_result(run := request.getfixturevalue(kind))
    with xr.open_datatree(firnfleet.export(run, tmp_path / "all.nc")) as copy:
        assert json.loads(copy.attrs["summary"]) == result.attrs["summary"]
        assert set(copy.children) == set(result.children)
        for name, node in result.children.items():
            assert set(copy[name].coords) == set(node.coords)
            for key, variable in node.variables.items():
                copied = copy[name].variables[key]
                np.testing.assert_equal(copied.values.tolist(), variable.values.tolist())
                assert (copied.dims, copied.attrs["units"]) == (
                    variable.dims,
                    variable.attrs["units"],
                )


def test_a_failed_export_leaves_the_old_file(sweep, tmp_path, monkeypatch):
    def fill_the_disk(table, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (file := tmp_path / "m.csv").write_text("old")
    monkeypatch.setattr(exporting, "write_csv", fill_the_disk)
    with pytest.raises(firnfleet.RunError, match="disk is full"):
        firnfleet.export(sweep, file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("a.xls", None, r"ending in \.csv, \.xlsx, \.nc or \.lpd"),
        ("a.csv", "member", "Did you mean 'members'"),
        ("a.nc", "members", "holds the whole result"),
    ],
)
def test_a_wrong_argument_is_refused(sweep, tmp_path, name, table, message):
    with pytest.raises(firnfleet.InputError, match=message):
        firnfleet.export(sweep, tmp_path / name, table=table)
    assert not list(tmp_path.iterdir())
