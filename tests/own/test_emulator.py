"""Runs of the emulator, whose calls are members. tests/samplers has the tests of its numbers."""

import os
import re
import shutil
import signal

import numpy as np
import pytest

import firnfleet
from firnfleet import InputError
from firnfleet.ensemble.storage.rounds import current_round
from firnfleet.jobs.runs.directory import RunDirectory
from tests.runner.helpers import (
    assert_same_results,
    mpiexec,
    parts,
    run,
    run_command,
    start,
    wait_for,
    write_job,
)

MODEL = """
import os, time
from pathlib import Path
import numpy as np
import firnfleet

def bent(a, pair, rng):
    time.sleep(float(os.environ.get("MODEL_PAUSE", 0)))
    with Path(os.environ.get("MODEL_LOG", os.devnull)).open("a") as log:
        print(a, file=log)
    if a > 1.9:
        raise ValueError("a is too large")
    y = np.array([a + 0.3 * pair[0] ** 2, pair[0], pair[1] - a]) if a > -0.9 else np.full(3, np.nan)
    return {"y": y, "noise": rng.normal(), "word": "up" if pair[1] > 0 else "down"}

def stepwise(a, pair, workdir):
    if not (workdir / "half").exists():
        (workdir / "half").touch()
        raise firnfleet.Unfinished
    return {"y": [a, *pair]}
"""
JOB = """
study = "model.py:bent"
parameters = { a.uniform = [-1, 2], pair = { normal = [0, 1], size = 2 } }
observations.y = { values = [0.5, 0.2, 0], sd = 0.2 }
chains = { sampler = "emulator", budget = 500 }
"""


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    job = write_job(tmp_path_factory.mktemp("emulator"), JOB, MODEL)
    run(job, job.parent / "run")
    return job.parent


def stored(out):
    """Return the number of rounds that a run has begun, and of the calls that it has finished."""
    found = firnfleet.status(out) if (out / "run.json").exists() else {}
    return found.get("round", 0), found.get("done", 0)


def test_every_draw_is_a_true_call_within_the_budget(reference):
    result = firnfleet.open_result(reference / "run")
    summary, calls = result.attrs["summary"], result["calls"].to_dataset()
    assert summary["converged"] and summary["complete"]
    assert summary["evaluations"] == calls.sizes["member"] <= 500
    assert summary["calls_in_a_row"] == stored(reference / "run")[0] <= 12
    assert 100 < summary["min_ess"] <= summary["draws"]
    taken = calls.sel(member=result["sample_stats/call"].values[0])
    for name in ("a", "pair", "y", "noise", "word"):
        assert result["posterior"][name].values[0].tolist() == taken[name].values.tolist()


def test_calls_that_fail_or_give_nan_are_counted_and_have_no_weight(reference):
    result = firnfleet.open_result(reference / "run")
    a = result["calls/a"].values
    assert (a > 1.9).any() and (a < -0.9).any()
    (warning,) = (text for text in result.attrs["summary"]["warnings"] if "no weight" in text)
    assert warning.startswith(f"{((a > 1.9) | (a < -0.9)).sum()} of {a.size} calls failed")
    assert "ValueError: a is too large" in warning
    assert np.isfinite(result["posterior/y"]).all()


@pytest.mark.parametrize("backend", ["local", "dask", "mpi"])
def test_every_back_end_gives_the_same_bits(reference, tmp_path, backend):
    arguments = ["run", reference / "job.toml", "--out", tmp_path, "--no-report"]
    if backend == "mpi":
        done = run_command(*arguments, launcher=mpiexec(2))
    else:
        done = run_command(*arguments, "--backend", backend, "--workers", 2)
    assert "A narrow mode that no search reached would stay unseen" in done.stdout, done.stderr
    assert_same_results(tmp_path, reference / "run")


def test_a_kill_in_each_round_loses_no_finished_call(reference, tmp_path):
    out, log, kept = tmp_path / "run", tmp_path / "log", set()
    arguments = ["run", reference / "job.toml", "--out", out, "--backend", "serial", "--no-merge"]
    for number in range(1, stored(reference / "run")[0] + 1):
        process = start(*arguments, env={**os.environ, "MODEL_PAUSE": "0.01"})
        wait_for(lambda: stored(out)[0] >= number)  # noqa: B023
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert kept <= (kept := set(parts(out)))
    unfinished = firnfleet.merge(out, report=False)
    assert not unfinished["complete"] and not unfinished["converged"]
    assert run_command(*arguments, env={**os.environ, "MODEL_LOG": str(log)}).returncode == 0
    repeated_as_checks = 5
    assert len(log.read_text().split()) <= 500 - unfinished["evaluations"] + repeated_as_checks
    firnfleet.merge(out, report=False)
    assert_same_results(out, reference / "run")


def test_a_damaged_round_and_damaged_calls_are_made_again(reference, tmp_path):
    out = shutil.copytree(reference / "run", tmp_path / "run")
    store = RunDirectory.open(out).store
    for file in (store.directory / current_round(store, store.parts()).part.name, parts(out)[1]):
        file.write_bytes(file.read_bytes()[:100])
    run(out / "job.toml", out)
    assert_same_results(out, reference / "run")


def test_a_call_goes_on_from_its_folder(tmp_path):
    job, out = write_job(tmp_path, JOB, MODEL), tmp_path / "run"
    keys = ("study=model.py:stepwise", "chains.restart=true", 'chains.keep=["half"]')
    assert run(job, out, *keys, part="1/25")["done"] == 2  # of the first round's 50
    assert firnfleet.status(out)["failed"] == 0
    assert (out / "files/member-1/half").exists()


def test_a_round_of_failures_stops_the_run_until_they_are_tried_again(reference, tmp_path):
    job = write_job(tmp_path, JOB, MODEL.replace("a > 1.9", "a > -9"))
    with pytest.raises(firnfleet.RunError, match="first call failed with: ValueError: a is too"):
        run(job, tmp_path / "run")
    run(write_job(tmp_path, JOB, MODEL), tmp_path / "run", retry_failed=True, accept_edits=True)
    assert_same_results(tmp_path / "run", reference / "run")


def test_a_failed_check_is_said_everywhere(tmp_path):
    model = "import numpy as np\ndef bent(a, pair):\n    return {'y': np.sin(40 * np.r_[a, pair])}"
    job, out = write_job(tmp_path, JOB, model), tmp_path / "run"
    done = run_command("run", job, "--out", out, "--backend", "serial")
    summary = firnfleet.open_result(out).attrs["summary"]
    assert summary["converged"] is False
    for text in (done.stdout, " ".join(summary["warnings"]), (out / "report.html").read_text()):
        assert "approximate: not to be trusted" in text


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("chains.budget=499", "chains.budget: 499 is too few calls for 3 unknown(s). Give 500"),
        ("parameters.pair.size=49", "Give 650 or more"),
        ("parameters.a={ integers = [0, 3] }", "parameters.a: the emulator needs continuous"),
        ("observations={}", "it needs [observations.NAME]"),
        ("chains.count=4", "Remove count"),
        ("chains.until={}", "Remove until"),
        ("chains.sampler=fitted", 'budget goes with sampler = "emulator"'),
        ("chains.restart=true", "chains.restart: this is about a member's folder"),
    ],
)
def test_bad_input_is_refused_before_any_call(tmp_path, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(write_job(tmp_path, JOB, MODEL), tmp_path / "run", override)
    assert not (tmp_path / "run").exists()


def test_another_budget_is_another_job(reference):
    with pytest.raises(InputError, match=r"chains\.budget: 500 there, 600 here"):
        run(reference / "job.toml", reference / "run", "chains.budget=600")
