"""What programs and batch scripts written against a release rely on. It may grow, never shrink."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import firnfleet
from firnfleet.jobs.cli import app
from firnfleet.jobs.cluster.batch.cli import app as batch_app

SIGNATURES = {
    "new": "study, directory",
    "run": "job, out, *, backend=None, workers=None, scheduler=None, part=None, max_time=None, "
    "overrides=(), retry_failed=False, accept_edits=False, report=True, merge=True",
    "submit": "job, out, *, mode='array', workers=None, time=None, site=None, dry_run=False, "
    "wait=False, overrides=(), retry_failed=False, accept_edits=False, report=True",
    "status": "run, *, watch=False",
    "cancel": "run",
    "doctor": "*, site=None, folder='.', modes=('array', 'mpi', 'dask'), timeout='15m'",
    "merge": "runs, out=None, *, burn=0, thin=1, drop_chains=(), report=True, force=False, "
    "backend=None, workers=None, scheduler=None",
    "weigh": "run, job, out, *, report=True",
    "report": "result, out=None",
    "export": "result, file, *, table=None",
    "inspect": "file, *, sheet=None",
    "open_result": "path",
}
ERRORS = {"InputError": ValueError, "RunError": RuntimeError, "Stopped": firnfleet.RunError}

RESUMING = "--set --retry-failed --report --no-report"
COMMANDS = {
    "new": "study directory",
    "run": "job --out --backend --workers --scheduler --part --max-time --accept-edits --no-merge "
    + RESUMING,
    "submit": "job --out --mode --workers --time --site --dry-run --wait --accept-edits "
    + RESUMING,
    "status": "run --json --watch",
    "cancel": "run",
    "doctor": "--site --folder --mode --timeout --json",
    "merge": "runs --out --burn --thin --drop-chain --report --no-report --force --backend "
    "--workers --scheduler",
    "report": "result --out",
    "export": "result file --table",
    "inspect": "file --sheet --json",
}
BATCH_COMMANDS = {
    "supervise": "command --mpi",
    "merge": "run --workers --time --site --report --no-report",
    "dask": f"job run --workers --time --site {RESUMING}",
    "dask-worker": "key_file",
}
SCRIPTS = "".join(file.read_text() for file in Path(__file__).parent.glob("slurm/released/*"))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_takes_what_it_took(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    today = inspect.signature(getattr(firnfleet, name)).parameters
    for key, argument in today.items():
        if key in released:
            assert argument.replace(annotation=argument.empty) == released[key]
        else:
            assert argument.kind is argument.KEYWORD_ONLY
            assert argument.default is not argument.empty
    assert [key for key in today if key in released] == list(released)


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_is_caught_as_it_was(name):
    assert issubclass(getattr(firnfleet, name), ERRORS[name])


def test_a_star_import_gives_every_name():
    assert set(firnfleet.__all__) >= {*SIGNATURES, *ERRORS}


@pytest.mark.parametrize(("program", "commands"), [(app, COMMANDS), (batch_app, BATCH_COMMANDS)])
def test_a_command_takes_what_it_took(program, commands):
    today = typer.main.get_command(program).commands
    for name, words in commands.items():
        taken = {word for each in today[name].params for word in (*each.opts, *each.secondary_opts)}
        assert taken >= set(words.split())


@pytest.mark.parametrize("line", sorted(set(re.findall(r"-P -m firnfleet\S* [\w-]+", SCRIPTS))))
def test_a_line_of_the_released_batch_scripts_finds_its_command(line, tmp_path):
    """tests/slurm runs the scripts themselves, on the cluster."""
    command = [sys.executable, *line.split(), "--help"]
    assert f" {line.split()[-1]} [OPTIONS]" in subprocess.check_output(
        command, cwd=tmp_path, text=True
    )
