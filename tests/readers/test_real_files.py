"""Every real table is read, and agrees with a plain count of its lines or with its own notes."""

import re

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.inspect import describe, inspect
from firnfleet.jobs.readers.formats import open_sheets
from firnfleet.jobs.readers.sheet import Dialect
from tests.readers.records import has_note, read


def data_files(shared, binary):
    files = sorted(file for file in shared.glob("*/data/**/*") if file.is_file())
    tables = [file for file in files if not file.name.startswith(("SOURCES", "LICENSE"))]
    return [file for file in tables if (file.suffix in (".xls", ".xlsx", ".lpd")) == binary]


def test_each_text_table_has_the_numbers_that_a_naive_split_finds(shared):
    files = data_files(shared, binary=False)
    assert len(files) > 50
    for file in files:
        lines = re.split(r"\r\n|\r|\n", file.read_bytes().decode("latin-1"))
        rows = [
            re.split(r" ?[,\t ]", line)
            for line in lines
            if re.match(r"(-?[\d.]+|NaN) ?[,\t ][-\d\t,N]", line)
        ]
        (sheet,) = open_sheets(file, None, Dialect())
        for column in (0, 1):
            expected = [float((row[column] or "nan").replace("10.2.15", "inf")) for row in rows]
            np.testing.assert_allclose(
                sheet.fields[column].numbers, expected, 1e-12, err_msg=file.name
            )


def test_each_table_is_inspected_with_only_its_known_problems(shared):
    problems = {}
    for file in data_files(shared, binary=False) + data_files(shared, binary=True):
        first = inspect(file)
        for found in [first] + [inspect(file, sheet=name) for name in first["sheets"][1:]]:
            assert "[data.record]" in describe(found)
            if any("Add units = { age" not in text for text in found["problems"]):
                problems[file.name] = found["problems"]
    assert problems.keys() == {
        "AICC2012.txt",  # ka under a header that says years
        "noaa_template_briner2020.txt",  # negative ages
        "Uemura_2010_vapor.txt",  # a mistyped longitude
    }, problems


def test_ages_in_ka_under_a_header_that_says_years_are_stopped(shared):
    file = shared / "flow/data/domec/AICC2012.txt"
    with pytest.raises(InputError, match='age = "ka BP"'):
        read(file, ["age"])
    assert read(file, ["age"], units={"age": "ka BP"})["age"][-1] == 801_588


def test_lipd_and_csv_of_dome_c_agree(shared):
    data, roles = shared / "isotopes/data", ["age", "d18O", "dD"]
    lipd = read(data / "DomeC.Stenni.2001.lpd", roles)
    text = read(data / "edc_stenni2006_45ka.csv", roles, units={"age": "yr BP"})
    np.testing.assert_array_equal(lipd["age"], text["age"])
    both = np.isfinite(lipd["d18O"] + text["d18O"])
    np.testing.assert_array_equal(lipd["d18O"][both], text["d18O"][both])
    assert "10.1126/science.1059702" in lipd.citation


def test_the_year_and_the_age_of_gisp2_agree(shared):
    file = shared / "flow/data/layers/GISP2_BCOREAGE.DAT"
    by_year = read(file, ["age"], names={"age": "Year"})
    np.testing.assert_array_equal(by_year["age"], read(file, ["age"])["age"])
    assert by_year.citation.startswith("Meese")


def test_samples_with_both_isotopes_are_as_many_as_their_source_says(shared):
    data = shared / "isotopes/data"
    for name, count in (
        ("Masson_Delmotte_surface_short_2", 794),
        ("NASA_GISS_sw_d18O_dD_short", 30),
    ):
        table = read(data / f"{name}.txt", ["d18O", "dD"])
        assert np.isfinite(table["d18O"] + table["dD"]).sum() == count
        assert has_note(table, "is missing in")


def test_workbooks_give_their_units_and_citation(shared):
    file = shared / "flow/data/layers/nevado-huascaran.xlsx"
    core = read(
        file, ["year", "density"], sheet="1993-core1-accumulation", names={"year": "year_start"}
    )
    assert (len(core), core["year"][-1], core["density"][0]) == (158, 1835, 388)
    assert "10.1126/science.269.5220.46" in core.citation
    file = shared / "flow/data/eastgrip/UpstreamCorrection_data_10Jun2021.xls"
    names = {"distance": "upstream distance flow line B"}
    line = read(file, ["distance"], sheet="3) UpstreamCharacteristics", names=names)
    assert (len(line), line["distance"][-1]) == (2661, pytest.approx(321.279417))
