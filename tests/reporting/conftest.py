"""Small finished runs of a user's own function, whose texts are all awkward."""

import shutil

import pytest

from tests.runner.helpers import run, write_job

AWKWARD_MODEL = """
import numpy as np

def outputs(a, kind):
    if a > 0.9:
        raise ValueError(f"<script>alert({a:.3f})</script>")
    if a < 0.05:
        raise KeyError("too small")
    return {"y": 2 * a, "flat": 3.0, "series": a * np.arange(5), "field": a * np.ones((2, 3))}

def log_likelihood(a, kind):
    return -0.5 * ((a - 0.3) / 0.1) ** 2
"""

PARAMETERS = r"""
seed = 1
[parameters]
a = { uniform = [0, 1] }
kind = { choice = ["=1+1", "$x^$", "<i>wet</i>"] }
"""

SWEEP = r"""
[sweep]
design = "sensitivity"
members = 32
[variables]
y = { units = "‰", long_name = '<b>cost</b> in $ and $\oops' }
flat = { units = "=A1", long_name = "@SUM(A1)" }
series = { units = "m", dims = ["level"] }
"""


def finished(factory, job, model, *overrides):
    folder = factory.mktemp("job")
    run(write_job(folder, job, model), folder / "run", *overrides)
    return folder / "run"


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    job = f'study = "model.py:outputs"{PARAMETERS}{SWEEP}'
    return finished(tmp_path_factory, job, AWKWARD_MODEL)


@pytest.fixture(scope="session")
def chains(tmp_path_factory):
    """Far too short to converge."""
    job = f'study = "model.py:log_likelihood"{PARAMETERS}[chains]\ncount = 2\ndraws = 40'
    return finished(tmp_path_factory, job, AWKWARD_MODEL, "chains.warmup=20")


@pytest.fixture
def copy_of(tmp_path):
    """Give a function that copies a run's result, to be changed or written beside."""
    return lambda run: shutil.copytree(run / "result.zarr", tmp_path / "result.zarr")
