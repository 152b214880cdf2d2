"""Follow each message that proposes a key: the file must then read rightly."""

import re
import tomllib

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from tests.readers.records import read

_KEY = re.compile(
    r'\b(?:columns|units|missing|decimal|delimiter|header) = (?:{.*?}|\[.*?]|".*?"|0)'
)
SEASONS = "".join(f"{n / 4}\n" for n in range(1, 20))


def proposals(message):
    """Return the keys that a message proposes, each as TOML."""
    sheets = re.search(r"Set sheet to one of (.*)\.", message)
    offered = [f"sheet = {name}" for name in re.findall(r'".*?"', sheets[1])] if sheets else []
    unneeded = ["sheet = false"] * ("Remove sheet" in message)
    return (
        _KEY.findall(message)
        + offered
        + unneeded
        + ["encoding = NAME"] * ("set encoding" in message)
    )


def follow(keys, proposal, blanks):
    for blank, value in blanks.items():
        proposal = proposal.replace(blank, value)
    ((key, value),) = tomllib.loads(proposal).items()
    key = "names" if key == "columns" else key
    keys[key] = keys.get(key, {}) | value if isinstance(value, dict) else value
    keys[key] = None if value is False else keys[key]


def case(text, role, values, picks=(0,), roles=(), keys=(), **blanks):
    """`picks` says which proposal of each message is true, and `blanks` what to fill in."""
    return pytest.param(text, role, values, picks, roles, dict(keys), blanks, id=repr(text[:36]))


@pytest.mark.parametrize(
    ("text", "role", "values", "picks", "roles", "keys", "blanks"),
    [
        case("age\n100\n", "age", [100]),
        case("Age (ka)\n2\n", "age", [2000]),
        case("Year\n1900\n", "age", [50]),
        case("Age (kyr, approx. b2k)\n2\n", "age", [1950], UNIT="ka b2k"),
        case("depth [fathom]\n2\n", "depth", [0.02], UNIT="cm"),
        case("z,n\n2,3\n", "depth", [2], NAME="z"),
        case("2,3\n", "depth", [3], POSITION="2"),
        case("Top depth,Bottom depth\n1,2\n", "depth", [1]),
        case("d18O (A),d18O (B)\n-35,-36\n", "d18O", [-35]),
        case("dD,d18O\n-50,-390\n", "d18O", [-50], roles=["dD"]),
        case("d18O\n-0.05\n", "d18O", [-50]),
        case("temp\n223.15\n", "temperature", [-50]),
        case("density\n0.35\n", "density", [350]),
        case("depth\n1050\n120000\n", "depth", [10.5, 1200]),
        case("depth,density\n100,350\n2000,550\n", "depth", [1, 20], roles=["density"]),
        case("accum\n20\n25\n", "accumulation", [0.2, 0.25]),
        case("age_ka_BP\n100\n21000\n", "age", [100, 21000]),
        case("depth_m,age_BP\n0,0\n1000,60\n3000,700\n", "age", [0, 6e4, 7e5], roles=["depth"]),
        case("depth,age_BP\n0,-50\n1000,30\n2000,120\n", "depth", [0, 10, 20], [1], ["age"]),
        case("depth,age_BP\n0,1990\n50,1800\n90,1500\n", "age", [-40, 150, 450], roles=["depth"]),
        case(f"age_BP\n{SEASONS}", "age", np.arange(1, 20) * 250),
        case(f"age (yr BP)\n{SEASONS}", "age", np.arange(1, 20) / 4, [1]),
        case("d18O\n-35\n99\n", "d18O", [-35, np.nan]),
        case("dD\n-1.2345678912345e30\n-1.2345678912345e30\n-300\n", "dD", [np.nan, np.nan, -300]),
        case('n\tdD\n1\t-300\n2\tc:\\ "x"\n', "dD", [-300, np.nan]),
        case("depth\tn\n1,234\t1\n", "depth", [1.234]),
        case('depth,n\n"1,234",1\n', "depth", [1234], [1]),
        case("1\t\t5\n2\t4\n", "n", [np.nan, 4], keys={"names": {"n": 2}}),
        case("3\t\t5\n2\t4\n", "n", [5, 4], [1], keys={"names": {"n": 2}}),
        case("z,n\n1,2,3\n4,5,6\n", "depth", [3, 6], [0, 0], POSITION="3"),
        case("all of it\n1 2\n", "depth", [2], [0, 0], keys={"header": 1}, POSITION="2"),
        case("depth n\n1 2\n\ndepth n\n3 4\n", "depth", [3], [1]),
        case("depth\n1\n", "depth", [1], keys={"sheet": "A"}),
        case("δD,n\n-35,1\n".encode("cp1253"), "dD", [-35], [1], NAME='"cp1253"'),
    ],
)
def test_the_advice_is_true(write, text, role, values, picks, roles, keys, blanks):
    file, roles = write(text), [role, *roles]
    for pick in picks:
        with pytest.raises(InputError) as refusal:
            read(file, roles, **keys)
        follow(keys, proposals(str(refusal.value))[pick], blanks)
    np.testing.assert_allclose(read(file, roles, **keys)[role], values, rtol=1e-12)


def test_the_advice_of_a_note_is_true(write):
    file, keys = write("year_CE\n-998\n-999\n-1000\n"), {}
    follow(keys, proposals(" ".join(read(file, ["year"]).notes))[0], {})
    np.testing.assert_array_equal(read(file, ["year"], **keys)["year"], [-998, np.nan, -1000])


@pytest.mark.parametrize(
    ("heading", "role"), [("depth (m w.e.)", "depth"), ("temp (anomaly, K)", "temperature")]
)
def test_no_key_is_proposed_that_would_give_a_wrong_result(write, heading, role):
    with pytest.raises(InputError) as refusal:
        read(write(f"{heading}\tn\n1\t2\n"), [role], names={role: 1})
    assert not proposals(str(refusal.value))
