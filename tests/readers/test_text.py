"""Text tables as people save them give the clean record, or a message that names the cause."""

import subprocess
import sys

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from tests.readers.records import (
    BODY,
    CLEAN,
    HEADER,
    RECORD,
    ROWS,
    assert_is_record,
    has_note,
    read,
)

POSITIONS = {"depth": 1, "age": 2, "d18O": 3, "dD": 4}
TABBED = BODY.replace(",", "\t")
SPACED = BODY.replace(",", " ")
ALIGNED = "".join("".join(f"{value:>12}" for value in row) + "\n" for row in ROWS)

FORMS = {
    "no last line end": CLEAN.rstrip(),
    "bare CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "DOS end of file": CLEAN + "\x1a",
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title with commas": "Dome C, Antarctica, drilled 1999, core 2\n" + CLEAN,
    "metadata rows": "Latitude,-75.1,,\nPosition,75.1,123.4,\nDrilled,1999,,\n" + CLEAN,
    "comment like a header": f"{HEADER}\n# top, mean, raw, 2 m\n{BODY}",
    "header in a comment": f"# Dome C\n% {HEADER}\n# ------\n{BODY}",
    "comment header with spaces": f"# depth (m) age (yr BP) d18O dD\n{TABBED}",
    "units row": f"DEPTH , Age,δ18O,del_D\nm,yr BP,per mil,‰\n{BODY}",
    "units row in a comment": f"depth,age,d18O,dD\n#m,yr BP,‰,‰\n{BODY}",
    "units row with gaps": f"depth,age,d18O,dD\n,(yr BP),,\n\n{BODY}",
    "aligned units row": f"{'depth':>12}{'ice age':>12}{'d18O':>12}{'dD':>12}\n"
    f"{'yr BP':>24}\n{ALIGNED}",
    "rule": f"{HEADER}\n-----,-----,----,----\n{BODY}",
    "header cell of two lines": '"Depth\n(m)","Age\n(yr BP)",d18O,dD\n' + BODY,
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in the rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "empty rows": CLEAN.replace("\n", "\n,,,\n \n"),
    "quoted decimal commas": "".join(
        '"' + line.replace(",", '","').replace(".", ",") + '"\n' for line in CLEAN.splitlines()
    ),
    "decimal commas between spaces": "depth age_BP d18O dD\n" + SPACED.replace(".", ","),
    "thousands": CLEAN.replace("44821.74", '"44,821.74"').replace("8001.0", '"8,001"'),
    "thousands that only other columns explain": CLEAN.replace("8001.0", '"8,001"'),
    "spaces and tabs in every row": "depth age_BP d18O dD\n" + TABBED.replace("\t-", " -"),
    "spaces and tabs in one row": HEADER.replace(",", "\t")
    + "\n"
    + TABBED.replace("\t-48", " -48"),
    "spaces above tabs": f"Depth (m)  Age (yr BP)\td18O dD\n{TABBED}",
    "tabs above spaces": HEADER.replace(",", "\t") + f"\n{SPACED}",
    "numbers that touch": "depth age_BP d18O dD\n" + SPACED.replace(" -377.8", "-377.8"),
    "numbers that always touch": "depth age_BP d18O dD\n"
    + SPACED.replace(" -3", "-3").replace(" -4", "-4").replace(" -5", "-5"),
    "empty column of remarks": f"depth age_BP d18O dD comment\n{SPACED}",
    "references above": "Science, Vol. 3\nNature, 329, 408.\nTellus, 43, 83, 1991.\n\n" + CLEAN,
    "remark that names a role": CLEAN.replace("480.0", "# age model changed here\n480.0"),
    "remarks with numbers": "depth age_BP d18O dD\n" + SPACED.replace("9\n", "9 ash at 3 cm\n"),
    "titles with numbers": f"Version 2.1\nCore 2\n# depth age_BP d18O dD\n{SPACED}",
    "en dash": CLEAN.replace("-", "–"),
    "Fortran exponent": CLEAN.replace("480.0", "4.8D+02"),
    "first row typed with spaces": HEADER.replace(",", "\t") + "\n" + TABBED.replace("\t", " ", 3),
    "tabs as padding": "depth\t\tage_BP\td18O\tdD\n" + TABBED.replace("\t", "\t\t", 2),
    "remark after a row": CLEAN.replace("-377.8", "-377.8  # measured twice"),
    "ditto marks": HEADER + ",note\n" + BODY.replace("\n", ',"\n'),
    "remark of two lines": HEADER + ",note\n" + BODY.replace("\n", ',"a\nb, c"\n'),
    "sample names": f"id,{HEADER}\n" + "".join(f"SD-1,{line}\n" for line in BODY.splitlines()),
    "row numbers of R": "depth age_BP d18O dD\n"
    + "".join(f'"{row}" {line}\n' for row, line in enumerate(SPACED.splitlines(), 1)),
    "footnote": CLEAN + "\nMeasured in Trieste, 2001\n",
    "row of means": CLEAN + "Mean,,-51.7,-406.3\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_of_the_record_reads_as_the_clean_file(write, form):
    assert_is_record(read(write(FORMS[form])))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac-roman"])
def test_an_encoding_keeps_the_signs_of_units(write, encoding):
    end = "\r" if encoding == "mac-roman" else "\r\n"  # which tells Mac Roman from cp1252
    file = write(f"d18O (‰);Temp (°F){end}-35,5;-31{end}", encoding)
    table = read(file, ["d18O", "temperature"])
    assert (table["d18O"][0], table["temperature"][0]) == (-35.5, -35)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_byte_order_mark_needs_the_key(write, encoding):
    file = write(CLEAN, encoding)
    with pytest.raises(InputError, match=f'set encoding.*"{encoding}"'):
        read(file)
    assert_is_record(read(file, encoding=encoding))


def test_the_job_can_name_the_encoding(write):
    file = write("δD,depth\n-35,1\n", "cp1253")
    with pytest.raises(InputError, match="garbled, set encoding"):
        read(file, ["dD"])
    assert read(file, ["dD"], encoding="cp1253")["dD"][0] == -35


@pytest.mark.parametrize("above", ["", "Dome C\n", "# Isotopes, by depth\n", "#0.5,1,-50,-390\n"])
def test_a_file_without_a_header_keeps_its_first_row(write, above):
    assert_is_record(read(write(above + BODY), names=POSITIONS, units={"age": "yr BP"}))


@pytest.mark.parametrize(
    "text", ["depth, n\n1, 2\n3, 4\n", "n,depth\n,1\n,3\n", "depth,n\n1,\n3,\n"]
)
def test_a_comma_beside_a_whole_number_is_a_delimiter(write, text):
    assert list(read(write(text), ["depth"])["depth"]) == [1, 3]


def test_a_header_may_hold_numbers(write):
    table = read(
        write("# Depths (m), by age, a b2k\ndistance_km,3498,4805\n0,654,843\n"), ["distance"]
    )
    assert {name: list(values) for name, values in table.others.items()} == {
        "3498": [654],
        "4805": [843],
    }


def test_a_header_that_could_be_data_is_reported(write):
    table = read(write("x,3498\n0,654\n"), ["distance"], names={"distance": 1})
    assert has_note(table, "'x, 3498' is taken to be the header")


def test_others_refuses_a_faulty_cell_rather_than_lose_the_column(write):
    table = read(write("distance,a,b,site\n0,1,2,X\n1,1..5,3,Y\n2,2,4,Z\n"), ["distance"])
    with pytest.raises(InputError, match=r"line 3, column 2 \('a'\)"):
        table.others  # noqa: B018


def test_rows_keep_the_numbers_of_their_lines(write):
    table = read(write('# A\n"depth\n(m)",x\n1,2\n\n# B\n,\n2,3\n'), ["depth"])
    assert [table.where(row) for row in (0, 1)] == ["core.txt, line 4", "core.txt, line 8"]


@pytest.mark.parametrize("line", [2, 4, 7])
@pytest.mark.parametrize("role", RECORD)
@pytest.mark.parametrize("cell", ["1.2.3", "broken", "inf", "#DIV/0!"])
def test_a_cell_that_is_no_number_is_named_wherever_it_is(write, line, role, cell):
    rows = [row.split(",") for row in CLEAN.splitlines()]
    rows[line - 1][POSITIONS[role] - 1] = cell
    with pytest.raises(InputError, match=f"line {line}, column {POSITIONS[role]} .*not a number"):
        read(write("\n".join(map(",".join, rows))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("120.25", "120,25"), "line 3: the row has 5 cells"),
        (CLEAN.replace("\n", ",\n").replace("120.25", "120,25"), "line 3: the row has 6 cells"),
        (CLEAN.replace(".", ","), "line 2: the row has 8 cells where the header names 4"),
        ("depth age_BP d18O dD\n" + SPACED.replace(" -49.16", ""), "line 3.*which is missing"),
        (CLEAN.replace("480.0", "core break\n480.0"), "line 4.*'core break' is not a number"),
        (CLEAN + "\n" + CLEAN, 'Set sheet to one of "line 1", "line 9"'),
        (CLEAN.replace("480.0", "lost,lost,lost,lost\n480.0"), "line 4.*'lost' is not a number"),
        (CLEAN.replace("480.0", '"480,125"').replace("900.75", "900.750"), "decimals or thousands"),
        (CLEAN.replace("-12.0,-50.12,-390.9", "n.m.,n.m.,n.m."), "line 2, column 2"),
        (CLEAN.replace("10.5,", '10.5,3" core,4",'), "quotes that do not enclose|row has"),
        ("depth age d18O dD\ncm yr BP permil permil\n" + SPACED, "is in 'cm yr BP permil permil'"),
        ("n depth age_BP d18O dD\nA 1 2 -30 -230\nCape X 2 3 -31 NaN\n", "line 3.*space in a name"),
        ("depth age d18O dD\nm w.e. BP permil permil\n" + SPACED, "is in 'm w.e. BP permil"),
        ("Depth in m,age in years\n" + CLEAN, "no column that is plainly depth"),
        ("top depth ice age d18O dD\n" + SPACED, "No header was found"),
        (CLEAN.replace("dD", "?D"), "no column that is plainly dD"),
        (BODY, "No header was found"),
        ("1\t\t5\n2\t4\n", "two tabs may be an empty cell"),
        (HEADER, "no rows of numbers"),
        ("", "no rows of numbers"),
        ("<!DOCTYPE html>\n<p>404</p>", "web page"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (bytes(range(256)), "not a data file"),
        (CLEAN.encode("utf-16")[:-1], "not valid text"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(text))


@pytest.mark.parametrize(("decimal", "depth"), [(",", 1.234), (".", 1234)])
def test_the_job_settles_decimals_or_thousands(write, decimal, depth):
    file = write("depth\tn\n1,234\t1\n2,345\t2\n")
    with pytest.raises(InputError, match=r"line 2.*set decimal"):
        read(file, ["depth"])
    assert read(file, ["depth"], decimal=decimal)["depth"][0] == depth


def test_a_point_among_decimal_commas_is_not_taken_for_a_decimal_mark(write):
    file = write("depth;d18O\n998;-35,2\n1.002;-35,3\n")
    with pytest.raises(InputError, match=r"line 3.*set decimal"):
        read(file, ["depth"])
    assert list(read(file, ["depth"], decimal=",")["depth"]) == [998, 1002]


def test_header_picks_one_of_several_tables(write):
    file = write(f"{CLEAN}\nCore B\ndepth,d18O\n1,-30\n2,-31\n")
    first = read(file, header=1)
    assert_is_record(first)
    assert has_note(first, "ends before line 9")
    assert list(read(file, ["d18O"], header=10)["d18O"]) == [-30, -31]


def test_a_gap_in_aligned_columns_stays_in_its_column(write):
    table = read(write("depth age_BP d18O dD\n" + ALIGNED.replace("-49.16", " " * 6)))
    assert np.isnan(table["d18O"][1])
    assert table["dD"][1] == -385.1


def test_short_rows_and_rows_commented_out_are_reported(write):
    table = read(write(CLEAN.replace(",-385.1", "").replace("480.0", "#480.0")))
    assert len(table) == 5
    assert has_note(table, "1 row with too few cells (the first is line 3)")
    assert has_note(table, "1 row commented out (the first is line 4)")


def test_a_fault_far_beyond_the_first_rows_is_found(write):
    lines = ["depth,d18O"] + [f"{row / 100},-35.5" for row in range(300_000)]
    lines[290_000] = "2900,-35.5x"
    with pytest.raises(InputError, match="line 290001, column 2"):
        read(write("\r\n".join(lines)), ["depth", "d18O"])


def test_a_missing_file_is_offered_its_neighbour(write):
    with pytest.raises(InputError, match=r"\[data.record\] There is no file .*'core.txt'"):
        read(write(CLEAN).with_name("core.tx"))


def test_importing_the_reader_loads_no_heavy_library():
    check = "import sys, firnfleet.jobs.readers; print(*{'pandas', 'xarray'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == ""
