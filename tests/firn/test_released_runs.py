"""A firn run of format 1 keeps its model.

`format_1.zip` holds three synthetic runs as that format's release wrote them, each beside the
variables and quantities that the release gave once it had extended the run. It is never remade.
"""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import firnfleet
from tests.firn.real_cores import EXACT_LAW
from tests.runner.helpers import run

GROWTH = {"split": "chains.draws=8", "paper": "chains.draws=8", "sweep": "sweep.members=4"}


def unpack(folder, kind):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(folder)
    return folder / kind, json.loads((folder / f"{kind}.json").read_text())


def assert_same_quantities(found, expected):
    """Another kind of processor may round otherwise.

    That moves a member by 1e-9 of its size, and the sd by as much, however small the sd is.
    """
    found, expected = (pd.DataFrame(q).T.infer_objects() for q in (found, expected))
    pd.testing.assert_frame_equal(found[["mean", "units"]], expected[["mean", "units"]], rtol=1e-5)
    for name, each in expected.iterrows():
        close = pytest.approx(each["sd"], rel=1e-5, abs=1e-8 * abs(each["mean"]), nan_ok=True)
        assert found["sd"][name] == close, name


@pytest.mark.parametrize("kind", GROWTH)
def test_a_run_extends_and_merges_as_its_release_would(kind, tmp_path):
    out, expected = unpack(tmp_path, kind)
    summary = run(out / "job.toml", out, GROWTH[kind])
    assert_same_quantities(summary["quantities"], expected["quantities"])
    result = firnfleet.open_result(out)
    for group, names in expected["variables"].items():
        assert sorted(result[group].variables) == names
    assert any("take the law of densification to be exact" in note for note in summary["notes"])


def test_zeros_give_a_new_run_the_released_answers(tmp_path):
    out, expected = unpack(tmp_path, "split")
    zeros = [f"parameters.{key}={value}" for key, value in EXACT_LAW.items()]
    found = run(out / "job.toml", tmp_path / "new", GROWTH["split"], *zeros)["quantities"]
    names = [name for name in expected["quantities"] if not name.endswith("_sd")]
    assert_same_quantities(
        *({n: each[n] for n in names} for each in (found, expected["quantities"]))
    )
