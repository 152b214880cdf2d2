"""A file system that fails, for a moment or for good. strace makes the real system calls fail."""

import json
import re
import shutil
import subprocess
import sys

import pytest

import firnfleet
from tests.runner.helpers import assert_same_results, parts, run, run_command, snapshot

# The command line, with pauses too short to wait for.
HASTY = """
import firnfleet.ensemble.storage.faults as faults, firnfleet.jobs.cli as cli
faults._PAUSES = [0.001] * len(faults._PAUSES)
cli.main()
"""


@pytest.fixture
def traced(tmp_path):
    """Run the command line with a fault of strace's on some paths; return it and the trace."""
    if not shutil.which("strace") or subprocess.run(["strace", "-qqe", "none", "true"]).returncode:
        pytest.skip("strace does not work here")

    def command(calls, fault, paths, *arguments):
        trace = tmp_path / "trace"
        strace = ["strace", "-f", "--seccomp-bpf", "-o", trace, f"--trace={calls}"]
        strace += [f"--inject={calls}:{fault}"] if fault else []
        strace += [f"--trace-path={path}" for path in paths]
        words = [*strace, sys.executable, "-c", HASTY, *arguments]
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=300)
        assert "Traceback" not in done.stderr, done.stderr
        assert not fault or "INJECTED" in trace.read_text()
        return done, trace.read_text()

    return command


def resume(out):
    return "run", out / "job.toml", "--out", out, "--backend=serial", "--no-report"


@pytest.mark.parametrize(
    ("calls", "error", "merging"), [("openat", "EIO", False), ("read", "ESTALE", True)]
)
def test_an_unreadable_part_stops_the_command_and_costs_nothing(
    traced, copy_of, calls, error, merging
):
    out = copy_of("sweep")
    before = snapshot(out)
    command = ("merge", out) if merging else resume(out)
    done, _ = traced(calls, f"error={error}", parts(out)[1:], *command)
    assert done.returncode == 1 and f"Cannot read {parts(out)[1]}" in done.stderr
    assert snapshot(out) == before


@pytest.mark.parametrize(
    ("calls", "fault"),
    [("openat", "ENOENT:when=2..3"), ("read", "EIO:when=3..5"), ("lseek", "ESTALE:when=2..4")],
)
def test_a_passing_fault_is_waited_out(traced, copy_of, calls, fault):
    out = copy_of("sweep")
    done, _ = traced(calls, f"error={fault}", parts(out), "status", out, "--json")
    found = json.loads(done.stdout)
    assert found["complete"] and found["damaged"] == []


def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(traced, copy_of):
    out = copy_of("sweep")
    done, _ = traced("getdents64", "error=EIO", [out / "parts"], "status", out)
    assert done.returncode == 1 and f"Cannot read {out / 'parts'}" in done.stderr


def test_a_damaged_part_on_a_read_only_disk_gets_a_message(traced, copy_of):
    out = copy_of("sweep")
    parts(out)[0].write_bytes(b"")
    done, _ = traced("?rename,?renameat,renameat2", "error=EROFS", parts(out)[:1], *resume(out))
    assert done.returncode == 1 and "is damaged" in done.stderr
    assert f"Cannot write {parts(out)[0]}: Read-only" in done.stderr


def test_a_share_opens_only_its_own_parts(traced, copy_of):
    out = copy_of("sweep")
    done, trace = traced("openat", None, parts(out), *resume(out), "--part=4/4")
    assert done.returncode == 0
    ends = {int(end) for end in re.findall(r"members-\d+-(\d+)\.zip", trace)}
    assert ends and min(ends) > 45


def test_a_whole_result_outlasts_lost_parts_but_not_an_extension(references, copy_of, tmp_path):
    out, elsewhere = copy_of("sweep"), tmp_path / "elsewhere.zarr"
    firnfleet.merge(out, elsewhere)
    run(out / "job.toml", out, "sweep.members=80", part="8/8")
    summary = firnfleet.merge(out, report=False)
    assert (summary["members"], summary["complete"]) == (70, False)

    parts(out)[0].unlink()  # the count is still above that of the whole result
    done = run_command("merge", out, "--out", elsewhere)
    assert done.returncode == 1 and "left as it is" in done.stderr
    assert_same_results(elsewhere, references / "sweep/run")


def test_trimming_a_whole_result_loses_nothing(references, copy_of):
    out = copy_of("chains")
    draws = firnfleet.merge(out, burn=50, thin=3, drop_chains=[0], report=False)["draws"]
    assert draws == len(range(50, firnfleet.status(out)["draws"], 3))
    parts(out)[0].unlink()  # of the chain that was dropped
    assert firnfleet.merge(out, drop_chains=[0], report=False)["complete"]
