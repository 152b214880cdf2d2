"""firnfleet replaces and removes only what it wrote, and keeps private what was private."""

import json
import os
import shutil
import stat
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import firnfleet
from firnfleet.ensemble.execution import workdirs
from firnfleet.ensemble.storage import ownership
from firnfleet.ensemble.storage.permissions import mode_of_copy
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.runs.starting import check_job, write_run
from tests.runner.helpers import run, snapshot, write_job

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata is currently", "ignore:Object at .* is not recognized"
)

MODEL = "def f(a, **data):\n    return {'y': 3 * a}\n"
JOB = """
study = "model.py:f"
parameters.a = { uniform = [0, 1] }
sweep = { design = "random", members = 3 }
data.pit.file = "pit.csv"
data.grids.file = "grids"
"""
MORE = "sweep.members=5"


def make_job(folder):
    job = write_job(folder, JOB, MODEL)
    (folder / "pit.csv").write_text("depth,density\n1,350\n")
    (folder / "grids/fine").mkdir(parents=True)
    (folder / "grids/fine/bed.csv").write_text("x\n7\n")
    return job


def start(job, *overrides):
    return write_run(check_job(job, job.parent / "run", overrides).run).path


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def kept(folder):
    return sorted(path.name for path in folder.rglob("*.kept-*"))


def add(store, group=None, **arrays):
    attributes = {} if group else zarr.open_group(store).attrs.asdict()  # or xarray drops them
    xr.Dataset(arrays, attrs=attributes).to_zarr(store, group=group, mode="a")


def drop_record(store):
    """Make a result like those of earlier releases."""
    about = json.loads((store / "zarr.json").read_text())
    del about["attributes"]["contents"]
    (store / "zarr.json").write_text(json.dumps(about))


@pytest.fixture(autouse=True)
def usual_umask():
    former = os.umask(0o022)
    yield
    os.umask(former)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(make_job(folder), folder / "run", report=True)
    return folder


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished / "run", tmp_path / "run")


@pytest.fixture
def store(out):
    return out / "result.zarr"


def test_only_a_result_is_merged_over(out, store, tmp_path):
    theirs = tmp_path / "theirs.zarr"
    xr.Dataset({"t": ("x", [1.0])}, attrs={"format_version": 2, "study": "mine"}).to_zarr(theirs)
    before = snapshot(theirs)
    with pytest.raises(firnfleet.InputError, match="is not a result"):
        firnfleet.merge(out, theirs)
    assert snapshot(theirs) == before
    for _ in range(2):
        firnfleet.merge(out, tmp_path / "ours.zarr")
    shutil.rmtree(store)
    theirs.rename(store)
    firnfleet.merge(out, report=False)
    assert kept(tmp_path) == ["result.kept-1.zarr"] and (out / "result.kept-1.zarr/t").exists()


@pytest.mark.parametrize("is_listed", [True, False])
def test_additions_survive_a_merge_and_an_extension(out, store, is_listed, tmp_path):
    if not is_listed:
        drop_record(store)
    add(store, "mine/deep", w=("member", [1.0, 2.0, 3.0]))
    add(store, level=("site", [4.0]))
    for name in ("notes.txt", "members/y/notes.txt"):
        (store / name).write_text("mine")
    for name in ("", "members", "members/y"):
        zarr.open(store / name, mode="r+").attrs["checked"] = "by me"
    firnfleet.merge(out, report=False)
    run(out / "job.toml", out, MORE)
    for tree in (firnfleet.open_result(out), xr.open_datatree(store, consolidated=True)):
        assert tree["mine/deep/w"].values.tolist() == [1, 2, 3] and tree["level"].values == 4
        assert tree["members/y"].size == 5
        assert {tree[at].attrs["checked"] for at in ("/", "members", "members/y")} == {"by me"}
    assert [file.read_text() for file in store.rglob("notes.txt")] == ["mine"] * 2
    assert not kept(out)
    for name in ("all.csv", "all.xlsx"):
        firnfleet.export(out, tmp_path / name)
    shutil.rmtree(store / "members/y/c")
    with pytest.raises(firnfleet.InputError, match="lost some"):
        firnfleet.open_result(out)
    firnfleet.merge(out, report=False)
    assert firnfleet.open_result(out)["members/y"].size == 5 and not kept(out)


@pytest.mark.parametrize("rewritten", [["z"], ["z", "a", "y", "status", "error"]])
def test_an_array_among_the_members_stays_while_they_do(out, store, rewritten, capsys):
    members = firnfleet.open_result(out)["members"].to_dataset().load()
    members.assign(z=members.y + 1)[rewritten].to_zarr(store, group="members", mode="a")
    firnfleet.merge(out, report=False)
    assert firnfleet.open_result(out)["members/z"].values.tolist() == list(members.y.values + 1)
    assert not kept(out) and "members/z" in capsys.readouterr().err
    run(out / "job.toml", out, MORE)
    assert "z" not in firnfleet.open_result(out)["members"]
    assert firnfleet.open_result(out / "result.kept-1.zarr")["members/z"].size == 3
    assert "result.kept-1.zarr" in capsys.readouterr().err


@pytest.mark.parametrize("change", ["value", "units", "misaligned"])
def test_a_result_that_cannot_be_carried_is_set_aside(out, store, change):
    y = zarr.open_array(store / "members/y", mode="r+")
    if change == "value":
        y[1] = np.pi
    elif change == "units":
        y.attrs["units"] = "m"
    else:
        add(store, w=("member", np.ones(3)))
    before = list(snapshot(store).values())
    run(out / "job.toml", out, MORE)
    assert sorted(snapshot(out / "result.kept-1.zarr").values()) == sorted(before)
    assert firnfleet.open_result(out)["members/y"].size == 5


def test_groups_of_an_unlisted_result_of_another_run_are_not_carried(out, store, tmp_path):
    drop_record(store)
    add(store, "evidence", w=("half", [1.0]))
    run(make_job(tmp_path / "other"), tmp_path / "other/run", "seed=4")
    firnfleet.merge(tmp_path / "other/run", store)
    assert kept(out) == ["result.kept-1.zarr"] and not (store / "evidence").exists()


def test_a_link_stays_and_its_target_keeps_its_mode(out, store, tmp_path):
    (tmp_path / "far").mkdir()
    store.symlink_to(target := store.rename(tmp_path / "far/big.zarr"))
    target.chmod(0o750)
    (out / "summary.json").chmod(0o600)
    run(out / "job.toml", out, MORE)
    assert store.is_symlink() and firnfleet.open_result(target)["members/y"].size == 5
    assert (mode(target), mode(out / "summary.json")) == (0o750, 0o600)
    assert firnfleet.report(out) == out / "report.html"
    (link := tmp_path / "latest.csv").symlink_to("far/table.csv")
    firnfleet.export(out, link)
    assert link.is_symlink() and (tmp_path / "far/table.csv").stat().st_size
    assert not list(tmp_path.rglob("*.partial")) and not kept(tmp_path)


def test_an_export_replaces_only_an_untouched_export(out, tmp_path, capsys):
    (file := tmp_path / "table.csv").write_text("mine")
    for table in ("members", "summary", "members"):
        firnfleet.export(out, file, table=table)
    assert kept(tmp_path) == ["table.kept-1.csv"] and "table.kept-1.csv" in capsys.readouterr().err
    file.write_text(edited := file.read_text().replace("ok", "no"))
    firnfleet.export(out, file)
    assert [(tmp_path / name).read_text() for name in kept(tmp_path)] == ["mine", edited]


def test_inputs_and_stores_are_refused_as_targets(finished, out, store, tmp_path):
    far = shutil.copytree(store, tmp_path / "far.zarr")
    twin = Path(shutil.copy(finished / "pit.csv", tmp_path))
    inside = [finished / "grids", out / "parts", out / "inputs", store / "members"]
    for file in (finished / "pit.csv", twin, *(folder / "new.csv" for folder in inside)):
        with pytest.raises(firnfleet.InputError, match=file.name):
            firnfleet.export(out, file)
    for folder in inside:
        with pytest.raises(firnfleet.InputError, match=r"new\.html"):
            firnfleet.report(out, folder / "new.html")
        with pytest.raises(firnfleet.InputError, match=r"new\.zarr"):
            firnfleet.merge(out, folder / "new.zarr")
    with pytest.raises(firnfleet.InputError, match=r"data\.grids\.file"):
        firnfleet.export(far, finished / "grids/fine/bed.csv")


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize(
    "edited", [None, "report.html", "figures/distributions.png", "figures/distributions.pdf"]
)
def test_a_report_replaces_only_what_is_untouched(out, edited, is_listed):
    if not is_listed:
        for file in [*out.rglob(ownership.LIST)]:
            file.unlink()
    for file in (out / "report.html", *out.glob("figures/*")):
        os.utime(file, (time.time() - 60,) * 2)
    if edited:
        (out / edited).write_bytes(mine := b" " + (out / edited).read_bytes())
    run(out / "job.toml", out, MORE, report=True)
    aside = [file.read_bytes() for file in out.rglob("*.kept-*")]
    assert mine in aside if edited else not aside
    assert len(aside) <= 1 or not is_listed  # there, a PDF is known by its PNG


def test_a_stale_report_is_removed_only_if_it_is_ours(out):
    firnfleet.merge(out, report=False)
    assert not (out / "report.html").exists()
    (out / "report.html").write_text("mine")
    firnfleet.merge(out, report=False)
    assert (out / "report.html").read_text() == "mine"


def test_the_runs_job_file_and_copies_keep_a_users_edits(tmp_path):
    out = start(job := make_job(tmp_path))
    (out / ownership.LIST).unlink()
    start(job, "sweep.members=4")
    own = out / "job.toml"
    own.write_text(mine := own.read_text().replace("members = 4", "members = 5  # for the paper"))
    write_run(check_job(own, out).run)
    assert own.read_text() == mine and not kept(out)
    (copy,) = out.glob("inputs/*/pit.csv")
    copy.write_text("corrected")
    (next(out.glob("inputs/*/grids")) / "notes.txt").write_text("mine")
    start(job, "sweep.members=6")
    assert kept(out) == ["grids.kept-1", "job.kept-1.toml", "pit.kept-1.csv"]
    assert copy.read_text() == (tmp_path / "pit.csv").read_text()


def test_only_untouched_folders_of_failures_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(workdirs, "MOST_KEPT", 2)
    monkeypatch.setenv("PWD", str(Path.cwd()))
    monkeypatch.setattr(workdirs.faulthandler, "enable", lambda stream: None)
    folders = workdirs.Workdirs(tmp_path, "worker")

    def fail(member):
        with folders.inside(f"member-{member}"):
            Path("in.txt").write_text("1")
        return folders.keep(f"member-{member}", "failed")

    fail(8), fail(9)
    (tmp_path / "member-8/in.txt").write_text("2")
    for name in ("trial-1", "member-700", ".running.mine"):
        shutil.copytree(tmp_path / "member-9", tmp_path / name)
    mine = {path: held for path, held in snapshot(tmp_path).items() if "member-9" not in path.parts}
    fail(1), fail(2), fail(2), fail(3)
    assert "member-8.again in" in fail(8)
    folders.discard("member-8"), folders.discard("member-1")
    workdirs.clear_running(tmp_path)
    assert mine.items() <= snapshot(tmp_path).items()
    assert {path.name for path in tmp_path.glob("member-?*")} == {
        f"member-{n}" for n in (2, 8, 700)
    }


@pytest.mark.parametrize(
    ("private", "closed", "of_run"),
    [
        ("pit.csv", 0o644, 0o755),
        ("pit.csv", 0o640, 0o750),
        ("model.py", 0o600, 0o700),
        ("job.toml", 0o600, 0o700),
        ("grids/fine", 0o700, 0o700),
        ("grids/fine/bed.csv", 0o400, 0o700),
    ],
)
def test_a_copy_and_its_run_are_as_private_as_the_origin(tmp_path, private, closed, of_run):
    job = make_job(tmp_path)
    (tmp_path / private).chmod(closed)
    out = start(job)
    assert mode(out) == of_run
    if private != "job.toml":
        assert mode(next(out.glob(f"inputs/*/{private}"))) == closed | 0o200


def test_a_module_that_a_worker_imports_is_as_private_as_its_origin(tmp_path):
    job = make_job(tmp_path)
    late = "def f(a, **data):\n    return {'y': __import__('la' + 'te').RATE}\n"
    (tmp_path / "late.py").write_text("RATE = 2")
    (tmp_path / "late.py").chmod(0o600)
    (tmp_path / "model.py").write_text(late)
    assert run(job, out := tmp_path / "run")["failed"] == 0
    assert (mode(out), mode(next(out.glob("inputs/*/late.py")))) == (0o700, 0o600)


def test_a_closed_folder_above_and_another_group_count(tmp_path):
    (tmp_path / "home").mkdir(0o750)
    (file := tmp_path / "home/a.txt").touch()
    assert (mode_of_copy(file, file.parent), mode_of_copy(file, tmp_path)) == (0o644, 0o640)
    if os.getuid() == 0:
        os.chown(file.parent, -1, 4321)
        assert mode_of_copy(file, tmp_path) == 0o600


def test_a_data_folder_may_hold_links_but_not_the_run(tmp_path):
    job = make_job(tmp_path / "job")
    (tmp_path / "far").mkdir()
    (tmp_path / "far/ice.txt").write_text("3")
    (link := job.parent / "grids/link").symlink_to(tmp_path / "far")
    (copy,) = start(job).glob("inputs/*/grids")
    assert (copy / "link/ice.txt").read_text() == "3" and checksum(copy) == checksum(link.parent)
    for out in (job.parent / "grids/run", tmp_path / "far/run"):
        with pytest.raises(firnfleet.InputError, match=r"data\.grids\.file: .* holds the run"):
            run(job, out)
        assert not out.exists()
    (tmp_path / "far/back").symlink_to(link.parent)
    with pytest.raises(firnfleet.InputError, match="link/back leads back"):
        check_job(job, tmp_path / "other")
