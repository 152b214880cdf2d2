"""A dict as the job, and a function as the study."""

import functools
import importlib.util
import subprocess
import sys
import threading

import numpy as np
import pytest

import firnfleet
from firnfleet.jobs.runs.starting import check_job, write_run
from tests.runner.helpers import run, write_job

JOB = {"parameters": {"a": {"uniform": (0, 1)}}, "sweep": {"design": "random", "members": 2}}

SCRIPT = """
import dataclasses, functools, multiprocessing, sys
from numpy.random import normal
import firnfleet
import law

@dataclasses.dataclass
class Site:
    height: float

SITE, LAWS = Site(3.0), {"glen", "nye", "goldsby"}

@functools.cache
def table():
    return len(LAWS)

def at_site(a):
    return law.FACTOR * SITE.height * table() * a

def f(a):
    with multiprocessing.get_context(sys.modules["os"].environ["METHOD"]).Pool(1) as pool:
        return {"y": pool.apply(at_site, [a]), "noise": normal()}

job = {"study": f, "setup": table, "parameters": {"a": {"uniform": [0, 1]}}}
job["sweep"] = {"design": "random", "members": int(sys.argv[1])}
firnfleet.run(job, "run", backend="serial", report=False)
"""


def python(*arguments, cwd):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)


def test_a_scripts_function_runs_and_resumes(tmp_path, monkeypatch):
    """The second session is like a notebook's: another file name, other lines, no `__file__`."""
    (tmp_path / "law.py").write_text("FACTOR = 2")
    (tmp_path / "go.py").write_text(SCRIPT)
    for method, arguments in (("spawn", ["go.py", "1"]), ("fork", ["-c", "\n\n" + SCRIPT, "3"])):
        monkeypatch.setenv("METHOD", method)
        done = python(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    edited = python("-c", SCRIPT.replace("Site(3.0)", "Site(4.0)"), "3", cwd=tmp_path)
    assert "--accept-edits" in edited.stderr

    (tmp_path / "law.py").write_text("FACTOR = 100")
    run(tmp_path / "run/job.toml", tmp_path / "run", "sweep.members=4")
    members = firnfleet.open_result(tmp_path / "run")["members"]
    np.testing.assert_allclose(members["y"], 18 * members["a"])
    assert len(np.unique(members["noise"])) == 4


def scaled(factor):
    return lambda a, depth: {"y": factor * a * depth.sum()}


def test_a_closure_is_known_by_what_it_holds(tmp_path):
    def job(factor, depth):
        return JOB | {"study": functools.partial(scaled(factor), depth=np.arange(depth))}

    out = tmp_path / "run"
    run(job(2, 4), out)
    members = firnfleet.open_result(out)["members"]
    np.testing.assert_allclose(members["y"], 12 * members["a"])
    assert firnfleet.submit(job(2, 4), out, dry_run=True)["jobs"]
    for other in (job(3, 4), job(2, 5)):
        with pytest.raises(firnfleet.InputError, match="study: "):
            run(other, out)
    run(job(3, 4), out, "sweep.members=3", accept_edits=True)
    members = firnfleet.open_result(out)["members"]
    np.testing.assert_allclose(members["y"] / members["a"], [12, 12, 18])


def test_a_modules_function_is_the_same_job_as_its_name(tmp_path, monkeypatch):
    text = 'study = "model.py:f"\nparameters.a.uniform = [0, 1]\nsweep={design="random",members=2}'
    file = write_job(tmp_path, text, "N = 3\ndef f(a):\n    return {'y': N * a}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "model", raising=False)
    model = importlib.import_module("model")
    job = JOB | {"study": model.f, "seed": np.int64(0), "chains": None}
    assert run(job, tmp_path / "run")["failed"] == 0
    assert sys.modules.pop("model") is model
    check_job(file, tmp_path / "run")

    monkeypatch.setitem(sys.modules, "model", model)
    (tmp_path / "model.py").write_text("def f(a):\n    return {'y': 0}")
    with pytest.raises(firnfleet.InputError, match="Reload the module"):
        check_job(job, tmp_path / "other")


def test_a_closure_takes_along_a_module_that_no_import_would_find(tmp_path, monkeypatch):
    (tmp_path / "odd.py").write_text("def law(a): return 5 * a\nf = lambda a: {'y': law(a)}")
    spec = importlib.util.spec_from_file_location("adrift", tmp_path / "odd.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "adrift", module)
    spec.loader.exec_module(module)
    found = run(JOB | {"study": module.f}, tmp_path / "run")["quantities"]
    assert found["y"]["mean"] == pytest.approx(5 * found["a"]["mean"])


def test_a_built_in_study_takes_a_dict(tmp_path):
    job = {"study": "densification", "parameters": {"temperature": -50, "accumulation": 0.1}}
    stored = write_run(check_job(job, tmp_path / "run", ("seed=3",)).run)
    assert check_job(stored.job_file, stored.path).run.job["seed"] == 3
    assert "seed" not in job


def test_what_cannot_be_sent_gets_one_line(tmp_path):
    lock = threading.Lock()
    wrong = {
        "as it uses lock": {"study": lambda a: lock},
        "parameters.b: .* functools.partial": {"study": max, "parameters": {"b": object()}},
    }
    for message, keys in wrong.items():
        with pytest.raises(firnfleet.InputError, match=message) as error:
            run(JOB | keys, tmp_path / "run")
        assert "\n" not in str(error.value)
    assert not (tmp_path / "run").exists()


def test_a_script_that_is_its_own_model_needs_a_guard(tmp_path):
    model = "import firnfleet\ndef f(): return {}\nfirnfleet.run('job.toml', 'run', workers=1)"
    job = write_job(tmp_path, 'study = "model.py:f"', model)
    done = python("model.py", cwd=tmp_path)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert 'if __name__ == "__main__"' in line
    with pytest.raises(firnfleet.InputError, match="main guard"):
        run(job, tmp_path / "run")


def test_a_constant_that_was_changed_after_the_import_is_refused(tmp_path, monkeypatch):
    code = "import time\nSTEP = {'t': 1}\nBORN = time.time()\nCACHE = {}\ndef f():\n"
    (tmp_path / "stepped.py").write_text(code + "    return {'y': CACHE.setdefault(0, STEP['t'])}")
    monkeypatch.syspath_prepend(tmp_path)
    import stepped

    stepped.f()
    assert run({"study": stepped.f}, tmp_path / "run")["quantities"]["y"]["mean"] == 1
    stepped.STEP["t"] = 5
    with pytest.raises(firnfleet.InputError, match=r"stepped.STEP is \{'t': 5\} here"):
        run({"study": stepped.f}, tmp_path / "other")
