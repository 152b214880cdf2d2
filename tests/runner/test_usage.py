"""What a result says that its run used, and which back end an environment gets."""

import json
import zipfile
from pathlib import Path

import pytest

import firnfleet
from firnfleet.ensemble.execution.backends.mpi import started_by_launcher
from firnfleet.jobs.terminal.screen import print_summary
from tests.runner.helpers import CHAINS, SWEEP, run, write_job

MODEL = """
import time
from pathlib import Path
import numpy as np

def work(a, seconds):
    began = time.perf_counter()
    time.sleep(seconds)
    with Path(__file__).with_name("seconds").open("a") as file:
        print(a, time.perf_counter() - began, file=file)

def outputs(a, kind):
    work(a, 0.2)
    return {"y": HELD[:2].sum()}

def log_likelihood(a, b):
    work(a, 0.02)
    return -a * a

HELD = np.ones(2**25)
"""


@pytest.mark.parametrize(
    ("text", "size"),
    [(SWEEP, ["sweep.members=4"]), (CHAINS, ["chains.warmup=2", "chains.draws=6"])],
    ids=["sweep", "chains"],
)
def test_usage_agrees_with_the_models_own_clock(tmp_path, capsys, text, size):
    summary = run(write_job(tmp_path, text, MODEL), tmp_path / "run", *size)
    usage = summary["usage"]
    calls = dict(line.split() for line in (tmp_path / "seconds").read_text().splitlines())
    slept = sum(map(float, calls.values()))  # a call that is repeated as a check counts once
    assert 0 < usage["model_share"] < 1
    assert 3600 * usage["cpu_hours"] * usage["model_share"] == pytest.approx(slept, rel=0.3)
    assert 2**28 < usage["peak_memory_bytes"] < 2**29 + 2**28
    print_summary(summary)
    assert f"at most {usage['peak_memory_bytes'] / 2**20:.0f} MiB" in capsys.readouterr().out


def unpack_sweep(archive, folder):
    with zipfile.ZipFile(Path(__file__).with_name(archive)) as opened:
        opened.extractall(folder)
    return folder / "sweep"


def test_parts_of_format_1_count(tmp_path):
    usage = firnfleet.merge(unpack_sweep("format_1.zip", tmp_path), tmp_path / "new.zarr")["usage"]
    assert usage["cpu_hours"] > 0 and usage["model_share"] is None


def test_every_version_of_a_package_is_listed(tmp_path):
    out = unpack_sweep("format_2.zip", tmp_path)
    manifest = json.loads((out / "run.json").read_text())
    manifest["versions"]["numpy"] = "1.0"
    (out / "run.json").write_text(json.dumps(manifest))
    old = firnfleet.merge(out, report=False)

    new = run(out / "job.toml", out, "sweep.members=8")
    assert new["usage"]["cpu_hours"] > old["usage"]["cpu_hours"] and new["usage"]["model_share"]
    first, *later = firnfleet.open_result(out).attrs["provenance"]["all_versions"]["numpy"]
    assert first == "1.0" and f"numpy 1.0 and {later[0]}" in "".join(new["warnings"])


@pytest.mark.parametrize(
    ("variables", "mpi"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, False),
    ],
)
def test_only_one_of_several_tasks_chooses_mpi(monkeypatch, variables, mpi):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert started_by_launcher() == mpi
