"""Time limits, cancellations and failures, on a real cluster."""

import json
import re
import signal

import pytest

import firnfleet
from tests.runner.helpers import start
from tests.slurm.helpers import slurm, wait_until, write_site

NO_WARNING = {"options": ["--signal=B:CONT@1"]}


def test_the_clock_alone_requeues_a_task_and_replaces_workers(case, assert_as_serial):
    array = case("sweep").submit(workers=1, time="1m", slow=True, site=NO_WARNING)
    site = {**NO_WARNING, "workers_per_job": 2}
    dask = case("sweep").submit(mode="dask", workers=2, time="1m", slow=True, site=site)
    wait_until(lambda: "Requeueing" in array.logs())
    assert 0 < firnfleet.status(array.run)["done"] < 120
    array.hurry()
    wait_until(lambda: "Replacing 1 job" in dask.logs())
    assert 0 < firnfleet.status(dask.run)["done"] < 120
    dask.hurry()

    assert_as_serial(array, dask)
    assert "Checkpointing, because of the time limit" in array.logs()
    assert "Leaving, because of the time limit" in dask.logs()
    assert "Requeueing" not in dask.logs()
    for each in (array, dask):
        # A few members are repeated: to check for state, or since they ended as the signal came.
        assert len(each.calls()) <= 130


def submit_and_wait(case, *arguments):
    """Start `submit --wait` on a slow case, and learn the name and the id of its first job."""
    (case.folder / "slow").touch()
    process = start("submit", case.job, "--out", case.run, "--workers=1", "--wait", *arguments)
    case.name = re.search(r"jobs named (\S+)\.", process.stdout.readline())[1]
    listing = slurm("squeue", "--noheader", "--format=%F", "--states=all", f"--name={case.name}")
    case.first_job = min(listing.split(), key=int)
    return process


def ending(process):
    output = process.communicate(timeout=300)[0]
    return process.returncode, output


def test_wait_tells_how_an_unfinished_run_ended(case, tmp_path):
    capped, cancelled, broken = case("sweep"), case("sweep"), case("fixed")
    (broken.folder / "broken").touch()
    site = write_site(tmp_path / "site.toml", max_requeues=1, max_retries=2)
    waits = [
        submit_and_wait(capped, "--site", site),
        submit_and_wait(cancelled),
        submit_and_wait(broken, "--site", site),
    ]
    wait_until(lambda: capped.calls())
    slurm("scancel", "--batch", "--signal=USR1", f"{capped.first_job}_1")
    wait_until(lambda: len(cancelled.calls()) > 1)
    slurm("scancel", f"--name={cancelled.name}")
    wait_until(lambda: capped.logs().count("Running") == 2)
    slurm("scancel", "--batch", "--signal=USR1", f"{capped.first_job}_1")

    status, output = ending(waits[0])
    assert status == 75 and "it has had its 1 requeue(s)" in output
    status, output = ending(waits[1])
    assert status == 75 and "CANCELLED" in output and "Requeueing" not in cancelled.logs()
    assert firnfleet.status(cancelled.run)["done"] > 0
    status, output = ending(waits[2])
    assert status == 1 and "the licence server is down" in output
    assert "3 time(s), and max_retries is 2" in output and broken.logs().count("Running") == 3
    for each in (capped, cancelled, broken):
        assert not each.queued()
        assert not json.loads((each.run / "summary.json").read_text())["complete"]


def test_ctrl_c_ends_the_wait_and_leaves_the_jobs(case, tmp_path, capsys):
    held = case("sweep")
    site = write_site(tmp_path / "site.toml", options=["--hold"])
    process = submit_and_wait(held, "--site", site)
    assert "JobHeld" in process.stdout.readline()
    process.send_signal(signal.SIGINT)
    status, output = ending(process)
    assert status == 75 and f"scancel --name={held.name}" in output
    (held.run / "summary.json").write_text('{"complete": true}')  # as before an extension
    held.submit(site={"options": ["--hold"]}, overrides=["sweep.members=200"])
    assert "in the queue already" in capsys.readouterr().err
    assert not json.loads((held.run / "summary.json").read_text())["complete"]


def test_a_refusal_is_passed_on_and_queues_nothing(case):
    sweep = case("sweep")
    with pytest.raises(firnfleet.InputError, match=r"(?s)SLURM refused.*no such \$\(place\)"):
        sweep.submit(site={"partition": "no such $(place)"})
    sweep.name = firnfleet.submit(sweep.job, sweep.run, dry_run=True)["name"]
    assert not sweep.queued()


def test_a_silence_before_the_merge_is_queued_is_told_and_can_be_mended(case, monkeypatch):
    monkeypatch.setattr("firnfleet.jobs.cluster.slurm._FIRST_PAUSE", 1000)  # so one try is all
    sweep, held = case("sweep"), {"options": ["--hold"]}
    sweep.name = firnfleet.submit(sweep.job, sweep.run, dry_run=True)["name"]
    sweep.with_faults(sbatch="[[ $* == *merge.sbatch* ]] && once 1 && time_out")
    with pytest.raises(firnfleet.RunError, match=r"(?s)stopped answering.*no merge.*submit anew"):
        sweep.submit(workers=1, site=held)
    assert [job["kind"] for job in sweep.status()["jobs"]] == sweep.submitted() == ["array"]
    assert sweep.submit(workers=1, site=held).submitted() == ["array", "array", "merge"]


def test_a_driver_whose_workers_never_come_says_why(case, monkeypatch):
    module = """() {
        if [[ $2 == refused ]]; then export SBATCH_PARTITION=nowhere
        elif [[ $SLURM_JOB_NAME == *-worker ]]; then echo no such module; return 1; fi
    }"""
    monkeypatch.setenv("BASH_FUNC_module%%", module)
    once = {"max_retries": 0, "interface": "lo"}
    broken, refused = (
        case("sweep").submit(mode="dask", workers=2, time="1m", site={**once, "modules": [name]})
        for name in ("broken", "refused")
    )
    wait_until(lambda: not broken.queued() and not refused.queued())
    assert re.search(r"(?s)No job of workers reached.*no such module", broken.logs("dask-[0-9]*"))
    assert re.search(r"No job of workers reached.*sbatch: error.*nowhere", refused.logs())
