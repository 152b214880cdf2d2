"""Serial runs that other runs are compared with."""

import fcntl
import shutil

import pytest

from tests.runner.helpers import JOBS, MODEL, RICH_JOBS, RICH_MODEL, run, write_job


@pytest.fixture(scope="session")
def references(tmp_path_factory, pytestconfig):
    """A folder with `KIND/job.toml` and its finished run `KIND/run`, for a sweep and for chains.

    The first of pytest's processes to ask runs them, and each takes a copy.
    """
    own = tmp_path_factory.getbasetemp()
    common = own.parent if hasattr(pytestconfig, "workerinput") else own
    folder = common / "first-references"
    with (common / "references.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for kind, text in (JOBS | RICH_JOBS).items():
            if not (folder / kind / "run/summary.json").exists():
                job = write_job(folder / kind, text, MODEL if kind in JOBS else RICH_MODEL)
                run(job, folder / kind / "run")
        return shutil.copytree(folder, own / "references")


@pytest.fixture(params=JOBS)
def reference(request, references):
    return references / request.param


@pytest.fixture
def copy_of(references, tmp_path):
    """Copy a reference run, to be changed."""
    return lambda kind, name="copy": shutil.copytree(references / kind / "run", tmp_path / name)
