"""What a killed writer leaves is cleared away, and what a living one writes is not."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import firnfleet
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage import faults, scratch
from firnfleet.ensemble.storage.durable import replacing_directory, write_file
from firnfleet.ensemble.storage.scratch import remove_abandoned, scratch_name
from tests.runner.helpers import run


def abandon(folder):
    """Leave a file as a killed writer does: under its scratch name, with the lock released."""
    folder.mkdir(parents=True, exist_ok=True)
    with scratch_name(folder / "file") as partial:
        pass
    partial.touch()
    return partial


@contextmanager
def locked(folder):
    """Hold a folder's lock alone, and give a function that releases it."""
    descriptor = os.open(folder, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    yield lambda: fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def fail_to_open(monkeypatch, folder, times):
    """Have a folder give EIO so many times, and return the list of those still to come."""
    left, really_open = [OSError(errno.EIO, os.strerror(errno.EIO))] * times, os.open

    def failing(path, *arguments, **options):
        if path == folder and left:
            raise left.pop()
        return really_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", failing)
    monkeypatch.setattr(faults, "_PAUSES", [0, 0, 0])
    return left


def test_killed_writer_leaves_the_old_directory_and_is_cleared_away(tmp_path):
    with replacing_directory(tmp_path / "result") as partial:
        (partial / "old").touch()
    dying = (
        "import os, pathlib, firnfleet.ensemble.storage.durable as d\n"
        "with d.replacing_directory(pathlib.Path('result').absolute()): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", dying], cwd=tmp_path, check=True)
    assert len(list(tmp_path.iterdir())) == 2
    remove_abandoned(tmp_path)
    assert set(tmp_path.rglob("*")) == {tmp_path / "result", tmp_path / "result/old"}


def test_a_write_in_progress_is_safe_from_another_container(tmp_path):
    container = ["unshare", "--user", "--map-root-user", "--pid", "--fork"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"]).returncode:
        pytest.skip("no PID namespaces here")
    tidy = (
        "import pathlib, firnfleet.ensemble.storage.scratch as s\n"
        "s.remove_abandoned(pathlib.Path())"
    )
    with replacing_directory(tmp_path / "result") as living:
        subprocess.run([*container, sys.executable, "-c", tidy], cwd=tmp_path, check=True)
        assert living.exists()


def test_litter_of_another_machine_goes_by_age_and_a_users_file_stays(tmp_path, monkeypatch):
    names = ".0123456789ab@elsewhere", ".ba9876543210@elsewhere@77", ".mail@home"
    *litter, users = (tmp_path / f"{name}.partial" for name in names)
    for file in (*litter, users):
        file.touch()
    now = time.time()
    for hours, left in ((23, {*litter, users}), (25, {users})):
        monkeypatch.setattr(time, "time", lambda hours=hours: now + hours * 3600)
        remove_abandoned(tmp_path)
        assert set(tmp_path.iterdir()) == left


def test_a_copy_in_progress_is_not_as_old_as_its_origin(tmp_path):
    (origin := tmp_path / "origin").mkdir()
    os.utime(origin, (0, 0))
    with replacing_directory(tmp_path / "copy") as living:
        shutil.copytree(origin, living, dirs_exist_ok=True)
        remove_abandoned(tmp_path)
        assert living.exists()


def test_a_write_that_began_during_a_passing_fault_is_cleared_away(tmp_path, monkeypatch):
    to_come = fail_to_open(monkeypatch, tmp_path, times=2)
    partial = abandon(tmp_path)
    assert not to_come
    remove_abandoned(tmp_path)
    assert not partial.exists()


def test_a_lasting_fault_is_waited_for_once_and_named(tmp_path, monkeypatch):
    to_come = fail_to_open(monkeypatch, tmp_path, times=5)
    with pytest.raises(RunError, match=r"Cannot write .*file: Input/output error"):
        write_file(tmp_path / "file", b"")
    assert len(to_come) == 1 and not list(tmp_path.iterdir())


def test_a_write_that_began_during_a_tidying_is_cleared_away(tmp_path, monkeypatch):
    with locked(tmp_path) as release:
        monkeypatch.setattr(time, "sleep", lambda seconds: release())
        partial = abandon(tmp_path)
    remove_abandoned(tmp_path)
    assert not partial.exists()


def test_a_lock_that_another_program_keeps_is_waited_for_once(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_LONGEST_WAIT", 0.01)
    with locked(tmp_path) as release:
        write_file(tmp_path / "first", b"")
        monkeypatch.setattr(scratch, "_LONGEST_WAIT", 60)
        monkeypatch.setattr(time, "sleep", lambda seconds: release())
        with replacing_directory(tmp_path / "second") as living:
            release()
            remove_abandoned(tmp_path)
            assert living.exists() and "@unlocked" in living.name


def test_without_locks_a_write_goes_ahead_and_is_safe(tmp_path, monkeypatch):
    def refuse(descriptor, kind):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("there is nothing to wait for"))
    with replacing_directory(tmp_path / "result") as living:
        remove_abandoned(tmp_path)
        assert living.exists()


def test_a_run_clears_each_of_its_folders(copy_of):
    out = copy_of("sweep")
    for folder in (".", "parts", "figures", "inputs/imported", "slurm", "slurm/jobs"):
        abandon(out / folder)
    run(out / "job.toml", out)
    assert not list(out.rglob("*.partial"))


@pytest.mark.parametrize(
    ("command", "name", "folders"),
    [
        ("merge", "a.zarr", ["."]),
        ("export", "a.csv", ["."]),
        ("report", "a.html", [".", "a-figures"]),
    ],
)
def test_a_command_clears_where_it_writes(references, tmp_path, command, name, folders):
    for folder in folders:
        abandon(tmp_path / folder)
    getattr(firnfleet, command)(references / "sweep/run", tmp_path / name)
    assert not list(tmp_path.rglob("*.partial"))
