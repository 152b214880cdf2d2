"""`sweep.cross`, `sweep.from`, and a table that gains rows."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import firnfleet
from firnfleet.ensemble.merging import blocks
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.starting import check_job
from firnfleet.jobs.runs.stored_result import is_merged
from firnfleet.jobs.runs.work import design_of
from tests.runner.helpers import assert_same_results, parts, run, run_command, snapshot, write_job

MODEL = """
import random
import numpy as np

def melt(rate, scenario, rng, year=1):
    if scenario == "high" and rate > 0.75:
        raise ValueError("too warm")
    loss = rate * {"low": 1, "mid": 2, "high": 4}[scenario] * year
    return {
        "loss": loss,
        "noise": rng.random() + np.random.random() + random.random(),
        "path": loss * np.arange(3),
        "time": [0, 10, 20],
        "word": scenario,
    }

def mix(a, b, share):
    return {"y": share * a + (1 - share) * b}
"""
MELT = """
study = "model.py:melt"
variables.path.dims = ["time"]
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


def test_a_cross_folds_while_calls_are_missing(crossed, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_FEWEST_ROWS", 2)  # so that parts span the merge's steps
    job, out = write_job(tmp_path, MELT, MODEL), tmp_path / "run"
    for share in ("2/7", "4/7"):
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


def test_the_report_compares_the_values(crossed, tmp_path):
    page = firnfleet.report(shutil.copytree(crossed, tmp_path / "run")).read_text()
    drawn = {file.stem for file in (tmp_path / "run").glob("figures/*.png")}
    assert drawn == {"scenarios", "scenarios-series", "failures"}
    assert "loss[mid]" in page
    assert "scenario = high" in page  # beside the first failure
    assert "missing" not in page


KINDS = """
import numpy as np

def describe(x, count, kind, flag, pair, words, scale):
    each = (x, count, kind, flag, pair, words, scale)
    return " ".join(type(v).__name__ + getattr(v, "dtype", np.dtype("V")).kind for v in each)

def fit(x, count, kind, flag, pair, words, scale):
    known = describe(x, count, kind, flag, pair, words, scale) == EXPECTED
    return -0.5 * x**2 if known else np.nan, {"twice": 2 * x}

def later(x, count, kind, flag, pair, words, scale, twice):
    return {"types": describe(x, count, kind, flag, pair, words, scale), "gap": twice - 2 * x}

EXPECTED = "floatV intV strV boolV ndarrayf ndarrayU intV"

def first(a, b, depth, offset=0.0):
    if a > 0.75:
        raise ValueError("no")
    return {"height": a + offset}

def second(a, b, depth, extra=0.0, scenario=0):
    return {"total": depth + extra + scenario}

def unrelated(z=1):
    return {}
"""
PRIORS = """
x = { normal = [0, 3] }
count = { integers = [1, 40] }
kind = { choice = ["dry", "humid"] }
flag = { choice = [true, false] }
pair = { normal = [0, 1], size = 2 }
words = { choice = ["a", "bb"], size = 2 }
scale = 3
"""
FIRST = """
study = "model.py:first"
parameters = { a.uniform = [0, 1], b.uniform = [2, 3], depth = 100, offset = 0.0 }
variables.a.units = "m"
sweep = { design = "sobol", members = 64 }
"""
SECOND = 'study = "model.py:second"\n[sweep]\nfrom = "first"\nmembers = 48\n'


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    run(write_job(folder, FIRST, KINDS), folder / "first")
    return folder / "first"


@pytest.fixture
def second(source, tmp_path):
    shutil.copytree(source, tmp_path / "first")
    return write_job(tmp_path, SECOND, KINDS)


def pairs_in(members):
    return list(zip(members.a.values.tolist(), members.b.values.tolist(), strict=True))


def design_of_job(job, out, *overrides):
    design = design_of(check_job(job, out, overrides).study)
    return design.columns(0, design.size)


def test_draws_of_chains_arrive_whole_and_in_their_types(tmp_path):
    chains = '[chains]\nsampler = "metropolis"\ncount = 2\nwarmup = 20\nthin = 1\ndraws = 12\n'
    text = f'study = "model.py:fit"\n{chains}[parameters]{PRIORS}'
    run(write_job(tmp_path, text, KINDS), tmp_path / "fit")
    text = 'study = "model.py:later"\nsweep = { from = "fit/result.zarr", members = 24 }'
    summary = run(write_job(tmp_path, text, KINDS), tmp_path / "run")
    members, draws = (
        members_of(tmp_path / "run"),
        firnfleet.open_result(tmp_path / "fit")["posterior"],
    )
    assert set(members.types.values) == {"floatV intV strV boolV ndarrayf ndarrayU intV"}
    assert not members.gap.any()
    kinds = np.array(["dry", "humid"])[draws["kind"].values.astype(int).ravel()]
    fitted = zip(draws["x"].values.ravel(), draws["count"].values.ravel(), kinds, strict=True)
    taken = zip(members.x.values, members["count"].values, members.kind.values, strict=True)
    assert sorted(taken) == sorted(fitted)
    assert "has not converged" in summary["warnings"][0]
    assert "effective members" in summary["warnings"][1]


def test_a_run_keeps_its_draws_and_is_extended_without_the_source(second, source, tmp_path):
    out, more = (
        tmp_path / "run",
        ("parameters.extra={uniform=[0, 1]}", "sweep.cross.scenario=[0, 5]"),
    )
    run(second, out, *more, "sweep.members=20")
    firnfleet.merge(tmp_path / "first", report=False)
    run(second, out, *more, "sweep.members=30")
    summary = run(second, tmp_path / "whole", *more, "sweep.members=60")
    shutil.rmtree(tmp_path / "first")
    run(second, out, *more)
    run(out / "job.toml", out, "sweep.members=60")
    assert_same_results(out, tmp_path / "whole")
    with pytest.raises(firnfleet.InputError, match=r"sweep\.from: there is no .*frist"):
        run(second, out, *more, "sweep.members=60", "sweep.from=frist")

    members, earlier = members_of(out), members_of(source)
    sound = pairs_in(earlier.isel(member=earlier.status.values == "ok"))
    assert sorted(pairs_in(members)[:48]) == sorted(sound) != pairs_in(members)[:48] != sound
    assert len(set(pairs_in(members)[48:])) == 12
    np.testing.assert_array_equal(members.total, 100 + members.extra + members.scenario)
    assert members.a.units == "m"
    assert not summary["warnings"]
    assert "60 members repeat 48 distinct draws" in summary["notes"][-1]


def test_changed_draws_are_refused_and_fixed_values_may_be_replaced(second, tmp_path):
    summary = run(second, tmp_path / "run", "parameters.depth=7")
    assert summary["quantities"]["total"]["mean"] == 7
    run(tmp_path / "first/job.toml", tmp_path / "first", "sweep.members=68")
    before = snapshot(tmp_path / "run")
    with pytest.raises(firnfleet.InputError, match=r"sweep\.from: .*\n.*result.zarr has changed"):
        run(second, tmp_path / "run", "parameters.depth=7")
    assert snapshot(tmp_path / "run") == before


def test_a_weighed_sweep_is_drawn_by_its_weights(second, tmp_path):
    observed = {"observations": {"height": {"values": 0.3, "sd": 0.05}}}
    firnfleet.weigh(tmp_path / "first", observed, tmp_path / "weighed", report=False)
    many = design_of_job(second, tmp_path / "run", "sweep.from=weighed", "sweep.members=4000")["a"]
    assert (many.mean(), many.std()) == pytest.approx((0.3, 0.05), abs=0.004)
    assert "effective members" in run(second, tmp_path / "run", "sweep.from=weighed")["warnings"][0]
    np.testing.assert_array_equal(members_of(tmp_path / "run").a, many[:48])


def test_weights_that_differ_between_values_are_refused(tmp_path):
    job = write_job(tmp_path, FIRST.replace(", offset = 0.0", ""), KINDS)
    run(job, tmp_path / "both", "sweep.cross.offset=[0.0, 0.1]")
    observed = {"observations": {"height": {"values": 0.3, "sd": 0.05}}}
    firnfleet.weigh(tmp_path / "both", observed, tmp_path / "first", report=False)
    job = write_job(tmp_path, SECOND, KINDS)
    with pytest.raises(firnfleet.InputError, match="weigh differently under each offset"):
        check_job(job, tmp_path / "run")
    assert len(set(design_of_job(job, tmp_path / "run", "sweep.from=both")["a"])) == 48


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("parameters.a=1", "parameters.a: a is drawn"),
        ("sweep.cross.b=[1, 2]", "sweep.cross.b: b is drawn"),
        ("study=model.py:unrelated", r"names nothing that the source varies \(a, b\)"),
        ("sweep.design=latin", "sobol or random"),
        ("variables.a.units=km", "a is in m there, but must be in km"),
        ("sweep.from=model.py", "holds no draws"),
        ("sweep.from=.", "no result at"),
    ],
)
def test_a_bad_use_of_a_source_is_refused(second, tmp_path, change, words):
    with pytest.raises(firnfleet.InputError, match=words):
        check_job(second, tmp_path / "run", (change,))


def test_a_built_in_study_repeats_the_members_of_its_source(tmp_path):
    given = {"temperature": {"uniform": [-50, -30]}, "accumulation": 0.1, "pressure": 0.9}
    sweep = {"design": "random", "members": 5}
    run({"study": "densification", "parameters": given, "sweep": sweep}, tmp_path / "first")
    sweep = {"from": tmp_path / "first", "members": 5}
    run({"study": "densification", "sweep": sweep}, tmp_path / "run")
    one, other = (members_of(tmp_path / name).sortby("temperature") for name in ("first", "run"))
    np.testing.assert_array_equal(one.sigma18, other.sigma18)


ROWS = "rate,scenario,year\n0.25,low,1\n0.5,mid,2\n"


def test_a_table_gains_rows(tmp_path):
    job = write_job(tmp_path, 'study = "model.py:melt"\nsweep.table = "rows.csv"', MODEL)
    table, out = tmp_path / "rows.csv", tmp_path / "run"
    table.write_text(ROWS)
    run(job, out)
    before = {part: part.read_bytes() for part in parts(out)}
    refused = {
        ROWS.replace("0.5,", "0.6,") + "1,low,3\n": "row 2 .* had rate = 0.5, and has 0.6",
        "rate,scenario,year\n0.5,mid,2\n0.25,low,1\n": "row 1 ",
        "rate,scenario,year\n0.25,low,1\n": "row 2 .* removed",
        ROWS + "0.1,low,2.5\n": "'2.5', which is not a whole number",
        ROWS + f"0.1,low,{2**70}\n": "year is too long",
    }
    for text, words in refused.items():
        table.write_text(text)
        with pytest.raises(firnfleet.InputError, match=words):
            run(job, out)

    table.write_text(
        "year;rate;scenario\r\n1;0,250;low\r\n2;0,50;mid\r\n3;0,125;high\r\n4;1;low\r\n"
    )
    run(job, out)
    assert {part: part.read_bytes() for part in before} == before
    assert sum(part.length for part in RunDirectory.open(out).store.parts()) == 4
    run(job, tmp_path / "fresh")
    table.unlink()
    run(out / "job.toml", out)
    assert_same_results(out, tmp_path / "fresh")


def test_calls_are_told_from_members(tmp_path):
    text = 'study = "model.py:melt"\nparameters.rate = 1\nsweep.cross.scenario = ["low", "high"]'
    done = run_command("run", write_job(tmp_path, text, MODEL), "--out", tmp_path / "run")
    assert done.returncode == 0
    assert "Members: 1, in 2 calls, of which 1 failed." in done.stdout
    assert "Every member failed" not in (tmp_path / "run/report.html").read_text()
    stored = RunDirectory.open(tmp_path / "run")
    assert is_merged(stored, read_progress(stored))
    parts(tmp_path / "run")[-1].unlink()
    with pytest.raises(firnfleet.RunError, match="is whole, and was left"):
        firnfleet.merge(tmp_path / "run", report=False)
