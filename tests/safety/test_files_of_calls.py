"""The files that a model reads, writes, starts and returns."""

import os
import time

import pytest

import firnfleet
from firnfleet.ensemble.execution.isolation.file_events import Access
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.watched_inputs import WatchedInputs, changed_files
from tests.runner.helpers import run
from tests.safety.models import stored, sweep, write_program

TWO = {"backend": "local", "workers": 2}


@pytest.fixture(autouse=True)
def in_the_models_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_returned_files_are_kept_in_the_run(tmp_path):
    model = """
def f(x, workdir):
    Path("maps").mkdir()
    for name in ("field.txt", "maps/bed.txt", "scratch.txt"):
        Path(name).write_text(f"{name} {x}")
    return {"field": Path("field.txt"), "more": [str(workdir / "maps"), "plain"]}
"""
    assert not run(sweep(tmp_path, model, 3), "run")["warnings"]
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    for x, (field, (maps, word)) in enumerate(
        zip(stored(moved, "field"), stored(moved, "more"), strict=True), 1
    ):
        assert (moved / field).read_text() == f"field.txt {x}"
        assert (moved / maps / "bed.txt").read_text() == f"maps/bed.txt {x}"
        assert word == "plain"
    assert not list(moved.rglob("scratch.txt"))


FILL_IN = "    {0}.write_text({0}.read_text().replace('X', str(x)))\n"
READ = "    return {{'y': int({0}.read_text())}}\n"


@pytest.mark.parametrize(
    ("file", "more"),
    [
        ("data", 'data.data.file = "template/rate.txt"'),
        ("(data / 'rate.txt')", 'data.data.file = "template"'),
        ("Path('template/rate.txt')", ""),
    ],
)
def test_filling_in_an_input_stops_the_run(tmp_path, file, more):
    (tmp_path / "template").mkdir()
    (tmp_path / "template/rate.txt").write_text("X")
    job = sweep(tmp_path, "def f(x, data=None):\n" + (FILL_IN + READ).format(file), more=more)
    with pytest.raises(firnfleet.InputError, match=r"template|rate.txt"):
        run(job, "run")
    assert firnfleet.status("run")["done"] == 0


def test_filling_in_a_copy_of_a_template(tmp_path):
    (tmp_path / "template").mkdir()
    (tmp_path / "template/rate.txt").write_text("X")
    model = "import shutil\ndef f(x, data, workdir):\n    shutil.copytree(data, 'case')\n"
    model += (FILL_IN + READ).format("Path('case/rate.txt')")
    job = sweep(tmp_path, model, more='data.data.file = "template"')
    assert not run(job, "run", **TWO)["warnings"]
    assert stored("run") == [1, 2, 3, 4]


USES = {
    "read": "Path(__file__).with_name('sol' + 'ver').read_text().split()[-1]",
    "by path": "subprocess.check_output(Path(__file__).with_name('sol' + 'ver'))",
    "by name": "subprocess.check_output('sol' + 'ver')",
    "in a shell": "os.popen('sol' + 'ver 2>&1').read()",
    "unseen": "os.path.getsize(Path(__file__).with_name('solver')) - 15",
}


@pytest.mark.parametrize("use", USES)
def test_a_change_to_a_file_beside_the_model_is_refused(tmp_path, use):
    job = sweep(tmp_path, f"def f(x, workdir):\n    return {{'y': int({USES[use]})}}", 2)
    write_program(tmp_path / "solver", "echo 2")
    run(job, "run", part="1/2")
    write_program(tmp_path / "solver", "echo 300")
    for given in (job, "run/job.toml"):
        with pytest.raises(firnfleet.InputError, match="solver, which has changed"):
            run(given, "run")
    (note,) = run(job, "run", accept_edits=True)["notes"]
    assert "An edit of solver was accepted" in note
    assert stored("run") == [2, 4 if use == "unseen" else 300]


def test_a_change_while_the_run_goes_on_stops_it(tmp_path):
    model = """
def f(x):
    if x == 3:  # as the user might
        os.system("echo 300 >fac" + "tor.txt")
    return {"y": int(Path("factor.txt").read_text())}
"""
    (tmp_path / "factor.txt").write_text("2")
    with pytest.raises(firnfleet.InputError, match=r"factor.txt, which has changed"):
        run(sweep(tmp_path, model), "run")
    firnfleet.merge("run", report=False)
    assert stored("run") == [2, 2]


def test_files_that_are_no_input_may_change(tmp_path):
    model = """
def f(x):
    '''See notes.txt'''
    os.system(f"echo {x} >out.txt")
    return {"y": int(Path("out.txt").read_text()) * int(Path("factor.txt").read_text())}
def main():
    print("notes.txt")
"""
    for name in ("notes.txt", "out.txt", "factor.txt"):
        (tmp_path / name).write_text("10")
    run(job := sweep(tmp_path, model), "run")
    (tmp_path / "notes.txt").write_text("more")
    (tmp_path / "out.txt").write_text("0")
    (tmp_path / "factor.txt").write_text("10")
    assert not run(job, "run")["warnings"]
    assert stored("run") == [10, 20, 30, 40]


SHARING = {
    "python": "Path(NAME).write_text(str(x)); time.sleep(0.2); y = Path(NAME).read_text()",
    "a program writes": "os.system(f'echo {x} >{NAME}; sleep 0.2'); y = Path(NAME).read_text()",
    "a program alone": "y = os.popen(f'echo {x} >{NAME}; sleep 0.2; cat {NAME}').read()",
}


def sharing(folder, way, name):
    model = f"def f(x):\n    NAME = {name}\n    {SHARING[way]}\n    return {{'y': int(y or 0)}}"
    return sweep(folder, model, 8)


@pytest.mark.parametrize("way", SHARING)
def test_one_file_for_two_workers_stops_the_run_and_one_worker_mends_it(tmp_path, way):
    job = sharing(tmp_path, way, "'in' + 'put.txt'")
    with pytest.raises(firnfleet.InputError, match=r"input.txt.*`workdir`"):
        run(job, "run", **TWO)
    run(job, "run")
    assert stored("run") == list(range(1, 9))


@pytest.mark.parametrize("name", ["f'input-{x}.txt'", "f'input-{os.getpid()}.txt'"])
@pytest.mark.parametrize("way", ["python", "a program writes"])
def test_a_file_name_for_each_call_or_process(tmp_path, way, name):
    assert not run(sharing(tmp_path, way, name), "run", **TWO)["warnings"]
    assert stored("run") == list(range(1, 9))


def test_workers_may_share_a_log_and_a_file_that_nobody_reads(tmp_path):
    model = """
def f(x):
    with open("calls.txt", "a") as calls:
        print(x, file=calls)
    Path("latest.txt").write_text(str(x))
    time.sleep(0.2)
    return {"y": x}
"""
    assert not run(sweep(tmp_path, model, 8), "run", **TWO)["warnings"]


def test_an_output_whose_time_lags_the_clock_is_no_input(tmp_path):
    run(sweep(tmp_path, "def f(x):\n    return {'y': x}"), "run")
    directory, output = RunDirectory.open(tmp_path / "run"), tmp_path / "output.txt"
    last_tick = time.time_ns() - 4_000_000
    inputs = WatchedInputs(directory)
    output.write_text("1")
    os.utime(output, ns=(last_tick, last_tick))
    inputs.on_access(Access.READ, str(output))
    inputs.check()
    output.write_text("22")
    assert not changed_files(directory)
