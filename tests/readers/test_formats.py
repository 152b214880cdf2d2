"""The same synthetic record in each archive's format, and the limits on size."""

import json
import re
import subprocess
import sys
import zipfile
from datetime import date

import numpy as np
import pytest
import scipy.io
import xarray as xr
import xlsxwriter

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, limits, read_table
from tests.readers.records import BODY, CLEAN, RECORD, ROWS, assert_is_record, has_note, read

TABBED = BODY.replace(",", "\t")
NOAA_TEMPLATE = f"""\
# Synthetic core
# Template Version 4.0
# Dataset_DOI: 10.0000/data
# Publication
#   Authors: Synthetic, A.
#   Published_Date_or_Year: 2020-01-01
#   Published_Title: A core
#   Full_Citation:
# Chronology:
# 1\t2\t3\t4
## depth\tdepth,,,meter,,ice cores,,,N,
## age\tage,,,calendar year before present,,ice cores,,,N,
## d18O\tdelta 18O,bulk ice,,per mil VSMOW,,ice cores,,,N,
## dD\tdelta 2H,bulk ice,,per mil VSMOW,,ice cores,,,N,
# Missing_Values: -888
depth\tage\td18O\tdD
{TABBED}"""
NOAA_OLDER = f"""\
Synthetic core
ORIGINAL REFERENCE: Synthetic, A. 2020.
A core. J. Ice 1, 1-2.

Tie points
  100   900   3   4
DATA:
1. Isotopes
Column 1: Depth (m)
Column 2: Age (years before 1950 AD)
Column 3: d18O (per mil)
Column 4: dD (per mil)

Depth    Age    d18O    dD
{BODY.replace(",", "    ")}"""
PANGAEA = f"""\
/* DATA DESCRIPTION:
Citation:\tSynthetic, A (2020): A core. PANGAEA, https://doi.org/10.0000/core,
Size:\t24\t24\t24
*/
Depth ice/snow [m]\tAge [a BP]\tδ18O H2O [‰ SMOW]\tδD H2O [‰ SMOW]\tδD std dev [±]
{TABBED}"""


@pytest.mark.parametrize(
    ("text", "citation"),
    [
        (NOAA_TEMPLATE, "Synthetic, A. 2020. A core. doi:10.0000/data"),
        (NOAA_OLDER, "Synthetic, A. 2020. A core. J. Ice 1, 1-2."),
        (PANGAEA, "Synthetic, A (2020): A core. PANGAEA, https://doi.org/10.0000/core"),
        ("# From a paper (doi:10.0000/x(1)2).\n" + CLEAN, "doi:10.0000/x(1)2"),
        (CLEAN, ""),
    ],
    ids=["template", "older", "pangaea", "comment", "none"],
)
def test_an_archives_text_gives_the_record_and_its_citation(write, text, citation):
    table = read(write(text))
    assert_is_record(table)
    assert table.citation == citation


def workbook(file, **sheets):
    with xlsxwriter.Workbook(file) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, 2):
                sheet.write_row(number, 1, row)
    return file


TITLED = [["Drilled", 1999], [], list(RECORD), ["m", "yr BP", "‰", "‰"], *ROWS]


def test_a_workbook_gives_the_one_sheet_that_has_the_columns(tmp_path):
    sheets = {"Readme": [["See doi:10.0000/x"]], "Blank": [], "Dust": [["depth", "n"], [1, 2]]}
    table = read(workbook(tmp_path / "misnamed.csv", **sheets, Core=TITLED))
    assert_is_record(table)
    assert table.where(0) == "misnamed.csv, sheet 'Core', row 7"
    assert table.citation == "doi:10.0000/x"
    assert has_note(table, "only this one has the columns")


def test_a_choice_of_sheets_is_left_to_the_job(tmp_path):
    file = workbook(tmp_path / "cores.xlsx", North=TITLED, South=TITLED)
    with pytest.raises(InputError, match='Set sheet to one of "North", "South"'):
        read(file)
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read(file, sheet="Suoth")
    assert_is_record(read(file, sheet="south "))


def test_numbers_typed_as_text_are_read_and_dates_are_not(tmp_path):
    assert list(
        read(workbook(tmp_path / "a.xlsx", A=[["d18O"], [-35.5], ["−35,25"]]), ["d18O"])["d18O"]
    ) == [-35.5, -35.25]
    with xlsxwriter.Workbook(tmp_path / "b.xlsx", {"default_date_format": "d-mmm"}) as book:
        book.add_worksheet().write_column(0, 0, ["depth", 1.1, date(2020, 2, 1), 1.3])
    with pytest.raises(InputError, match=r"row 3, column 1 .*'2020-02-01' is not a number"):
        read(tmp_path / "b.xlsx", ["depth"])


def lipd(file, body=BODY):
    units = ["m", "BP", "permil", None]
    columns = [
        {"number": number, "variableName": name, "units": unit}
        for number, (name, unit) in enumerate(zip(RECORD, units, strict=True), 1)
    ]
    table = {"filename": "core.csv", "missingValue": -888, "columns": columns[::-1]}
    metadata = {
        "paleoData": [{"measurementTable": [table]}],
        "pub": [{"author": [{"name": "Synthetic, A."}], "year": 2020, "doi": "10.0000/x"}],
    }
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bag/data/metadata.jsonld", json.dumps(metadata))
        archive.writestr("bag/data/core.csv", body)
    return file


def test_lipd_gives_the_record_its_code_and_its_citation(tmp_path):
    table = read(lipd(tmp_path / "core.lpd"))
    assert_is_record(table)
    assert table.citation == "Synthetic, A. 2020. doi:10.0000/x"
    assert np.isnan(read(lipd(tmp_path / "gap.lpd", BODY.replace("-52.0", "-888")))["d18O"][-1])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_gives_the_record_even_in_single_precision(tmp_path, form):
    variables = {role: ("depth", np.float32(values)) for role, values in RECORD.items()}
    dataset = xr.Dataset(variables | {"map": (("x", "y"), np.ones((2, 2))), "x": [1, 2]})
    dataset["age"].attrs["units"] = "years before 1950"
    dataset.attrs["doi"] = "https://doi.org/10.0000/x"
    dataset.to_netcdf(tmp_path / "core.nc", format=form, engine="netcdf4")
    table = read(tmp_path / "core.nc")
    assert_is_record(table)
    assert table.citation == "doi:10.0000/x"


def test_a_result_gives_means_and_deviations_from_its_summary(tmp_path):
    along = ("statistic", "depth")
    summary = xr.Dataset(
        {
            "thinning": (along, [[0.9, 0.8], [0.01, 0.02]]),
            "sigma": (along, [[5.0, 4], [9, 9]], {"units": "cm"}),
            "sigma_sd": (along, [[0.5, 0.4], [9, 9]], {"units": "cm"}),
            "melt": (("statistic", "segment"), np.ones((2, 3))),
        },
        {"statistic": np.array(["mean", "sd"], object), "depth": [10.0, 20.0]},
    )
    members = xr.Dataset({"sigma": ("member", [0.07])})
    root = xr.Dataset(attrs={"format_version": 1, "summary": {"complete": False}})
    store = tmp_path / "result.zarr"
    tree = xr.DataTree.from_dict({"/": root, "summary": summary, "members": members})
    tree.to_zarr(store, consolidated=False)
    columns = {"depth": Column("m"), "sigma": Column("m"), "sigma_sd": Column("m")}
    table = read_table(store, columns | {"thinning_sd": Column("1")}, key="data.x")
    assert [table[role][1] for role in (*columns, "thinning_sd")] == [20, 0.04, 0.004, 0.02]
    assert has_note(table, "is unfinished")
    assert read(store, ["sigma"], sheet="members")["sigma"][0] == 0.07
    assert len(read(store, ["melt"], sheet="summary.segment")) == 3
    with pytest.raises(InputError, match=r"Did you mean 'members\.member'"):
        read(store, ["sigma"], sheet="member")
    with pytest.raises(InputError, match=r"is a folder.*result\.zarr"):
        read(tmp_path)


@pytest.mark.parametrize("make", [lipd, lambda file: workbook(file, A=TITLED)])
def test_a_download_that_was_cut_short_is_refused(tmp_path, write, make):
    with pytest.raises(InputError, match="damaged or cut short"):
        read(write(make(tmp_path / "whole").read_bytes()[:300]))


def test_a_classic_netcdf_file_that_was_cut_short_is_refused(tmp_path, write):
    dataset = xr.Dataset({"d18O": ("sample", np.full(500, -35.0))})
    dataset.to_netcdf(tmp_path / "core.nc", format="NETCDF3_CLASSIC", engine="netcdf4")
    with pytest.raises(InputError, match="damaged"):
        read(write((tmp_path / "core.nc").read_bytes()[:-40]), ["d18O"])


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 500,000,000 bytes"):
        read(tmp_path / "huge.csv")


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match=r"unpacks to 2,000,\d+ bytes, and the limit is 1,000,000"):
        read(lipd(tmp_path / "core.lpd", "0" * 2 * 10**6))


def with_strays(file, cells):
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([CLEAN.splitlines()[0].split(","), *ROWS]):
            sheet.write_row(number, 0, row)
        for cell, value in cells.items():
            sheet.write(cell, value)
    return file


def test_stray_cells_are_refused_within_two_gigabytes(tmp_path):
    cells = {"CL1048576": "x", "F1048576": " ", "XFD20000": 1, "XFD30": "x", "D900000": 7}
    files = [with_strays(tmp_path / f"{cell}.xlsx", {cell: cells[cell]}) for cell in cells]
    script = """import resource, sys, firnfleet
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
for file in sys.argv[1:]:
    try:
        firnfleet.inspect(file)
    except firnfleet.InputError as error:
        print(error)"""
    printed = subprocess.check_output([sys.executable, "-c", script, *files], text=True)
    assert re.findall(r"stray cells, as far as column (\w+) and row (\d+)", printed) == [
        re.match(r"(\D+)(\d+)", cell).groups() for cell in cells
    ]


def test_a_workbook_keeps_all_digits_and_its_doubts(tmp_path):
    depths = np.random.default_rng(1).uniform(0, 100, 200).round(14).tolist()
    file = workbook(
        tmp_path / "a.xlsx", A=[["depth", "n"], *([depth, "1,234"] for depth in depths)]
    )
    assert list(read(file, ["depth"])["depth"]) == [float(f"{depth:.16g}") for depth in depths]
    with pytest.raises(InputError, match="decimals or thousands"):
        read(file, ["n"])
    assert read(file, ["n"], decimal=".")["n"][0] == 1234


def test_a_worksheet_may_hold_several_tables(tmp_path):
    file = workbook(tmp_path / "a.xlsx", A=[["depth", "d18O"], [1, -30], [2, -31], [], *TITLED[2:]])
    assert_is_record(read(file, sheet="A"))
    assert list(read(file, ["d18O"], sheet="A, row 3")["d18O"]) == [-30, -31]
    assert_is_record(read(file, header=7))


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (RECORD | {"site": "Dome X", "latitude": -75.1, "grid": np.arange(9)}, {}),
        ({"core": RECORD}, {}),
        ({"data": np.array(ROWS)}, {"names": {"depth": "data_1", "age": 2, "d18O": 3, "dD": 4}}),
    ],
    ids=["vectors", "struct", "matrix"],
)
def test_matlab_vectors_of_one_length_are_a_table(tmp_path, variables, options):
    scipy.io.savemat(tmp_path / "core.mat", variables, do_compression=True)
    assert_is_record(read(tmp_path / "core.mat", units={"age": "yr BP"}, **options))


def test_matlab_7_3_is_read_as_the_hdf5_that_it_is(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "core.mat", "w", userblock_size=512) as file:
        for role, values in RECORD.items():
            file[role] = [values]
        file["site"] = np.array([[ord(letter)] for letter in "Dome X"], np.uint16)
        file["site"].attrs["MATLAB_class"] = np.bytes_("char")
    with (tmp_path / "core.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    table = read(tmp_path / "core.mat", units={"age": "yr BP"})
    assert_is_record(table)
    assert not table.others


def test_a_matlab_file_that_crashes_scipy_is_refused(tmp_path, write):
    scipy.io.savemat(tmp_path / "core.mat", {"dD": RECORD["dD"]})
    data = bytearray((tmp_path / "core.mat").read_bytes())
    data[176] = 0  # the type of the values
    with pytest.raises(InputError, match="damaged"):
        read(write(bytes(data)), ["dD"])
