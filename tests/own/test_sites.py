"""One job for many sites: `[each]`."""

import csv
import json
import os
import shutil
import signal
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
import xlsxwriter

import firnfleet
from firnfleet import InputError, RunError, Stopped
from firnfleet.ensemble.execution.plans import Share, SweepPlan
from firnfleet.ensemble.execution.sites import SitesPlan
from firnfleet.ensemble.execution.tasks import TaskResult
from firnfleet.jobs.cluster.overview import describe_overview
from firnfleet.jobs.config.sites import read_sites, site_seed
from firnfleet.jobs.terminal.screen import print_summary
from tests.runner.helpers import (
    assert_same_results,
    mpiexec,
    run,
    run_command,
    snapshot,
    start,
    wait_for,
    write_job,
)

MODEL = """
import errno, os, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent
offsets = set()

def profile(a, offset, layers, rng):
    offsets.add(offset)
    assert len(offsets) == 1, "one process has served two sites"
    if offset < 0:
        raise ValueError("no ice here")
    while offset == 20 and os.path.exists(os.environ.get("HOLD", "")):
        time.sleep(0.05)
    if offset == 30:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    series = {"year": [0, 5], "pair": [offset, a], "depth": [0, offset], "dust": [a, a]}
    return {"y": offset + a, "noise": rng.normal(), "rows": np.ones(layers), **series}

def level(mu, broken=False):
    if broken:
        raise ValueError("the drill is stuck")
    return {"level": np.full(4, mu)}

def through_a_file(offset):
    Path("exchange.txt").write_text(str(offset))
    return {"y": float(Path("exchange.txt").read_text())}
"""
ALONE = """
study = "model.py:profile"
seed = 5
parameters = { a = { uniform = [0, 1] }, offset = 0, layers = 3 }
sweep = { design = "sobol", members = 16 }
variables = { pair.dims = ["year"], dust.dims = ["depth"] }
"""
EACH = 'each.table = "sites.csv"\n'
TABLE = "site,parameters.offset,parameters.layers\n007,10,\nNA,-1,\n$Dome C$,20,5\n"
NAMES = ["007", "NA", "$Dome C$"]
FIT = """
study = "model.py:level"
each.table = "sites.csv"
parameters.mu = { normal = [0, 10] }
observations.level.sd = 1
chains = { sampler = "metropolis", count = 2, warmup = 200, thin = 2, block = 300, until.ess = 150 }
"""


def job_with(folder, table=TABLE, text=EACH + ALONE):
    job = write_job(folder, text, MODEL)
    (folder / "sites.csv").write_text(table)
    return job


def assert_same_sites(first, second, names=("007", "$Dome C$")):
    for name in names:
        assert_same_results(first / "sites" / name, second / "sites" / name)


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweeps")
    run(job_with(folder), folder / "run")
    return folder / "run"


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    rows = [
        "site;observations.level.values;parameters.broken;chains.draws;chains",
        "good;[1, 2, 3, 2];;;",
        "stuck;[1, 2, 3, 2];TRUE;;",
        "short;[1, 2, 3, 2];;6;",
        "wild;[-9, 9, -9, 9];;;",
        'emulated;[5, 6, 7, 6];;;"{ sampler = ""emulator"", budget = 500 }"',
    ]
    run(job_with(folder, "\n".join(rows), FIT), folder / "run", backend="local", workers=2)
    return folder / "run"


def test_a_site_has_the_bits_of_its_job_run_alone(sweeps, tmp_path):
    overrides = "parameters.offset=10", f"seed={site_seed(5, '007')}"
    run(write_job(tmp_path, ALONE, MODEL), tmp_path / "run", *overrides)
    assert_same_results(tmp_path / "run", sweeps / "sites/007")
    # A released seed must never change. This is `printf '5 007' | sha256sum`, cut to 63 bits.
    assert site_seed(5, "007") == 0x72B7A5BDD507CA70 >> 1


def test_the_result_sets_the_sites_side_by_side(sweeps):
    result = firnfleet.open_result(sweeps)
    summary, table = result.attrs["summary"], result["summary"]
    assert summary == json.loads((sweeps / "summary.json").read_text())
    assert table["site"].values.tolist() == NAMES == list(summary["sites"])
    mean = table.to_dataset().sel(statistic="mean")
    np.testing.assert_allclose(mean["y"], [10.5, np.nan, 20.5], atol=0.04)
    np.testing.assert_array_equal(mean["pair"][:, 0], [10, np.nan, 20])
    assert mean["noise"][0] != mean["noise"][2]
    assert table["year"].values.tolist() == [0, 5]
    assert not {"dust", "rows"} & {*table} and "dust; rows" in summary["notes"][0]
    assert summary["complete"] and not summary["converged"]
    assert "no ice here" in summary["sites"]["NA"]["error"]
    assert summary["warnings"][0].startswith("Site NA: Failed")


def test_the_export_has_a_row_for_each_site(sweeps, tmp_path):
    with firnfleet.export(sweeps, tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["site"] for row in rows] == NAMES
    assert [row["site_status"] for row in rows] == ["finished", "failed", "finished"]
    assert float(rows[2]["y_mean"]) == pytest.approx(20.5, abs=0.04) and not rows[1]["y_mean"]
    for kind in ("xlsx", "nc"):
        assert firnfleet.export(sweeps, tmp_path / f"out.{kind}").stat().st_size
    with pytest.raises(InputError, match=r"each\.table"):
        firnfleet.export(sweeps, sweeps.with_name("sites.csv"))


def test_fits_agree_with_the_exact_posterior_and_each_doubt_is_named(fits, capsys):
    summary = json.loads((fits / "summary.json").read_text())
    for name, mean in ("good", 2), ("emulated", 6):
        found = summary["sites"][name]["quantities"]["mu"]
        assert found["mean"] == pytest.approx(mean * 4 / 4.01, abs=0.15)
        assert found["sd"] == pytest.approx(4.01**-0.5, rel=0.2)
    assert "the drill is stuck" in summary["sites"]["stuck"]["error"]
    assert "Site short: Not converged." in summary["warnings"] and not summary["converged"]
    assert summary["fits"] is False and [m[:10] for m in summary["misfits"]] == ["Site wild:"]
    print_summary(summary)
    assert "5 sites: 3 converged, 1 failed, 1 not converged" in capsys.readouterr().out
    status = firnfleet.status(fits)
    assert status["state"] == "finished"
    assert "5 of 5 sites done, 1 failed\nstuck: " in describe_overview(status, "run")


def test_merge_gathers_unfinished_sites_and_knows_those_that_failed(fits, tmp_path):
    shutil.copytree(fits, out := tmp_path / "run")
    shutil.rmtree(out / "sites/wild/parts")
    with pytest.raises(RunError, match="site wild"):
        firnfleet.merge(out, report=False)
    shutil.rmtree(out / "sites/wild/result.zarr")
    summary, before = (
        firnfleet.merge(out, report=False),
        firnfleet.open_result(fits).attrs["summary"],
    )
    assert not summary["complete"] and summary["warnings"][0] == "These sites are unfinished: wild."
    assert summary["sites"]["stuck"] == before["sites"]["stuck"]
    assert summary["sites"]["good"]["quantities"] == before["sites"]["good"]["quantities"]


def test_the_report_shows_the_sites_side_by_side(sweeps, tmp_path):
    page = firnfleet.report(sweeps, tmp_path / "report.html").read_text()
    assert {path.stem for path in tmp_path.glob("figures/*.png")} == {"sites", "site-series"}
    assert "$Dome C$</td>" in page and "20.50 ± 0.30" in page and "no ice here" in page
    assert not list(sweeps.glob("sites/*/report.html"))


def test_a_cross_keeps_its_dimension(tmp_path):
    job = job_with(
        tmp_path, "site,parameters.offset\nonly,1\n", EACH + ALONE.replace(", layers = 3", "")
    )
    run(job, tmp_path / "run", "sweep.cross={ layers = [1, 2] }")
    summary = firnfleet.open_result(tmp_path / "run")["summary"]
    assert summary["y"].dims == ("statistic", "site", "layers") and "y[1]" not in summary
    text = firnfleet.export(tmp_path / "run", tmp_path / "out.csv").read_text()
    assert [row[:6] for row in text.splitlines()[1:]] == ["only,1", "only,2"]


def test_rows_come_and_go_without_changing_the_others(sweeps, tmp_path):
    shutil.copytree(sweeps, out := tmp_path / "run")
    before = snapshot(out / "sites/007/parts")
    job = job_with(tmp_path, "site,parameters.offset,seed\nnew,40,9\n007,10,\n")
    summary = run(job, out)
    assert list(summary["sites"]) == ["new", "007"] and summary["converged"]
    assert snapshot(out / "sites/007/parts") == before
    assert_same_sites(out, sweeps)
    assert f"seed = {site_seed(9, 'new')}\n" in (out / "sites/new/job.toml").read_text()

    job_with(tmp_path, "site,parameters.offset\nnewer,1\n007,11\n")
    before = snapshot(out)
    with pytest.raises(InputError, match=r"(?s)site 007: .*offset: 10 there, 11 here"):
        run(job, out)
    with pytest.raises(InputError, match=r"holds the sites of a job with \[each\]"):
        run(write_job(tmp_path, ALONE, MODEL), out)
    assert snapshot(out) == before

    for name in ("model.py", "sites.csv"):
        (tmp_path / name).unlink()
    run(out / "sites/new/job.toml", out / "sites/new", "sweep.members=32")
    assert firnfleet.status(out)["state"] == "not merged"
    sites = run(out / "job.toml", out, "sweep.members=32")["sites"]
    assert [site["members"] for site in sites.values()] == [32, 32]


def test_shares_have_whole_sites(sweeps, tmp_path):
    job, out = job_with(tmp_path), tmp_path / "run"
    sites = run(job, out, part="2/2")["sites"]
    assert [site["done"] for site in sites.values()] == [0, 0, 16]
    assert run(out / "job.toml", out, part="1/2")["complete"]
    assert_same_sites(out, sweeps)


def test_mpi_ranks_share_the_sites(sweeps, tmp_path):
    pytest.importorskip("mpi4py")
    arguments = "run", job_with(tmp_path), "--out", tmp_path / "run", "--no-report"
    done = run_command(*arguments, "--backend", "mpi", launcher=mpiexec(2))
    assert done.returncode == 0, done.stderr
    assert_same_sites(tmp_path / "run", sweeps)


def test_a_signal_stops_all_sites_and_dask_resumes_them(sweeps, tmp_path):
    job, out, hold = job_with(tmp_path), tmp_path / "run", tmp_path / "hold"
    hold.touch()
    arguments = "run", job, "--out", out, "--backend", "serial"
    with start(*arguments, env=os.environ | {"HOLD": str(hold)}) as process:
        wait_for(
            lambda: (out / "job.toml").exists() and firnfleet.status(out)["sites"]["NA"]["complete"]
        )
        process.send_signal(signal.SIGTERM)
        hold.unlink()
        process.communicate()
    assert process.returncode == 75
    assert not json.loads((out / "summary.json").read_text())["complete"]
    run(job, out, backend="dask", workers=2)
    assert_same_sites(out, sweeps)


def test_a_full_disk_ends_the_whole_run(tmp_path):
    with pytest.raises(RunError, match="No space left") as caught:
        run(job_with(tmp_path, "site,parameters.offset\nfull,30\nlater,1\n"), tmp_path / "run")
    sites = firnfleet.status(tmp_path / "run")["sites"]
    assert (
        caught.type is not Stopped and "error" not in sites["full"] and not sites["later"]["done"]
    )


def test_the_exit_status_is_1_if_every_site_fails(tmp_path):
    job = job_with(tmp_path, "site,parameters.offset\nsea,-1\n")
    done = run_command("run", job, "--out", tmp_path / "run", "--backend", "serial", "--no-report")
    assert done.returncode == 1 and "Error: Every site failed." in done.stderr


def test_sites_that_pass_their_data_through_one_file_are_not_trusted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = EACH + 'study = "model.py:through_a_file"'
    job = job_with(tmp_path, "site,parameters.offset\na,1\nb,2\n", text)
    run(job, "run", part="1/2")
    sites = run(job, "run", part="2/2")["sites"]
    assert "exchange.txt" in sites["b"]["error"] and not sites["a"]["complete"]


def test_a_dict_with_a_function_and_a_built_in_study(tmp_path):
    (table := tmp_path / "sites.csv").write_text("site,parameters.x\n1e3,3\n")
    job = {"study": lambda x, y: {"sum": x + y}, "each": {"table": table}}
    summary = run(job, tmp_path / "own", "parameters.x=100", "parameters.y=4")
    assert summary["sites"]["1e3"]["quantities"]["sum"]["mean"] == 7

    table.write_text("site,parameters.temperature\ncold,-50\nwarm,-25\n")
    job = firnfleet.new("densification", tmp_path / "sample")
    run(job, tmp_path / "run", f"each.table={table}", "sweep.members=8")
    both, warm = (firnfleet.open_result(tmp_path / p)["summary"] for p in ("run", "run/sites/warm"))
    assert both["lock_in_depth"].attrs["units"] == "m"
    np.testing.assert_array_equal(both["lock_in_depth"].sel(site="warm"), warm["lock_in_depth"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,parameters.offset\na,1\n", "no column 'site'"),
        ("site,parameters.offset\na,1\n,2\n", "line 3: the site has no name"),
        ("site,parameters.offset\nDome,1\ndome,2\n", "'dome' repeats 'Dome'"),
        ("site,parameters.offset\n../a,1\n", "'../a' cannot name a site's folder"),
        ("site,sweep.member\na,\nb,\n", "sweep.member: unknown key. Did you mean 'members'"),
        ("site,parameters.offset\na,1\nb,2\nTotal,3\n", "row of totals"),
        ("site,offset\na,1\n", "offset: unknown key"),
        ("site,seed,seed\na,1,2\n", "two columns 'seed'"),
        ("site,seed\na,1.5\n", "seed of site a"),
        ("site,parameters.a\na,{ uniform = [0, 2] }\n", "has a value but no heading"),
        ("site;parameters.offset\na;0,5\nb;1.234\n", "line 3.* '1.234', which is in doubt"),
        ("site,sweep.members\na,4\nb,0\n", "site b: sweep.members"),
        ("site,data.core.file\na,lost.csv\n", "site a: data.core.file: there is no file"),
        ("site,resources.threads\na,\nb,2\n", r"site b: its \[resources\]"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_written(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        run(job_with(tmp_path, table), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_table_as_people_save_it(tmp_path):
    def read(name):
        return read_sites({"each": {"table": name}}, tmp_path, ()).overrides

    rows = [["Site", "parameters.x", "parameters.on"], ["007", 0.25, True], ["1e3", 3050, None]]
    with closing(xlsxwriter.Workbook(tmp_path / "a.xlsx")) as book:
        sheet = book.add_worksheet()
        for place, row in enumerate(rows):
            sheet.write_row(place, 0, row)
    text = "\ufeffsite;parameters.x;parameters.on;\r\n007;0,25;TRUE;\r\n1e3; 3050;;\r\n;;;\r\n"
    (tmp_path / "a.csv").write_bytes(text.encode())
    expected = {
        "007": ("parameters.x=0.25", "parameters.on=true", f"seed={site_seed(0, '007')}"),
        "1e3": ("parameters.x=3050", f"seed={site_seed(0, '1e3')}"),
    }
    assert read("a.xlsx") == read("a.csv") == expected


def test_sites_share_the_workers_and_leave_none_idle():
    errors = {}
    plans = {site: SweepPlan(range(3), {}, Share()) for site in "abc"}
    plan = SitesPlan(plans, errors.__setitem__)
    tasks = plan.next_tasks(4)
    assert Counter(task.site for task in tasks) == {"a": 2, "b": 1, "c": 1} and not plan.next_tasks(
        4
    )
    plan.accept(TaskResult(tasks[1], 0, error="broken"))
    assert [task.site for task in plan.next_tasks(4)] == ["c"] and errors == {"b": "broken"}
