"""Synthetic imitations of archive files: headers of several rows, qualifiers, stacked tables."""

import re

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.inspect import inspect
from firnfleet.jobs.readers import Column, read_table
from tests.readers.records import has_note, read
from tests.readers.test_formats import workbook

HEADERS = {
    "top beside the unit": (
        "Depth\tDel 18O\tAge\nTop (m)\t(per mil)\tTop (yr BP)\n\n2\t-35\t-30\n4\t-36\t-20\n",
        [("Depth Top (m)", "depth"), ("Del 18O", "d18O"), ("Age Top (yr BP)", "age")],
    ),
    "top under the unit": (
        "Depth (m)\tdel18O\tAge (yrs BP)\nTop\t(per mil)\tTop\n\n0\t-35\t-30\n1\t-36\t-28\n",
        [("Depth (m) Top", "depth"), ("del18O", "d18O"), ("Age (yrs BP) Top", "age")],
    ),
    "one word under one name": (
        "Depth (m)\tTemp (C)\nMidpoint\n\n2\t-30.5\n6\t-30.6\n",
        [("Depth (m) Midpoint", "depth"), ("Temp (C)", "temperature")],
    ),
    "words that change the meaning": (
        "Water equiv.,Gas,Ice\nDepth (m),Age (yr BP),dD\n60,10,-300\n70,90,-301\n",
        [("Water equiv. Depth (m)", None), ("Gas Age (yr BP)", None), ("Ice dD", "dD")],
    ),
    "spaces after commas": (
        "Firn, Gas, North\nDepth (m), Age (yr BP), n\n60, 10, 1\n70, 90, 2\n",
        [("Firn Depth (m)", "depth"), ("Gas Age (yr BP)", None), ("North n", None)],
    ),
    "known words between single spaces": (
        "Top Gas Ice\nDepth Age dD\n60 10 -300\n70 90 -301\n",
        [("Top Depth", "depth"), ("Gas Age", None), ("Ice dD", "dD")],
    ),
    "names that hold the words of prose": (
        "# depth is_dated km_from_coast\n1 0 20\n2 1 20\n",
        [("depth", "depth"), ("is_dated", None), ("km_from_coast", None)],
    ),
    "one word above the first name": (
        "Gas\nAge (yr BP)   CO2\n   10         280\n   20         281\n",
        [("Gas Age (yr BP)", None), ("CO2", None)],
    ),
    "a bracket across commented rows": (
        "% A time scale\n% Age    B7      Counting\n% (years depth   error\n"
        "% b2k)\t (m)     (years)\n20\t7.5\t1\t\n40\t14.5\t1\t\n",
        [("Age", "age"), ("B7 depth", "depth"), ("Counting error", None)],
    ),
    "fixed width": (
        "                   Deuterium\n         Age of     content   Temperature\n"
        " Depth   the ice   of the ice  Variation\n  (m)    (yr BP)   (delta D)    (deg C)\n\n"
        "   1       20       -430.0        0.10\n   2       40       -431.5       -0.20\n",
        [
            ("Depth", "depth"),
            ("Age of the ice", "age"),
            ("Deuterium content of the ice", "dD"),
            ("Temperature Variation", None),
        ],
    ),
    "fixed width above tabs": (
        "*** Synthetic, 38402 Nowhere ***\n                Mean\n       Age of   age of    CO2\n"
        "Depth  the ice  the air concentration\n (m)   (yr BP)  (yr BP)  (ppmv)\n\n"
        "150.5\t5000\t2000\t281.5\n170.5\t6000\t3000\t271.5\n",
        [
            ("Depth", "depth"),
            ("Age of the ice", "age"),
            ("Mean age of the air", None),
            ("CO2 concentration", None),
        ],
    ),
    "spaces and tabs above tabs": (
        "Depth   delta Deuterium\tAge\nTop (m) (per mil)\t(yr BP 1950)\n"
        "\n1\t-210\t-30\n2\t-220\t-29\n",
        [("Depth Top (m)", "depth"), ("delta Deuterium", "dD"), ("Age", "age")],
    ),
    "cores side by side": (
        "North,,,South,\nDepth (m),dD,,Depth (m),dD\n1,-300,,1,-310\n2,-301,,,\n",
        [
            ("North Depth (m)", None),
            ("North dD", None),
            ("South Depth (m)", None),
            ("South dD", None),
        ],
    ),
    "a comment above the names": (
        "# Two gases\n# Their age is rough\nYearAD CH4 CO2 Rate\n1850 800 285 1\n1851 801 286 1\n",
        [("YearAD", "year"), ("CH4", None), ("CO2", None), ("Rate", None)],
    ),
    "an empty column between aligned ones": (
        "Depth    d18O     dD    Age (yr BP)\n  1.0   -35.1               12\n"
        "  2.0   -35.2               24\n",
        [("Depth", "depth"), ("d18O", "d18O"), ("Age (yr BP)", "age")],
    ),
    "a template's descriptions": (
        "# Template Version 4.0\n## depth_top_m\tdepth at sample start,,,meter,,ice cores,,,N,\n"
        "## age_calBP\tgas age,,,calendar year before present,,ice cores,,,N,\n"
        "## temp\tsurface temperature,,,degree Celsius,,ice cores,anomalized,,N,\n"
        "depth_top_m\tage_calBP\ttemp\n90\t10\t0.1\n95\t30\t0.2\n",
        [("depth_top_m", "depth"), ("age_calBP", None), ("temp", None)],
    ),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_a_header_is_joined_column_by_column(write, kind):
    text, expected = HEADERS[kind]
    found = inspect(write(text))
    assert [(column["name"], column["role"]) for column in found["columns"]] == expected
    assert (found["rows"], found["problems"]) == (2, [])


def test_a_heading_spans_its_subheadings_but_not_a_name(tmp_path):
    rows = [["Depth", "CH4 (ppb)"], ["(cm)", "Raw", "Smooth", "Age (ka BP)"], [9000, 700, 701, 1]]
    file = workbook(tmp_path / "a.xlsx", A=rows)
    table = read(file, ["depth", "age"])
    assert (table["depth"][0], table["age"][0]) == (90, 1000)
    assert list(table.others) == ["CH4 (ppb) Raw", "CH4 (ppb) Smooth"]
    assert read(file, ["n"], names={"n": "Smooth"}, units={"n": "1"})["n"][0] == 701


@pytest.mark.parametrize("line", ["# Methane age record", "Its age is", "% age: rough, old"])
def test_prose_is_no_header_and_is_noted(write, line):
    found = inspect(write(f"{line}\n1850 800.5 285.5\n1851 801.5 286.5\n"))
    assert found["header"] == 0
    assert re.match("line 1 .* is not used as a header", found["notes"][0])


def test_a_line_beside_the_header_that_is_not_used_is_noted(write):
    table = read(write("Site,Dome X\ndepth,d18O\nFirst season\n1,-30\n"), ["depth"])
    assert has_note(table, "line 1 ('Site, Dome X') is not used")
    assert has_note(table, "line 3 ('First season') is not used")


def test_a_qualified_name_is_noted_and_yields_to_a_plain_one(write):
    assert has_note(read(write("Top depth,n\n1,2\n"), ["depth"]), "('Top depth') is taken as depth")
    assert read(write("Top depth,Depth\n1,2\n"), ["depth"])["depth"][0] == 2


def test_a_job_that_names_its_age_gets_no_qualified_depth(write):
    columns = {"age": Column("yr BP"), "depth": Column("m", required=False)}
    file = write("depth_top,age_BP\n1,2\n")
    assert "depth" in read_table(file, columns, key="data.x")
    table = read_table(file, columns, key="data.x", names={"age": 2})
    assert "depth" not in table
    assert has_note(table, "columns = { depth = 1 }")


BAGS = """DATA:
Bags (accuracy 0.5 per mille)

Column 1: Bag number (55 cm sample)
Column 2: Top depth (m)
Column 3: EDC3 age scale (years before year 1950)
Column 4: dD data (per mille with respect to SMOW)
Column 5: Temperature estimate (difference from the average of the last 1000 years)

 Bag      ztop        Age      Deuterium    Temperature
   1         0      -50.0
   2      0.55      -42.0
   3       1.1      -34.0       -391.5         0.75
   4      1.65      -26.0                      0.25
"""


def test_a_list_of_columns_gives_roles_and_units_and_an_anomaly_is_no_temperature(write):
    columns = {"depth": Column("m"), "age": Column("yr BP"), "dD": Column("‰")}
    columns["temperature"] = Column("°C", required=False)
    table = read_table(write(BAGS), columns, key="data.x")
    assert (table["depth"][3], table["age"][3]) == (1.65, -26)
    np.testing.assert_array_equal(table["dD"], [np.nan, np.nan, -391.5, np.nan])
    assert "temperature" not in table
    assert has_note(table, "is not taken as temperature")
    with pytest.raises(InputError, match="is a difference, not a temperature"):
        read_table(write(BAGS), columns, key="data.x", names={"temperature": 5})


STACKED = """Missing values are -77.
DATA:
1. North

Column 1: Age (thousand years before present)
Column 2: dD (per mil)

   Age       dD
   0.1     -391
   0.2     -396

{title}

   Age       dD
   0.3      -77
   0.4     -384
"""


@pytest.mark.parametrize("title", ["2. South", "2.", "2. 100 year means", "Table 2: 0.55 m bags"])
def test_each_table_ends_at_the_next_title(write, title):
    file = write(STACKED.format(title=title))
    assert inspect(file)["sheets"] == ["line 8", "line 14"]
    assert list(read(file, ["age"], header=8)["age"]) == [100, 200]
    for choice in ({"header": 14}, {"sheet": "line 14"}):
        table = read(file, ["age", "dD"], **choice)
        np.testing.assert_array_equal([table["age"], table["dD"]], [[300, 400], [np.nan, -384]])


@pytest.mark.parametrize("between", ["\nSouth\n", "# South\n# depth d18O\n", "\ncore break\n\n"])
def test_rows_after_a_title_are_neither_dropped_nor_appended(write, between):
    with pytest.raises(InputError, match="Several sheets"):
        read(write(f"# depth d18O\n1 -30\n2 -31\n{between}1 -40\n2 -41\n"), ["d18O"])


def test_a_fault_in_one_table_does_not_block_another(write):
    file = write("depth d18O\n1 -30\n2 -31\n\ndepth dD\n1 -300\n2\n3 -301\n")
    assert list(read(file, ["d18O"])["d18O"]) == [-30, -31]
    assert "line 7" in inspect(file, sheet="line 5")["problems"][0]
    with pytest.raises(InputError, match="line 7"):
        read(file, ["dD"])
