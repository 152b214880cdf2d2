"""The small synthetic files that are kept with the real data, each against its right reading."""

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.inspect import inspect
from firnfleet.jobs.config.jobfile import read_toml
from tests.readers.records import has_note, read

GAP = np.nan
READINGS = [
    ("01", {}, {"depth": [5, 25, 45, 65], "age": [12, 140, 305, 490]}),
    ("03", {}, {"year": [1801, 1802, 1803, 1804]}),
    ("04", {}, {"depth": [110.5, 120.5, 130.5], "age": [900, 1010, 1125]}),
    ("07", {}, {"age": [-30, -10, 10], "depth": [6.15, 12.45, 18.3]}),
    ("08", {}, {"age": [0, 190, 410], "dD": [-401, -403.5, -399.2]}),
    ("09", {"header": 10}, {"age": [120, 290, 480]}),
    ("09", {"header": 19}, {"age": [150, 350, 570]}),
    ("10", {"header": 10}, {"age": [120, 290, 480]}),
    ("10", {"header": 20}, {"age": [150, 350, 570]}),
    ("12", {}, {"depth": [0.5, 1.5, 2.5], "rel_dens": [0.37, 0.381, 0.392]}),
    ("13", {}, {"depth": [1.25, 1.5, 1.75], "age": [-31.5, -31.1, -30.6]}),
    ("15", {"names": {"rate": 2}}, {"rate": [0.0251, 0.0253, 0.0249]}),
    (
        "16",
        {},
        {"Total": [-0.0278, -0.0319, -0.032, -0.1091], "Ice": [0.9105, 1.0054, -7.0001e-4, 0]},
    ),
    ("17", {}, {"depth": [10, 20, 30], "age": [120, 290, 480]}),
    ("19", {}, {"depth": [5, 15, 25]}),
    ("20", {}, {"density": [340, 510, 650, GAP, 800, GAP, 860, 880]}),
    ("24", {}, {"depth": [10, 20, 30], "age": [120, 290, 480]}),
    ("26", {}, {"age": [900, 1900, 12900]}),
]


@pytest.fixture
def case(shared):
    return lambda number: next((shared / "cases/files").glob(f"{number}_*"))


@pytest.mark.parametrize(("number", "keys", "expected"), READINGS)
def test_a_case_gives_its_values(case, number, keys, expected):
    table = read(case(number), expected, **keys)
    for role, values in expected.items():
        np.testing.assert_allclose(table[role], values, rtol=1e-14, err_msg=role)


def test_the_cases_give_their_roles_and_notes(case):
    def roles(number):
        return [column["role"] for column in inspect(case(number))["columns"]]

    assert roles("03") == ["year", None, None, None]
    assert roles("05") == [None, None, "d18O", "dD"]
    assert roles("23") == ["age", "d18O", "dD", None]
    assert "there are tables under lines 10 and 19." in inspect(case("09"))["notes"]
    assert has_note(read(case("01"), ["depth"]), "Top")
    assert read_toml(case("25")) == {"study": "isotopes"}


@pytest.mark.parametrize("number", ["21", "22"])
def test_a_case_with_a_stray_cell_is_refused(case, number):
    with pytest.raises(InputError, match="stray cells"):
        inspect(case(number))
