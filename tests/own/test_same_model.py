"""All of a run comes from one model, whatever is edited meanwhile, and from its own seeds."""

import json
import os
import random
import shutil
import sys
import time

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.execution.calls import Caller
from firnfleet.ensemble.execution.control import Control
from firnfleet.jobs.runs.starting import check_job, write_run
from tests.runner.helpers import run, snapshot, write_job

JOB = """
study = "model.py:f"
parameters.a.uniform = [0, 1]
sweep = { design = "random", members = 2 }
"""
MODEL = """
import importlib
from top import VALUE

def f(a, law="glen"):
    import ensemble, physics
    from jobs.inner import deep
    computed = importlib.import_module(f"laws.{law}")
    return {"y": [VALUE, physics.VALUE, ensemble.VALUE, deep.VALUE, computed.VALUE]}

if __name__ == "__main__":
    import plots
"""
NAMED = ["top.py", "physics.py", "ensemble.py", "jobs/inner/deep.py"]
COMPUTED = "laws/glen.py"


def set_values(folder, value, names=(*NAMED, COMPUTED, "plots.py")):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"VALUE = {value}")


def values(out):
    return firnfleet.open_result(out)["members/y"].values.tolist()


@pytest.fixture
def job(tmp_path, monkeypatch, request):
    checkout = request.config.rootpath  # pytest adds it to the path, and it has a package `jobs`
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry != str(checkout)])
    set_values(tmp_path / "home", 1)
    return write_job(tmp_path / "home", JOB, MODEL)


def test_edits_are_refused_passed_over_or_accepted(job, tmp_path):
    out, path = tmp_path / "run", list(sys.path)
    run(job, out)
    assert sys.path == path
    assert "top" not in sys.modules
    before = snapshot(out)
    for name in [*NAMED, COMPUTED]:
        set_values(job.parent, 2, [name])
        with pytest.raises(firnfleet.InputError, match=f"{name} has changed.\n.*--accept-edits"):
            run(job, out, "sweep.members=3")
        set_values(job.parent, 1, [name])
    set_values(job.parent, 2, ["plots.py"])
    check_job(job, out)
    with pytest.raises(firnfleet.InputError, match="seed: 0 there"):
        run(job, out, "seed=1", accept_edits=True)
    assert snapshot(out) == before

    set_values(job.parent, 2)
    assert not run(out / "job.toml", out, "sweep.members=3")["notes"]
    assert values(out) == [[1] * 5] * 3

    (job.parent / "model.py").write_text(MODEL + "# mended")
    (note,) = run(job, out, "sweep.members=4", accept_edits=True)["notes"]
    assert "was accepted on" in note
    assert "when 3 members were stored" in note
    assert values(out) == [[1] * 5] * 3 + [[2] * 5]
    (edit,) = json.loads((out / "run.json").read_text())["edits"]
    assert len(edit["files"]) == 6
    assert firnfleet.open_result(out).attrs["provenance"]["edits"] == [edit]
    check_job(job, out, ("sweep.members=4",))

    shutil.rmtree(job.parent)
    moved = out.rename(tmp_path / "moved")
    run(moved / "job.toml", moved, "sweep.members=5")
    assert values(moved)[-1] == [2] * 5


def test_edits_do_not_reach_a_job_in_the_queue(job, tmp_path):
    queued = write_run(check_job(job, tmp_path / "run").run)  # all that `submit` does to it
    set_values(job.parent, 2)
    os.utime(job.parent / COMPUTED, (time.time() + 60,) * 2)
    (job.parent / "model.py").write_text("half an edit (")
    (note,) = run(queued.job_file, queued.path)["notes"]
    assert values(queued.path) == [[1, 1, 1, 1, 2]] * 2
    assert "before it was first imported: glen.py" in note


def test_submit_and_a_stored_job_accept_edits(job, tmp_path):
    out = write_run(check_job(job, tmp_path / "run").run).path
    set_values(job.parent, 2, ["top.py"])
    with pytest.raises(firnfleet.InputError, match=r"module\.top"):
        firnfleet.submit(job, out, dry_run=True)
    assert firnfleet.submit(job, out, dry_run=True, accept_edits=True)["jobs"]
    (edit,) = check_job(out / "job.toml", out, accept_edits=True).run.manifest.edits
    assert list(edit["files"]) == ["module.top"]


def test_the_callers_path_reaches_workers_that_start_later(tmp_path, monkeypatch):
    set_values(tmp_path / "lib", 7, ["mylaw.py", "other.py"])
    model = (
        "import mylaw\ndef f(a):\n    return {'y': mylaw.VALUE + __import__('other' + '').VALUE}"
    )
    with monkeypatch.context() as caller:
        caller.chdir(tmp_path)
        caller.setattr(sys, "path", [*sys.path, "lib"])
        queued = write_run(
            check_job(write_job(tmp_path / "home", JOB, model), tmp_path / "run").run
        )
    run(queued.job_file, queued.path)
    assert values(queued.path) == [14, 14]


def test_global_generators_are_seeded_for_each_member(tmp_path):
    model = """
import random
import numpy as np
TABLE = np.random.normal()
np.random.seed(42)

def f(a):
    return {"y": [np.random.random(), random.random()], "table": TABLE}
"""
    job = write_job(tmp_path, JOB, model)
    assert not run(job, tmp_path / "whole", "sweep.members=8")["warnings"]
    run(job, tmp_path / "cut", "sweep.members=3")
    run(job, tmp_path / "cut", "sweep.members=8")
    assert values(tmp_path / "cut") == values(tmp_path / "whole")
    assert len(np.unique(values(tmp_path / "whole"))) == 16
    assert len(np.unique(firnfleet.open_result(tmp_path / "cut")["members/table"])) == 1


@pytest.mark.parametrize("draw", [random.random, np.random.normal])
def test_a_first_draw_after_many_calls_without_one_is_seeded_too(draw):
    control, caller = Control(), Caller(seed=1)
    for number in range(5000):
        caller.call(lambda: 0, number, (number,), control)
    assert not caller._generators.seeding
    late = caller.call(draw, 5000, (5000,), control)
    assert late == Caller(seed=1).call(draw, 5000, (5000,), control)
    assert late != Caller(seed=2).call(draw, 5000, (5000,), control)
