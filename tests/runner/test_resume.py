"""Stopping, resuming, extending and repairing a run."""

import json
import os
import shutil
import signal

import pytest

import firnfleet
from tests.runner.helpers import (
    MODEL,
    SWEEP,
    assert_same_results,
    mpiexec,
    parts,
    run,
    run_command,
    snapshot,
    start,
    wait_for,
    write_job,
)


@pytest.mark.parametrize(
    ("kind", "backend", "number"),
    [
        ("sweep", "serial", signal.SIGTERM),
        ("chains", "serial", signal.SIGUSR1),
        ("sweep", "dask", signal.SIGINT),
        ("chains", "dask", signal.SIGTERM),
        ("sweep", "local", signal.SIGINT),
        ("sweep", "mpi", signal.SIGTERM),
    ],
)
def test_signal_stops_cleanly_and_the_run_resumes(references, tmp_path, kind, backend, number):
    job = references / kind / "job.toml"
    process = start(
        *("run", job, "--out", tmp_path, "--backend", backend),
        *["--no-report"] * (number != signal.SIGINT),  # Ctrl-C also meets the report's imports
        launcher=mpiexec(2) if backend == "mpi" else (),
        env={**os.environ, "MODEL_PAUSE": "0.4"},
    )
    wait_for(lambda: parts(tmp_path))
    os.killpg(process.pid, number)  # as a terminal and SLURM do
    said = process.communicate(timeout=60)[0]
    assert process.returncode == 75, said
    assert f"Stopped by {number.name}" in said
    assert "Traceback" not in said
    assert not json.loads((tmp_path / "summary.json").read_text())["complete"]
    assert firnfleet.status(tmp_path)["seconds_left"] > 0

    before = snapshot(tmp_path / "parts")
    run(job, tmp_path)
    assert before.items() <= snapshot(tmp_path / "parts").items()
    assert_same_results(tmp_path, references / kind / "run")


@pytest.mark.parametrize("kind", ["rich-sweep", "rich-chains"])
def test_killed_run_resumes_with_every_kind_of_prior_and_output(references, tmp_path, kind):
    job, slow = references / kind / "job.toml", {**os.environ, "MODEL_PAUSE": "0.1"}
    process = start("run", job, "--out", tmp_path, "--backend=serial", "--no-report", env=slow)
    wait_for(lambda: parts(tmp_path))
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate(timeout=60)
    assert not firnfleet.status(tmp_path)["complete"]
    assert run(job, tmp_path).get("failed", 0) < 10
    assert_same_results(tmp_path, references / kind / "run")


def test_time_limit_keeps_the_members_before_an_endless_one(tmp_path):
    model = """
import time
def f(n):
    try:
        time.sleep(1000 * (n == 2))
    except BaseException:
        pass
    return {"y": n}
"""
    text = f'study = "model.py:f"\nparameters.n.choice = {list(range(64))}\nsweep.design = "grid"'
    job, out = write_job(tmp_path, text, model), tmp_path / "run"
    for seconds in (3, 10, 30):  # on a busy machine, starting may take all of a short limit
        done = run_command(
            "run", job, "--out", out, "--backend=serial", "--no-report", "--max-time", f"{seconds}s"
        )
        assert done.returncode == 75
        if parts(out):
            break
    assert [part.name for part in parts(out)] == ["members-0000000-0000002.zip"]


def test_damaged_parts_are_named_and_recomputed(reference, copy_of, capsys):
    out = copy_of(reference.name)
    cut, flipped, lost = parts(out)[:3]
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[content.index(b"0/c/0") + 20] ^= 1  # inside the first chunk
    flipped.write_bytes(content)
    lost.unlink()
    status = firnfleet.status(out)
    assert not status["complete"]
    assert cut.name in status["damaged"][0]

    run(reference / "job.toml", out)
    said = capsys.readouterr().err
    assert cut.name in said
    assert flipped.name in said
    assert f"to {int(lost.stem.split('-')[-1]) - 1}" in said
    assert_same_results(out, reference / "run")


@pytest.mark.parametrize(
    ("kind", "shorter", "longer"),
    [
        ("sweep", ["sweep.members=23"], []),
        ("chains", ["chains.count=2"], []),
        ("chains", ["chains.max_draws=250"], []),
        ("chains", ["chains.draws=130"], ["chains.draws=450"]),
    ],
)
def test_extended_run_equals_a_fresh_one(references, tmp_path, kind, shorter, longer):
    job, fresh = references / kind / "job.toml", references / kind / "run"
    first = run(job, tmp_path / "extended", *shorter)
    assert first["complete"]
    if "chains.max_draws=250" in shorter:
        assert (first["draws"], first["converged"]) == (250, False)
        assert "not converged" in first["warnings"][0]
    last = run(job, tmp_path / "extended", *longer)
    if longer:
        run(job, fresh := tmp_path / "fresh", *longer)
    assert_same_results(tmp_path / "extended", fresh)
    assert firnfleet.status(tmp_path / "extended").get("min_ess") == last.get("min_ess")


@pytest.mark.parametrize(
    ("kind", "override"),
    [
        ("sweep", "seed=2"),
        ("sweep", "sweep.members=59"),
        ("sweep", "sweep.design=sobol"),
        ("sweep", "sweep.time_limit=5s"),
        ("sweep", "parameters.a={uniform=[0,2]}"),
        ("chains", "chains.warmup=301"),
        ("chains", "chains.until.ess=500"),
    ],
)
def test_any_other_change_is_refused_by_name(references, kind, override):
    before = snapshot(references / kind / "run")
    with pytest.raises(
        firnfleet.InputError, match=f"\n  {override.partition('=')[0]}: .* there, .* here"
    ):
        run(references / kind / "job.toml", references / kind / "run", override)
    assert snapshot(references / kind / "run") == before


def test_latin_design_and_edited_model_do_not_resume(tmp_path):
    job, out = write_job(tmp_path, SWEEP.replace("random", "latin")), tmp_path / "run"
    run(job, out, "sweep.members=4")
    with pytest.raises(firnfleet.InputError, match=r"sweep\.members: 4 there, 60 here"):
        run(job, out)
    (tmp_path / "model.py").write_text(MODEL + "\n# edited")
    with pytest.raises(firnfleet.InputError, match=r"study: .*checksum"):
        run(job, out, "sweep.members=4")


def test_moved_run_resumes_from_its_own_copies(tmp_path):
    model = (
        "def f(a, core, raw):\n    return {'y': a * core['z'].sum(), 'size': raw.stat().st_size}"
    )
    text = """
study = "model.py:f"
data.core = { file = "core.csv", columns = { z = "Depth" } }
data.raw.file = "core.csv"
parameters.a.uniform = [0, 1]
sweep = { design = "random", members = 4 }
"""
    job = write_job(tmp_path / "home", text, model)
    (tmp_path / "home/core.csv").write_text("Depth,x\n1,0\n2,0\n")
    run(job, tmp_path / "home/run")
    moved = (tmp_path / "home/run").rename(tmp_path / "moved")
    shutil.rmtree(tmp_path / "home")
    assert run(moved / "job.toml", moved, "sweep.members=9")["members"] == 9
    members = firnfleet.open_result(moved)["members"]
    assert (members["y"] == 3 * members["a"]).all()
    assert (members["size"] == 16).all()


def test_defaults_count_as_given_and_a_later_release_may_add_some(tmp_path):
    text = 'study = "densification"\nparameters = { temperature = -50, accumulation = 0.1 }'
    job, out = write_job(tmp_path, text), tmp_path / "run"
    first = run(job, out)
    assert run(job, out, "parameters.law=herron-langway") == first
    with pytest.raises(firnfleet.InputError, match=r'parameters\.law: "herron-langway" there'):
        run(job, out, "parameters.law=goujon")
    manifest = json.loads((out / "run.json").read_text())
    del manifest["defaults"]["law"]
    (out / "run.json").write_text(json.dumps(manifest))
    assert run(job, out) == first


def test_later_format_is_refused(copy_of):
    manifest = copy_of("sweep") / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(firnfleet.InputError, match="Upgrade firnfleet"):
        firnfleet.status(manifest.parent)
