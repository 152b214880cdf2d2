"""A wrong job is refused before any work starts, with the key and what to do."""

import codecs

import pytest

import firnfleet
from firnfleet.jobs.config.jobfile import read_job
from firnfleet.jobs.durations import parse_duration
from tests.runner.helpers import CHAINS, SWEEP, mpiexec, run, run_command, snapshot, write_job

FIRN = 'study = "densification"\nparameters = { temperature = -50, accumulation = 0.1 }\n'

WRONG = [
    (SWEEP, "sed=2", "sed: unknown key. Did you mean 'seed'"),
    (SWEEP, "sweep.member=2", "sweep.member: unknown key. Did you mean 'members'"),
    (SWEEP, "sweep.members=0", "sweep.members: should be greater than or equal to 1"),
    (SWEEP, "sweep.members=true", "sweep.members: should be a valid integer"),
    (SWEEP, "sweep.design=sobel", "sweep.design: should be 'sobol', 'latin'"),
    (SWEEP, "sweep=5", "sweep: should be a table"),
    (SWEEP, "sweep.time_limit=soon", "time_limit: 'soon' is not a length of time"),
    (SWEEP, "chains.draws=5", r"\[sweep\] or \[chains\], not both"),
    (SWEEP, "study=isotope", "Did you mean 'isotopes'"),
    (SWEEP, "study=gone.py:f", "there is no file .*gone.py"),
    (SWEEP, "study=model.py:output", "no function 'output'. Did you mean 'outputs'"),
    (SWEEP, "study=no_such_package.module:f", "No module named 'no_such_package'"),
    (SWEEP, "parameters.kinds=1", "parameters.kinds: .* Did you mean 'kind'"),
    (SWEEP, "parameters={a=1}", "parameters.kind: .* needs this key"),
    (SWEEP, "parameters.a={unifrom=[0,1]}", "parameters.a: .* Did you mean 'uniform'"),
    (SWEEP, "parameters.a={uniform=[1,0]}", "parameters.a: .* 1 is not below 0"),
    (SWEEP, "parameters.a={uniform=[0,inf]}", "parameters.a: uniform takes two numbers"),
    (SWEEP, "parameters.a={loguniform=[0,1]}", "parameters.a: .* above 0"),
    (SWEEP, "parameters.a={normal=[0,0]}", "parameters.a: .* sd must be above 0"),
    (SWEEP, "parameters.a={choice=[1,'x']}", "parameters.a: .* all numbers"),
    (SWEEP, "parameters.a={uniform=[0,1}", "not valid TOML"),
    (SWEEP, "parameters.status={uniform=[0,1]}", "'status' cannot name an array"),
    (SWEEP, "data.core.file=gone.csv", "data.core.file: there is no file"),
    (SWEEP, "data.core={file='job.toml',colums={}}", "data.core.colums: .* 'columns'"),
    (SWEEP, "change={earlier=[0,1],later=[5,6]}", "earlier must be the older"),
    (SWEEP, "change={earlier=[5],later=[0,1]}", "change.earlier: .* Give two values"),
    (SWEEP, "change={earlier=[5,6],later=[0,1]}", "no series with ages"),
    (SWEEP, "change.old={earlier=[5,6]}", "change.old.later: this key is required"),
    (SWEEP, "change={later=[0,1]}", "change.earlier: this key is required"),
    (SWEEP, "change={'a b'={earlier=[5,6],later=[0,1]}}", "'a b' cannot name a pair"),
    (SWEEP, "seed", "write key.path=VALUE"),
    (SWEEP, "seed.x=1", "seed is a value"),
    (CHAINS, "chains.until.rhat=1.1", "chains.until.rhat: .* Did you mean 'r_hat'"),
    (CHAINS, "chains.count=1", "count of 2 or more"),
    (CHAINS, "chains.sampler=paper", "chains.sampler: .* metropolis"),
    (CHAINS, "chains={count=2}", "give one of draws"),
    (FIRN, "parameters.temprature=1", "parameters.temprature: .* Did you mean 'temperature'"),
    (FIRN, "parameters.accumulation={uniform=[0.1,1]}", "nothing draws from it"),
    (FIRN, "chains.draws=5", "has no chains"),
    (FIRN, "sweep={design='sobol',members=4}", "no parameter varies"),
    (FIRN, "data.core.file=job.toml", "data.core: .* no such table"),
    (
        FIRN + "sweep = { design = 'sobol', members = 4 }",
        "parameters.accumulation={uniform=[-1,2]}",
        "parameters.accumulation: should be greater",
    ),
    ("study = isotopes", "seed=1", "not valid TOML: .*line 1"),
    ("", "seed=1", "study: this key is required"),
]


@pytest.mark.parametrize(("text", "override", "message"), WRONG, ids=[case[1] for case in WRONG])
def test_wrong_job(tmp_path, text, override, message):
    with pytest.raises(firnfleet.InputError, match=message):
        run(write_job(tmp_path, text), tmp_path / "run", override)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "dusk"}, "Did you mean 'dask'"),
        ({"workers": 0}, "--workers"),
        ({"workers": 2}, "one worker"),
        ({"part": "0/2"}, "I from 1 to N"),
        ({"max_time": "long"}, "--max-time"),
    ],
)
def test_wrong_flag(tmp_path, options, message):
    with pytest.raises(firnfleet.InputError, match=message):
        run(write_job(tmp_path), tmp_path / "run", **options)


@pytest.mark.parametrize("launcher", [[], mpiexec(2)], ids=["alone", "mpi"])
def test_command_exits_2_with_one_message_and_no_traceback(tmp_path, launcher):
    job = write_job(tmp_path, model="def outputs(a, kind:\n")
    done = run_command("run", job, "--out", tmp_path / "run", launcher=launcher)
    assert done.returncode == 2
    assert done.stderr.count("SyntaxError") == 1
    assert "line 1" in done.stderr
    assert "Traceback" not in done.stderr


def test_folder_in_use_is_left_alone(tmp_path):
    job = write_job(tmp_path)
    with pytest.raises(firnfleet.InputError, match="holds files but no run"):
        run(job, tmp_path)
    with pytest.raises(firnfleet.InputError, match="in use"):
        firnfleet.new("own", tmp_path)
    assert snapshot(tmp_path)[job].decode() == SWEEP


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_job_file_as_editors_save_it(tmp_path, encode):
    clean = read_job(write_job(tmp_path))
    (tmp_path / "saved.toml").write_bytes(encode("# δ18O\n" + SWEEP))
    assert read_job(tmp_path / "saved.toml") == clean


@pytest.mark.parametrize(
    "written",
    [
        r'"cores\new é.csv"',
        r'"cores\\new é.csv"',
        r"'.\cores\new é.csv'",
        r'"..\job\cores\new é.csv"',
        r'"cores/new \u00e9.csv"',
        '"~/job/cores/new é.csv"',
        r"'~\job\cores\new é.csv'",
    ],
)
def test_paths_as_people_write_them(tmp_path, monkeypatch, written):
    monkeypatch.setenv("HOME", str(tmp_path))
    job = write_job(tmp_path / "job", f"{SWEEP}\n[data.core]\nfile = {written}")
    (tmp_path / "job/cores").mkdir()
    (tmp_path / "job/cores/new é.csv").touch()
    assert read_job(job).data["core"].file.samefile(tmp_path / "job/cores/new é.csv")


def test_overrides(tmp_path):
    job = write_job(tmp_path, CHAINS)
    changed = read_job(job, ["chains.draws=7", "parameters.c=era", "parameters.d=[1, 2]"])
    assert (changed.chains.draws, changed.chains.until) == (7, None)
    assert (changed.parameters["c"], changed.parameters["d"]) == ("era", [1, 2])
    assert read_job(job, ["chains.until.max_draws=9"]) == read_job(job, ["chains.max_draws=9"])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("45s", 45), ("1h30m", 5400), ("1.5 min", 90), (2.5, 2.5), ("1-12:00:30", 129630)],
)
def test_durations(text, seconds):
    assert parse_duration(text, "time") == seconds
