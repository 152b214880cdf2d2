"""Fixtures for all tests."""

import os
from pathlib import Path

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, reference values and job files, which is no part of the project."""
    if not (SHARED / "jobs").is_dir():
        pytest.skip("the real data and reference values in ../shared are absent")
    return SHARED
