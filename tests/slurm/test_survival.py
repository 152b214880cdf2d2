"""Killed tasks, cancellations, limits and a silent controller, on a real cluster."""

import os
import pty
import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

import firnfleet
from firnfleet.jobs.cluster.record import BY_HAND
from firnfleet.jobs.cluster.site import read_site
from firnfleet.jobs.cluster.submit.queueing import claim_orphans
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.commands.doctor import describe_checks
from firnfleet.jobs.runs.directory import RunDirectory
from tests.runner.helpers import run_command
from tests.slurm.helpers import FORGETFUL, slurm, wait_until, write_site


def kill_command(task):
    """Kill what a task's supervisor has started, as the kernel does for lack of memory."""
    for process in psutil.process_iter(["cmdline"]):
        with suppress(psutil.Error):
            if "supervise" in (process.info["cmdline"] or ()):
                ids = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map
                variables = {"SLURM_ARRAY_JOB_ID": "", "SLURM_ARRAY_TASK_ID": ""}
                variables |= process.environ()
                if (ids(variables), variables.get("SLURM_CONF")) == (
                    task,
                    os.environ["SLURM_CONF"],
                ):
                    process.children()[0].kill()


def test_killed_and_stopped_tasks_are_tried_again(case, assert_as_serial):
    sweep = case("sweep").with_faults(squeue=FORGETFUL)
    sweep.submit(workers=3, slow=True, site={"options": ["--no-requeue"]})
    # Its task is marked as failed once all is done, as after an out-of-memory kill of a child.
    marked = shlex.join(["sh", "-c", '"$@"; [ -z "$SLURM_ARRAY_TASK_ID" ]', "sh", sys.executable])
    done = case("sweep").submit(workers=1, site={"python": marked})
    wait_until(lambda: sweep.logs().count("Running") == 3)
    array = sweep.first_job
    kill_command(f"{array}_1")
    slurm("scancel", "--batch", "--signal=KILL", f"{array}_2")
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_3")
    wait_until(lambda: "could not be requeued" in sweep.logs())
    sweep.hurry()

    assert_as_serial(sweep, done)
    assert "Starting again, because it was killed" in sweep.logs(f"array-{array}_1")
    tasks = [(job["id"][-1], job["state"]) for job in sweep.status()["jobs"] if "_" in job["id"]]
    assert tasks[:3] == [("1", "COMPLETED"), ("2", "FAILED"), ("3", "STOPPED")]
    assert tasks[3:] == [("2", "COMPLETED"), ("3", "COMPLETED")]
    assert [job["state"] for job in done.status()["jobs"]] == ["FAILED", "COMPLETED"]


def test_a_merge_that_is_killed_as_it_submits_finds_its_jobs_again(case, assert_as_serial):
    # It dies before it has recorded them: first an array that has started, then a merge that waits.
    chains = case("until").submit(slow=True)
    chains.with_faults(
        sbatch="""
        die() { kill -9 $PPID; exit 1; }
        if [[ $* == *array.sbatch* ]] && once array; then
            touch "$FAULTS/../slow"
            (lose_reply "$@")
            until grep -qs "by hand" "$FAULTS"/../run/slurm/jobs/*.json; do sleep 0.2; done
            die
        elif once merge; then
            (lose_reply "$@")
            die
        fi
        """
    ).hurry()
    wait_until(lambda: re.search("further round|submitted again", chains.logs("merge-*")))
    assert chains.struck() == {"sbatch-array", "sbatch-merge"}, chains.logs("merge-*")
    assert chains.submitted() == ["array", "merge"] * 2
    chains.hurry()
    assert_as_serial(chains)
    jobs = chains.status()["jobs"]
    assert [job["kind"] for job in jobs[:6]] == ["array", "array", "merge"] * 2
    assert not list(chains.run.glob("slurm/jobs/*.next"))


def test_only_its_own_orphan_is_claimed_though_slurm_has_forgotten_it(case):
    sweep = case("sweep").submit(workers=2, site={"options": ["--hold"]})
    request = Request.of(RunDirectory.open(sweep.run), read_site(None), 2, None)
    record = request.record
    work = record.entry(sweep.first_job)
    by_hand = replace(work, submission=BY_HAND, tasks=[])
    record.add(replace(by_hand, id="9001", order=2))
    expected = replace(work, id="", order=3, after=work.id, tasks=[2])
    record.note_pending(expected, [])
    record.add(replace(by_hand, id="9002", order=3, name="another name"))
    record.add(replace(work, id="9003", order=4, submission="9003"))
    record.add(replace(by_hand, id="9004", order=5))
    claim_orphans(request, work)
    claimed = [each for each in record.entries() if (each.kind, each.after) == ("array", work.id)]
    assert claimed == [replace(expected, id="9004")] and not record.pending(work.id)


def test_status_says_why_there_is_no_result(case, monkeypatch):
    running = case("sweep").with_faults(squeue=FORGETFUL).submit(workers=1, slow=True)
    waiting = case("until").submit(
        site={"options": ["--begin=now+1hour"], "merge_options": ["--begin=now"]}
    )
    unmerged = case("sweep").submit(
        workers=1, site={"setup": ["[[ $FIRNFLEET_SHARES ]] || kill -9 $$"]}
    )
    stuck = case("sweep")
    (stuck.folder / "endless").touch()
    stuck.submit(workers=1)
    slurm("scancel", waiting.first_job)
    wait_until(lambda: len(running.calls()) > 1)
    assert running.status()["state"] == "running"
    slurm("scancel", running.first_job)
    for _ in range(2):
        wait_until((stuck.folder / "stuck").exists)
        (stuck.folder / "stuck").unlink()
        slurm("scancel", "--batch", "--signal=USR1", f"{stuck.first_job}_1")

    for each in (running, waiting, unmerged, stuck):
        each.status(watch=True)
        assert each.submitted() == ["array", "merge"] and " left" not in each.screen().replace(
            "left no log", ""
        )
    assert "no progress after a requeue" in stuck.screen() and "not running" in stuck.screen()
    assert f"array-{stuck.first_job}_1.log" in stuck.screen()
    found = running.status()
    assert found["merged"] and found["done"] and found["seconds_left"] is None
    monkeypatch.setenv("FAULTS", str(running.folder / "faults"))  # all of them are forgotten
    states = [firnfleet.status(each.run)["state"] for each in (running, waiting, unmerged)]
    assert states == ["cancelled", "cancelled", "not merged"]
    with monkeypatch.context() as without_slurm:
        without_slurm.setenv("PATH", str(running.folder))
        assert firnfleet.status(waiting.run)["state"] == "cancelled"
    firnfleet.merge(unmerged.run, report=False)
    assert unmerged.status()["state"] == "finished"


def test_cancelled_dask_workers_are_not_replaced(case):
    dask = case("sweep").submit(
        mode="dask", workers=1, time="2m", slow=True, site={"interface": "lo"}
    )
    wait_until(dask.calls)
    slurm("scancel", f"--name={dask.name}-worker")
    found = dask.status(watch=True)
    assert found["state"] == "cancelled"
    assert sorted(job["kind"] for job in found["jobs"]) == ["dask", "dask-worker", "merge"]


def test_held_jobs_are_shown_and_cancelled_on_any_cluster(case, monkeypatch, tmp_path):
    # --clusters needs a database, which this cluster lacks: insist on the option, and remove it.
    elsewhere = """
    [[ " $* " == *" --clusters=far "* ]] || { echo "asked the wrong cluster" >&2; exit 1; }
    for word; do shift; [[ $word == --clusters=* ]] || set -- "$@" "$word"; done
    [[ $0 != *squeue ]] || echo "CLUSTER: far"
    """
    held = case("sweep").with_faults(**dict.fromkeys(["sbatch", "squeue", "scancel"], elsewhere))
    held.submit(workers=5, site={"options": ["--hold", "--clusters=far"]})
    found = held.status()
    assert (found["state"], len(found["jobs"])) == ("queued", 6)
    assert re.search(r"array \d+_1, .* and 2 more: pending \(JobHeldUser: held", held.screen())

    held.with_faults(squeue="sleep 1000")
    began = time.monotonic()
    assert held.status()["state"] == "unknown" and time.monotonic() - began < 100
    with monkeypatch.context() as without_slurm:
        without_slurm.setenv("PATH", str(tmp_path))
        assert "Cannot run squeue" in held.screen() and "0 of 120" in held.screen()

    held.with_faults(squeue=elsewhere, scancel=f"once 1 && time_out\n{elsewhere}")
    with held.troubled():
        done = run_command("cancel", held.run)
        assert done.returncode == 0 and f"Cancelled job {held.first_job}, " in done.stdout
        assert firnfleet.cancel(held.run) == []
    assert held.status()["state"] == "cancelled" and not held.queued()


def test_limits_are_checked_first_and_warnings_passed_on(case, capsys, request):
    name = f"short{os.getpid()}"
    slurm("scontrol", "create", f"PartitionName={name}", "Nodes=node1,node2", "MaxTime=10")
    request.addfinalizer(lambda: subprocess.run(["scontrol", "delete", f"PartitionName={name}"]))
    sweep, site = case("sweep"), {"partition": name, "options": ["--hold", "--nodes=2"]}
    for keys, options, advice in [
        ({}, {"time": "11m"}, "0:10:00, not 0:11:00. Lower --time"),
        ({"merge_time": "1h"}, {}, "Lower merge_time"),
        ({"workers_per_job": 17}, {}, "Lower workers_per_job"),
        ({}, {"mode": "mpi", "workers": 33}, "at most 32 CPUs"),
    ]:
        with pytest.raises(firnfleet.InputError, match=advice):
            sweep.submit(site=site | keys, **options)
    assert not sweep.run.exists()
    sweep.submit(site=site)
    assert set(slurm("squeue", "-ho%l", f"--name={sweep.name}").split()) == {"10:00"}
    assert "1 processes on 2 nodes" in capsys.readouterr().err
    firnfleet.cancel(sweep.run)

    slurm("scontrol", "update", f"PartitionName={name}", "MinNodes=2")
    sweep.submit(site=site, mode="mpi")
    assert "merges by itself" in capsys.readouterr().err and len(firnfleet.cancel(sweep.run)) == 1


@pytest.mark.parametrize("mpi", ["none", "pmi2"])
def test_an_interactive_shell_is_no_rank_but_a_launcher_in_it_makes_some(case, tmp_path, mpi):
    ask = "from firnfleet.ensemble.execution.backends.mpi import *; print(started_by_launcher())"
    python = shlex.join([sys.executable, "-c", ask])
    inner = f"srun --overlap --mpi=none -n 2 sh -c {shlex.quote(f'{python}; true')}"
    terminal, line = pty.openpty()
    command = ["srun", f"--mpi={mpi}", "--nodes=1", "--ntasks=4", "--pty", "bash", "--norc"]
    shell = subprocess.Popen(command, stdin=line, stdout=line, stderr=line, start_new_session=True)
    os.write(terminal, f"{python} >plain; {inner} >inner; exit\n".encode())
    try:
        shell.wait(300)
    finally:
        shell.kill()
        os.close(terminal)
        os.close(line)
    assert (tmp_path / "plain").read_text().split() == ["False"]
    assert (tmp_path / "inner").read_text().split() == ["True", "True"]


def test_doctor_says_what_to_change(case, tmp_path):
    site = write_site(tmp_path / "site.toml", python="/no/python")
    done = run_command("doctor", "--site", site, "--mode=array")
    assert done.returncode == 1 and re.search(r"(?s)FAILED environment.*`setup`", done.stdout)

    place = tmp_path / "runs"
    place.mkdir()
    site = write_site(site, interface="lo", mpi_launcher="false", options=["--no-requeue"])
    found = firnfleet.doctor(site=site, folder=place)
    checks = {check["name"]: check for check in found["checks"]}
    assert [name for name in checks if not checks[name]["ok"]] == ["mode mpi"], checks
    assert "`mpi_launcher`" in describe_checks(found) and checks["requeue"]["advice"]
    assert {"environment", "shared folder", "mode array", "mode dask"} < set(checks)
