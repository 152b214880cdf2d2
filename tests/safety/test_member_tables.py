"""A table of members gives each parameter what was written, or names the cell that is wrong."""

import pytest
import xlsxwriter

import firnfleet
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.config.member_table import Accepted, read_members
from tests.runner.helpers import run, write_job

JOB = 'study = "model.py:f"\nsweep.table = "rows.csv"'
ECHO = "def f(core, rate=1.0):\n    return {'seen': repr((core, rate))}"


def two(scheme, t0=0): ...
def one(x): ...
def anything(**keywords): ...


@pytest.fixture
def read(tmp_path):
    """Read a text, or the sheets of a workbook, for a function."""

    def read(content, function=anything, **sweep):
        file = tmp_path / "rows"
        if isinstance(content, str):
            file.write_bytes(content.encode())
        else:
            with xlsxwriter.Workbook(file) as book:
                for name, rows in content.items():
                    sheet = book.add_worksheet(name)
                    for at, row in enumerate(rows):
                        sheet.write_row(at, 0, row)
        job = parse_job({"study": "m.py:f", "sweep": {"table": "rows", **sweep}}, tmp_path)
        return read_members(job, Accepted.by_function(function))

    return read


def members(out):
    return firnfleet.open_result(out)["members"]


@pytest.mark.parametrize("function", [two, anything])
@pytest.mark.parametrize(
    "text",
    [
        "scheme,t0\nnone,-999\nmax,4.5\n",
        "\ufeffMy members;;\r\nscheme; t0;\r\n\r\nnone;−999;\r\nmax;4,5;\r\n;;\r\n",
        "scheme,t0\n,-\nnone,-999\nmax,4.5\n",
        "# members\nscheme  t0 (K)\nnone  -999\nmax 4.5",
        '"scheme"\t"t0"\r"none"\t-999\r"max"\t4.5\r',
        "sep=|\nscheme|t0\n|K\nnone|-999\nmax|4.5\n\nSource: a notebook\n",
        ",scheme,t0\n0,none,-999\n1,max,4.5\n\n,Mean,-497.25\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(read, text, function):
    assert read(text, function).values == {"scheme": ["none", "max"], "t0": [-999, 4.5]}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("2|-3", [2, -3]),
        ("-12.0|4.0", [-12.0, 4.0]),
        ("1e3", [1000.0]),
        ("2|0,5|1,5", [2.0, 0.5, 1.5]),
        ("0042|12", ["0042", "12"]),
        ("true|FALSE", [True, False]),
        (f"{2**53 + 1}|{-(2**70) - 1}", [2**53 + 1, -(2**70) - 1]),
        ("K|B|12|13|14", ["K", "B", "12", "13", "14"]),
        ("NA|EU", ["NA", "EU"]),
        ("South Pole|Dye 3|Run 5 # b", ["South Pole", "Dye 3", "Run 5 # b"]),
        ("2020-01-05|2021-02-06", ["2020-01-05", "2021-02-06"]),
    ],
)
def test_a_column_has_the_type_that_it_is_written_in(read, cells, values):
    assert repr(read("x\n" + cells.replace("|", "\n"), one).values["x"]) == repr(values)


def test_the_model_and_the_job_settle_what_the_cells_leave_open(read):
    def f(a: "float", b: str, c: int, d, e, g=1.0): ...

    rows = [[*"abcdeg"], [2, 1.5, "03", "12", 2, 2], [3, 2, "04", "13", 3, 3]]
    values = read({"About": [["Our runs"], ["of May"]], "Runs": rows}, f).values
    assert repr([column[0] for column in values.values()]) == "[2.0, '1.5', 3, '12', 2, 2.0]"
    assert repr(read("g\n2", f).values["g"]) == "[2]"
    assert read("x\n1a\n2", one, columns={"x": "text"}).values == {"x": ["1a", "2"]}


def test_headings_match_in_any_case_unless_that_is_ambiguous(read):
    def f(T, t, snow_depth): ...

    table = read("Runs, May 2024\nt,T, Snow Depth [m],Remark\n1,2,3,\n4,5,6,calm\n", f)
    assert table.values == {"t": [1, 4], "T": [2, 5], "snow_depth": [3, 6]}
    assert "left out, since the model takes no such parameter: column 4" in table.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scheme,t0\na,2\nb,\n", "line 3, column 't0' is empty"),
        ("scheme,t0\na,2\nb\n", "line 3, column 't0' is empty"),
        ("scheme,t0\na,2\nb,4,5\n", "line 3: column 3 has a value but no name"),
        ("scheme,t0,note,\na,2,x,\nb,4,5,y,\n", "line 3: column 4 has a value but no name"),
        ("scheme\n-1O.5\n-2.5\n", "rows, line 2, column 'scheme' has '-1O.5'"),
        ("scheme\n-1O.5\n", "line 2, column 'scheme' has '-1O.5'"),
        ("scheme\n10\n2O\n", "line 3, column 'scheme' has '2O'"),
        ("scheme\n1\n#N/A\n3\n", "line 3, column 'scheme' has '#N/A'"),
        ("scheme\n1.5\nlost\n", "line 3, column 'scheme' has 'lost'"),
        ("scheme\tt0\n1,234\t2\n", "'1,234', which is in doubt"),
        ("scheme,t0\na,(1.5)\nb,(2.5)\n", "line 2, column 't0' has '.1.5.'"),
        ("scheme,t0\na,1\nb,2\nTotal,3\n", "line 4 looks like a row of totals"),
        ("Scheme,SCHEME\n1,2\n", "both give scheme"),
        ("scheme,t0_K\na,2\n", "Did you mean 't0'"),
        ("shceme,t0\na,2\n", "Did you mean 'scheme'"),
        ("a,b\n1,2\n", "no heading in line 1 names a parameter"),
        ("1,2\n3,4\n", "needs a header"),
        ("scheme,t0\n", "needs a header"),
    ],
)
def test_a_faulty_table_is_refused(read, text, message):
    with pytest.raises(firnfleet.InputError, match=f"^sweep.table: .*{message}"):
        read(text, two)


def test_a_run_stores_what_was_written_and_resumes_and_merges(tmp_path):
    (tmp_path / "rows.csv").write_text("Core,Rate,Remark\n0042,2.0,\n0100,3.0,calm\n")
    job, out = write_job(tmp_path, JOB, ECHO), tmp_path / "run"
    run(job, out, part="1/2")
    run(out / "job.toml", out)
    run(job, out)
    firnfleet.merge(out)
    assert members(out)["seen"].values.tolist() == ["('0042', 2.0)", "('0100', 3.0)"]
    assert members(out)["core"].values.tolist() == ["0042", "0100"]


def test_a_built_in_study_takes_its_keys_in_its_own_units(tmp_path):
    job = write_job(tmp_path, 'study = "densification"\nsweep.table = "rows.csv"')
    (tmp_path / "rows.csv").write_text("Site,Temperature (°C),Accumulation\nA,-31,0.2\n")
    run(job, tmp_path / "run")
    assert members(tmp_path / "run")["temperature"].values.tolist() == [-31]
    (tmp_path / "rows.csv").write_text("Temperature (°F),Accumulation\n-31,0.2\n")
    with pytest.raises(firnfleet.InputError, match="is in °F, but temperature is in"):
        run(job, tmp_path / "other")


@pytest.mark.parametrize("values", [[2**53 + 1, 1], [2**63 + 1, -1], [2**70 + 1, 1]])
@pytest.mark.parametrize("design", ["table", "choice"])
def test_large_whole_numbers_keep_every_digit(tmp_path, design, values):
    (tmp_path / "rows.csv").write_text("core\n{}\n{}\n".format(*values))
    grid = f'study = "model.py:f"\nsweep.design = "grid"\nparameters.core.choice = {values}'
    run(write_job(tmp_path, JOB if design == "table" else grid, ECHO), tmp_path / "run")
    stored = members(tmp_path / "run")
    assert stored["seen"].values.tolist() == [repr((value, 1.0)) for value in values]
    assert list(map(str, stored["core"].values.tolist())) == list(map(str, values))
