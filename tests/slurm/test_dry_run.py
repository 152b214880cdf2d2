"""What `submit` would ask for. These tests need no SLURM."""

import re
import shlex
import socket
import subprocess
import sys

import pytest

import firnfleet
from firnfleet.jobs.cluster.batch.ranks import mpi_launcher
from firnfleet.jobs.cluster.limits import parse_limit
from firnfleet.jobs.cluster.site import Site, read_site
from firnfleet.jobs.cluster.submit.batches import SCRIPTS
from firnfleet.jobs.commands.submit import describe_submission
from tests.runner.helpers import run, run_command, snapshot, write_job
from tests.slurm.helpers import ODD, Case, write_site


@pytest.fixture(autouse=True)
def no_slurm(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.fixture
def sweep(tmp_path):
    return Case(tmp_path / ODD, "sweep")


def commands(case, site=None, **options):
    """Return the words of each command in a dry run."""
    site = write_site(case.folder / "site.toml", **site or {})
    submission = firnfleet.submit(case.job, case.run, site=site, dry_run=True, **options)
    return [shlex.split(job["command"]) for job in submission["jobs"]]


@pytest.mark.parametrize(
    ("mode", "scripts"),
    [("array", ["array"]), ("mpi", ["mpi"]), ("dask", ["dask", "dask-worker"])],
)
def test_a_dry_run_shows_the_scripts_and_does_nothing(sweep, tmp_path, monkeypatch, mode, scripts):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("a server was started"))
    before = snapshot(tmp_path)
    text = describe_submission(firnfleet.submit(sweep.job, sweep.run, mode=mode, dry_run=True))
    assert snapshot(tmp_path) == before and not sweep.run.exists()
    for name in (*scripts, "merge"):
        assert all(line in text for line in (SCRIPTS / f"{name}.sbatch").read_text().splitlines())
    assert re.search(r"Expected output.*: about [\d.]+ kB in about \d+ files", text)


def test_the_command_line_makes_a_dry_run(sweep):
    done = run_command(
        "submit", sweep.job, "--out", sweep.run, "--dry-run", "--time=90", "--workers=3"
    )
    assert done.returncode == 0 and "--array=1-3 --cpus-per-task=1 --time=1:30:00" in done.stdout


def test_a_shell_reads_the_printed_command_as_text(sweep, tmp_path):
    site = write_site(tmp_path / "site.toml", account=ODD)
    command = firnfleet.submit(sweep.job, sweep.run, site=site, dry_run=True)["jobs"][0]["command"]
    script = f"set -- {command}; printf '%s\\n' \"$@\""
    words = subprocess.check_output(["/bin/sh", "-c", script], text=True, cwd=tmp_path).splitlines()
    assert words[-2:] == [str(sweep.run / "job.toml"), str(sweep.run)]
    assert f"--account={ODD}" in words and f"FIRNFLEET_PYTHON={sys.executable}" in words


@pytest.mark.parametrize("mode", ["array", "mpi", "dask"])
@pytest.mark.parametrize(
    ("site", "memory"),
    [
        ({}, []),
        ({"memory_per_cpu": "2G"}, ["--mem-per-cpu=2G"]),
        ({"memory_per_node": "0"}, ["--mem=0"]),
    ],
)
def test_the_site_reaches_every_job(sweep, mode, site, memory):
    site = {**site, "partition": "p", "account": "a", "qos": "q", "modules": ["gcc", "mpi/5"]}
    for words in commands(sweep, site, mode=mode):
        assert {"--partition=p", "--account=a", "--qos=q"} <= set(words)
        assert "FIRNFLEET_MODULES=gcc mpi/5" in words
        assert [word for word in words if word.startswith("--mem")] == memory


@pytest.mark.parametrize(
    ("kind", "workers", "per_job", "tasks", "cpus"),
    [
        ("sweep", None, 1, 8, 1),
        ("sweep", 500, 1, 120, 1),
        ("sweep", 64, 32, 2, 32),
        ("sweep", 40, 32, 2, 20),
        ("fixed", None, 1, 2, 1),
        ("fixed", 16, 32, 1, 2),
    ],
)
def test_workers_are_spread_over_tasks(tmp_path, kind, workers, per_job, tasks, cpus):
    array, _ = commands(Case(tmp_path, kind), {"workers_per_job": per_job}, workers=workers)
    assert {f"--array=1-{tasks}", f"--cpus-per-task={cpus}"} <= set(array)


def test_the_default_launcher_is_that_of_the_environment(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert mpi_launcher() == ["srun"]
    (tmp_path / "mpiexec").touch()
    assert mpi_launcher() == [str(tmp_path / "mpiexec")]


@pytest.mark.parametrize(
    ("site", "time", "merge", "driver"),
    [
        ({}, "5m", "0:15:00", "24:00:00"),
        ({}, "2d", "48:00:00", "48:00:00"),
        ({"driver_time": "3h"}, "4h", "3:00:00", "3:00:00"),
    ],
)
def test_the_merge_and_the_driver_have_limits_of_their_own(sweep, site, time, merge, driver):
    assert f"--time={merge}" in commands(sweep, site, time=time)[1]
    assert f"--time={driver}" in commands(sweep, site, time=time, mode="dask")[0]


def test_the_site_throttles_the_array_warns_early_and_sizes_the_merge(sweep):
    site = {"max_running_tasks": 3, "warning_time": "5m", "memory_per_cpu": "1G"}
    site |= {"merge_time": "2h", "merge_memory": "9G", "merge_cpus": 2, "merge_options": ["--q=x"]}
    array, merge = commands(sweep, site)
    assert {"--array=1-8%3", "--signal=B:USR1@300", "FIRNFLEET_WARNING_TIME=300"} <= set(array)
    assert {"--time=2:00:00", "--mem=9G", "--cpus-per-task=2", "--q=x"} <= set(merge) - set(array)
    assert "--mem-per-cpu=1G" in set(array) - set(merge)


def test_submit_names_the_mode_for_nodes_that_may_not_submit(tmp_path, capsys):
    commands(Case(tmp_path, "until"), {"submit_from_nodes": False})
    assert "Use --mode mpi" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "workers", "site", "helping"),
    [
        ("sweep", 2, {}, True),
        ("sweep", 1, {}, False),
        ("sweep", 2, {"max_retries": 0}, False),
        ("fixed", 2, {}, False),
    ],
)
def test_shares_of_a_sweep_help_each_other_if_a_retry_is_allowed(
    tmp_path, kind, workers, site, helping
):
    array = commands(Case(tmp_path, kind), site, workers=workers)[0]
    assert ("FIRNFLEET_HELPING=1" in array) == helping


def test_failed_members_can_be_retried(sweep):
    for mode in ("array", "mpi", "dask"):
        assert "--retry-failed" in commands(sweep, mode=mode, retry_failed=True)[0]


@pytest.mark.parametrize(
    ("text", "minutes"),
    {
        "90": 90,
        "10:30": 11,
        "2:00:00": 120,
        "1-12": 2160,
        "1-0:30": 1470,
        "2-00:00:01": 2881,
        "1h30m": 90,
        "20s": 1,
    }.items(),
)
def test_time_limits_are_read_as_sbatch_reads_them(text, minutes):
    assert parse_limit(text, "--time") == minutes


@pytest.mark.parametrize(
    ("site", "options", "message"),
    [
        ({"partiton": "p"}, {}, "partiton: unknown key. Did you mean 'partition'"),
        ({"memory_per_cpu": "1G", "memory_per_node": "9G"}, {}, "not both"),
        ({"memory_per_cpu": "lots"}, {}, 'memory_per_cpu: .*"2G"'),
        ({"modules": ["gcc openmpi"]}, {}, "modules: .*item of its own"),
        ({"options": ["-C milan"]}, {}, "options: .*--name=value"),
        ({"account": "a\nb"}, {}, "account: "),
        ({"mpi_launcher": "srun 'x"}, {}, "mpi_launcher: No closing quotation"),
        ({"driver_time": "soon"}, {}, "driver_time: 'soon' is not a length of time"),
        ({"max_requeues": -1}, {}, "max_requeues: "),
        ({"setup": ["a\nb"]}, {}, "setup: .*item of its own"),
        ({"warning_time": "2d"}, {}, "warning_time: .*18 hours"),
        ({"warning_time": "31m"}, {}, "warning_time .*over half"),
        ({"submit_from_nodes": False}, {"mode": "dask"}, "Use --mode mpi"),
        ({}, {"mode": "arry"}, "--mode: .*Did you mean 'array'"),
        ({}, {"workers": 0}, "--workers must be 1 or more"),
        ({}, {"time": "0"}, "--time: .*above zero"),
        ({}, {"time": "0.5"}, "--time: "),
        ({}, {"time": "long"}, "--time: 'long'"),
        ({}, {"overrides": ["sweep.member=3"]}, "sweep.member: unknown key"),
        ({}, {}, "There is no sbatch here"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(sweep, site, options, message):
    with pytest.raises(firnfleet.InputError, match=message):
        sweep.submit(site=site, **options)
    assert not sweep.run.exists()


def test_the_sample_site_file_and_the_manual_give_every_key(tmp_path):
    sample = (SCRIPTS / "site.toml").read_text()
    assert read_site(SCRIPTS / "site.toml") == Site()
    settings = dict(re.findall(r"^# (\w+) = (.*)", sample, re.MULTILINE))
    manual = (SCRIPTS.parent / "docs" / "cluster.md").read_text()
    assert set(settings) == set(Site.model_fields)
    for key, value in settings.items():
        (tmp_path / "site.toml").write_text(f"{key} = {value}")
        assert read_site(tmp_path / "site.toml").model_fields_set == {key}
        assert f"`{key}`" in manual


NOISE = "def noise(a, rng):\n    return {'field': rng.normal(size=(160, 50))}"
NOISY_SWEEP = """
study = "model.py:noise"
parameters.a = { uniform = [0, 1] }
sweep = { design = "random", members = 100 }
"""


def test_the_estimate_of_a_sweep_is_near_the_truth(tmp_path):
    job, out = write_job(tmp_path, NOISY_SWEEP, NOISE), tmp_path / "run"
    blind = firnfleet.submit(job, out, workers=1, dry_run=True)["expected"]
    run(job, out, "sweep.members=1")
    informed = firnfleet.submit(job, out, workers=1, dry_run=True)["expected"]
    run(job, out)
    sizes = [len(content) for content in snapshot(out).values()]
    assert blind["bytes"] + 8000 * blind["bytes_per_value"] == pytest.approx(sum(sizes), rel=0.15)
    assert informed["bytes"] == pytest.approx(sum(sizes), rel=0.15)
    assert informed["files"] == pytest.approx(len(sizes), rel=0.4)
    assert informed["bytes_per_value"] is None


def test_chains_that_stop_on_convergence_are_estimated_at_both_ends(tmp_path):
    until = Case(tmp_path, "until")

    def expected(override):
        return firnfleet.submit(until.job, until.run, overrides=[override], dry_run=True)[
            "expected"
        ]

    both = expected("chains.max_draws=9000")
    assert both == expected("chains.draws=300") | {"at_max_draws": expected("chains.draws=9000")}


def test_the_estimate_of_chains_is_near_the_truth(tmp_path):
    chains = Case(tmp_path, "fixed")
    longer = ["chains.draws=900"]
    expected = firnfleet.submit(chains.job, chains.run, overrides=longer, dry_run=True)["expected"]
    run(chains.job, chains.run, *longer)
    assert expected["files"] == pytest.approx(len(snapshot(chains.run)), rel=0.4)
