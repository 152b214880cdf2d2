"""`sweep.cross`, `sweep.from`, and a table that gains rows."""


import numpy as np
import pandas as pd
import pytest
import xarray as xr

import firnfleet
from firnfleet.ensemble.merging import blocks
from firnfleet.jobs.runs.directory import RunDirectory
from tests.runner.helpers import assert_same_results, run, write_job

MODEL = """
import random
import numpy as np
import xarray as xr

def melt(rate, scenario, rng, year=1):
    if scenario == "high" and rate > 0.75:
        raise ValueError("too warm")
    loss = rate * {"low": 1, "mid": 2, "high": 4}[scenario] * year
    return {
        "loss": loss,
        "noise": rng.random() + np.random.random() + random.random(),
        "path": xr.DataArray(loss * np.arange(3), {"time": [0, 10, 20]}),
        "word": scenario,
    }

def mix(a, b, share):
    return {"y": share * a + (1 - share) * b}
"""
MELT = """
study = "model.py:melt"
[parameters]
rate = { uniform = [0, 1] }
[sweep]
members = 16
cross = { scenario = ["low", "mid", "high"] }
"""


def members_of(out):
    return firnfleet.open_result(out)["members"].to_dataset().load()


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crossed")
    run(write_job(folder, MELT, MODEL), folder / "run")
    return folder / "run"


def test_each_member_runs_under_every_value_with_the_same_random_numbers(crossed):
    members = members_of(crossed)
    rate, failed = members.rate.values, (members.scenario == "high") & (members.rate > 0.75)
    assert members.rate.dims == ("member",)
    assert members.path.dims == ("member", "scenario", "time")
    assert members.scenario.values.tolist() == ["low", "mid", "high"]
    np.testing.assert_array_equal(members.member, range(16))
    np.testing.assert_array_equal(members.status, np.where(failed.T, "failed", "ok"))
    np.testing.assert_array_equal(
        members.loss, np.where(failed.T, np.nan, np.outer(rate, [1, 2, 4]))
    )
    assert (members.noise.std("scenario") < 1e-15).all()
    assert len(set(members.noise.values[:, 0])) == 16

    summary = firnfleet.open_result(crossed).attrs["summary"]
    assert (summary["members"], summary["calls"], summary["failed"]) == (16, 48, 4)
    high = summary["quantities"]["loss[high]"]
    assert high["count"] == 12
    assert high["mean"] == pytest.approx(4 * rate[rate <= 0.75].mean())
    assert summary["quantities"]["loss[mid]"]["sd"] == pytest.approx(2 * rate.std(ddof=1))
    assert not summary["notes"]


def test_a_cross_is_extended_and_folds_while_calls_are_missing(crossed, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_FEWEST_ROWS", 2)  # so that parts span the merge's steps
    job, out = write_job(tmp_path, MELT, MODEL), tmp_path / "run"
    for share in ("2/7", "4/7", "5/7"):
        run(job, out, part=share)
    made = [
        n for part in RunDirectory.open(out).store.parts() for n in range(part.start, part.stop)
    ]
    assert not firnfleet.merge(out, report=False, workers=2)["complete"]
    some, whole = members_of(out), members_of(crossed)
    assert some.member.values.tolist() == sorted({n // 3 for n in made})
    is_made = some.status.copy(data=np.isin(3 * some.member.values[:, None] + range(3), made))
    assert not is_made.all()
    whole = whole.sel(member=some.member)
    np.testing.assert_array_equal(some.status, np.where(is_made, whole.status, "missing"))
    np.testing.assert_array_equal(some.path, whole.path.where(is_made))
    np.testing.assert_array_equal(some.rate, whole.rate)

    run(job, tmp_path / "short", "sweep.members=5")
    run(job, tmp_path / "short")
    assert_same_results(tmp_path / "short", crossed)


def test_several_names_cross_alone_in_the_order_written(tmp_path):
    text = 'study = "model.py:melt"\nparameters.rate = 0.5\n[sweep.cross]\n'
    lines = ["year = [10, 100]\n", 'scenario = ["low", "mid", "high"]\n']
    summary = run(write_job(tmp_path, text + "".join(lines), MODEL), tmp_path / "run")
    np.testing.assert_array_equal(
        members_of(tmp_path / "run").loss, [[[5, 10, 20], [50, 100, 200]]]
    )
    assert summary["quantities"]["loss[100,mid]"]["mean"] == 100
    with pytest.raises(firnfleet.InputError, match=r"sweep\.cross"):
        run(write_job(tmp_path, text + "".join(lines[::-1]), MODEL), tmp_path / "run")


def test_sobol_indices_are_for_each_value(tmp_path):
    text = 'study = "model.py:mix"\nparameters = { a.uniform = [0, 1], b.uniform = [0, 1] }\n'
    text += 'sweep = { design = "sensitivity", members = 256, cross.share = [0.5, 0.75] }'
    run(write_job(tmp_path, text, MODEL), tmp_path / "run")
    indices = firnfleet.open_result(tmp_path / "run")["sensitivity"]["y"]
    totals = indices.sel(order="total", bound="estimate").transpose("share", "parameter")
    np.testing.assert_allclose(totals, [[0.5, 0.5], [0.9, 0.1]], atol=0.03)


def test_a_built_in_study_is_crossed_unless_it_draws_conclusions(tmp_path):
    job = {"study": "densification", "parameters": {"accumulation": 0.1}}
    summary = run(job, tmp_path / "both", "sweep.cross.temperature=[-50, -30]")
    alone = run(job, tmp_path / "one", "parameters.temperature=-30")
    assert summary["quantities"]["delta_age[-30]"] == alone["quantities"]["delta_age"]
    with pytest.raises(firnfleet.InputError, match=r"distillation study .* \[each\]"):
        run({"study": "distillation"}, tmp_path / "no", "sweep.cross.x=[1, 2]")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("scenario=[]", "give a list"),
        ("scenario=['low', 1]", "give a list"),
        ("scenario=['low', 'low']", "'low' stands twice"),
        ("year=[1, nan]", "nan cannot"),
        ("rate=[1, 2]", "also parameters.rate"),
        ("yaer=[1, 2]", "takes no such parameter.*year"),
    ],
)
def test_a_bad_cross_is_refused_by_name(tmp_path, change, words):
    key = f"sweep.cross.{change.partition('=')[0]}"
    with pytest.raises(firnfleet.InputError, match=f"{key}.*{words}"):
        run(write_job(tmp_path, MELT, MODEL), tmp_path / "run", f"sweep.cross.{change}")
    assert not (tmp_path / "run").exists()


def test_a_cross_is_exported_with_a_row_for_each_call(crossed, tmp_path):
    table = pd.read_csv(firnfleet.export(crossed, tmp_path / "calls.csv")).dropna(subset="loss")
    assert len(table) == 44
    factors = table.scenario.map({"low": 1, "mid": 2, "high": 4})
    np.testing.assert_allclose(table.loss, table.rate * factors)
    book = pd.read_excel(firnfleet.export(crossed, tmp_path / "all.xlsx"), None, engine="calamine")
    assert book["summary.scenario"].loss_count.tolist() == [16, 16, 12]
    with xr.open_datatree(firnfleet.export(crossed, tmp_path / "all.nc")) as exported:
        np.testing.assert_array_equal(exported["members"]["path"], members_of(crossed).path)
