"""Layouts of archive files that are easily misread, each in small synthetic tables."""

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.inspect import inspect
from firnfleet.jobs.readers import Column, read_table
from tests.readers.records import has_note, read

GAP = np.nan


def shown(file, part):
    return [column[part] for column in inspect(file)["columns"]]


SIDE_BY_SIDE = "Depth (m),Age (yr BP),Ca,,depth (m),Tuned age (yr BP),dD\n5,40,3,,700,9000,-300\n"


def test_a_depth_is_not_paired_with_the_age_of_the_table_beside_it(write):
    file = write(SIDE_BY_SIDE)
    columns = {"depth": Column("m"), "age": Column("yr BP", required=False)}
    table = read_table(file, columns, key="data.x", names={"depth": 5})
    assert "age" not in table
    assert "the name 'Depth (m)' repeats" in table.warnings[0]
    with pytest.raises(InputError, match="age = POSITION"):
        read(file, ["age", "dD"])
    table = read(file, ["depth", "age"], names={"depth": 5, "age": 6})
    assert (table["depth"][0], table["age"][0]) == (700, 9000)


def test_a_repeated_age_leaves_the_depth_to_the_job_too(write):
    with pytest.raises(InputError, match="depth = POSITION"):
        read(write("age_BP,Ca,depth,age_BP,dD\n40,3,700,9000,-300\n"), ["depth"])


def test_tables_side_by_side_do_not_block_another_table(write):
    file = write("age_BP,depth,age_BP\n40,3,50\n\ndepth,dD\n7,-300\n")
    assert read(file, ["depth", "dD"])["depth"][0] == 7


def test_top_and_bottom_depths_are_one_table(write):
    assert read(write("Depth (top),Depth (bottom),age_BP\n1,2,30\n"), ["age"])["age"][0] == 30


@pytest.mark.parametrize("other", ["GT4 age", "age_EDC3", "GICC05"])
def test_no_timescale_is_preferred_to_another(write, other):
    with pytest.raises(InputError, match=r"age could be column 1 .* or column 2"):
        read(write(f"AICC2012 age (ka BP),{other} (ka BP)\n1,2\n"), ["age"])


def test_prose_with_a_role_and_a_number_is_no_table(write):
    prose = "Made-up upper firn density data\n(weighed to about 2.5 percent)\n\n"
    found = inspect(write(prose + "Depth  Density\n  1.0    350\n  2.0    380\n"))
    assert (found["sheets"], found["header"], found["rows"]) == ([], 4, 2)


def test_short_tables_that_are_mostly_labels_are_still_tables(write):
    table = "site,core,depth\nA,x,1\n# age model changed\nB,y,2\n"
    assert list(read(write(table), ["depth"])["depth"]) == [1, 2]
    assert inspect(write(f"{table}\n{table}"))["sheets"] == ["line 1", "line 6"]


@pytest.mark.parametrize("words", ["Age (AICC2012_gas) yr BP", "Age, in yr BP, of trapped air"])
def test_gas_or_air_in_a_description_is_not_the_age_of_the_ice(write, words):
    file = write(f"Column 1: {words}\nColumn 2: CH4 (ppb)\n\nAge   CH4\n100   700\n200   690\n")
    assert shown(file, "role") == [None, None]
    assert "is not taken as age" in inspect(file)["notes"][0]


def test_only_the_lowest_row_gives_units(write):
    file = write("Depth,Flux,Flux\nMid,Mg,K\ncm,ng/g,ng/g\n150,2,3\n")
    assert shown(file, "name") == ["Depth Mid", "Flux Mg", "Flux K"]
    assert shown(file, "units") == ["cm", "ng/g", "ng/g"]


def test_a_title_over_several_columns_is_not_joined_to_them(write):
    file = write(
        "     Measured in Eastville       Measured in Westby\n"
        "Depth       CH4      error       N2O       error\n"
        "100.5     700.1        2.5     270.5         1.5\n"
        "120.5     690.3        2.5     268.5         1.5\n"
    )
    assert shown(file, "name") == ["Depth", "CH4", "error", "N2O", "error"]
    assert inspect(file)["notes"][0].startswith("line 1 ")


@pytest.mark.parametrize("letters", ["(A),(C),", "[a],,[b]", "(A) top,(K) middle,"])
def test_brackets_above_the_names_are_not_joined(write, letters):
    table = read(write(f"{letters}\nDepth (cm),Age (ka BP),n\n150,2,3\n"), ["depth", "age"])
    assert (table["depth"][0], table["age"][0]) == (1.5, 2000)
    assert has_note(table, "is not used as a header")


def test_brackets_are_units_only_under_a_name(write):
    assert shown(write("(A),(C)\nz,t\n1,2\n"), "units") == [None, None]
    assert read(write("Depth,Age\n(cm),(ka BP)\ntop,top\n150,2\n"), ["depth"])["depth"][0] == 1.5


@pytest.mark.parametrize(
    ("unit", "age"),
    [
        ("ka BP on AICC2012", 2000),
        ("yr b2k from layer counting", -48),
        ("years BP where present is 1950", 2),
        ("years CE by a volcanic match", 1948),
    ],
)
def test_words_after_the_datum_are_a_remark(write, unit, age):
    assert read(write(f"Age ({unit}),n\n2,3\n"), ["age"])["age"][0] == age


@pytest.mark.parametrize(
    "heading",
    [
        "Age (yr BP counted from 1989)",
        "Age (yr BP by 14C)",
        "Age (BP in kyr)",
        "Age (yr BP x 1000)",
        "age_yr_BP_error",
    ],
)
def test_words_that_change_an_age_are_no_remark(write, heading):
    with pytest.raises(InputError, match=r"not a unit that can be read|no column that is plainly"):
        read(write(f"{heading},n\n2,3\n"), ["age"])


@pytest.mark.parametrize("mark", ["", "# "])
def test_tabs_at_the_end_do_not_divide_a_header(write, mark):
    table = read(write(f"{mark}Age (ka BP) depth (cm) n\t\t\n2\t150\t3\n"), ["depth", "age"])
    assert (table["depth"][0], table["age"][0]) == (1.5, 2000)


def test_tabs_at_the_end_of_an_upper_row_are_empty_cells(write):
    file = write("Water equiv.\t\nDepth (m)\tdD\n60\t-300\n")
    assert shown(file, "name") == ["Water equiv. Depth (m)", "dD"]


def test_numbers_that_touch_in_a_short_row_keep_their_columns(write):
    file = write(
        "depth       a       b       c\n"
        "  1.0   0.125   0.250   -12.5\n"
        "  2.0       3-0.00625\n"
        "  3.0   0.375   0.500   -13.5\n"
    )
    row = [values[1] for values in read(file, ["depth"]).others.values()]
    np.testing.assert_array_equal(row, [3, -0.00625, GAP])


@pytest.mark.parametrize("label", ["1.5-2.5", "2020-11-15"])
def test_a_range_or_a_date_is_one_cell(write, label):
    file = write(f"{label}  -35.5\n{label}  -36.5\n")
    assert list(read(file, ["d18O"], names={"d18O": 2})["d18O"]) == [-35.5, -36.5]


@pytest.mark.parametrize(
    ("role", "heading", "value"),
    [
        ("temperature", "temp_degC", 5),
        ("temperature", "Temperature degrees C", 5),
        ("accumulation", "Acc rate ice per year [cm/a]", 0.05),
    ],
)
def test_a_name_is_looked_up_whole_and_then_without_its_unit(write, role, heading, value):
    assert read(write(f"{heading},n\n5,1\n"), [role])[role][0] == value


def test_one_note_lists_the_numeric_columns_without_a_role(write):
    (note,) = inspect(write("Ztop,site,dD,Zr\n1,A,-300,2\n"))["notes"]
    assert "no role was found for column 1 ('Ztop'), column 4 ('Zr')." in note
