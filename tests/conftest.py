"""Fixtures for all tests."""

import importlib
import os
import tempfile
from collections import Counter
from contextlib import ExitStack

import pytest

from benchmarks.real_data import DATA, HAS_DATA, NO_DATA

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("SLURM_CONF", os.devnull)  # or SLURM's commands look for a site's cluster
os.environ["PYTHONWARNINGS"] = "error:A fault in firnfleet"  # in commands and scripts too

MEMORY = "/dev/shm"
LONGEST_FILES = (
    "tests/slurm/test_endings.py",
    "tests/test_docs.py",
    "tests/test_samples.py",
    "tests/slurm/test_modes.py",
    "tests/slurm/test_survival.py",
    "tests/runner/test_same_numbers.py",
    "tests/runner/test_resume.py",
    "tests/own/test_chains.py",
    "tests/runner/test_soak.py",
    "tests/own/test_same_bits.py",
    "tests/runner/test_shared_merge.py",
    "tests/runner/test_failures.py",
)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Add processes for the tests that wait, on SLURM or on a signal, while the others compute."""
    return (os.cpu_count() or 1) + 2


def pytest_collection_modifyitems(items):
    """Start the longest files first, and then those with most tests, so that all end together."""
    files = {item: item.nodeid.partition("::")[0] for item in items}
    sizes = Counter(files.values())
    order = dict.fromkeys([*LONGEST_FILES, *(file for file, _ in sizes.most_common())])
    places = {file: place for place, file in enumerate(order)}
    items.sort(key=lambda item: places[files[item]])


def keep_files_in_memory():
    """Spare thousands of syncs the disk, if there is room and `TMPDIR` names no other place."""
    if "TMPDIR" not in os.environ and os.access(MEMORY, os.W_OK):
        room = os.statvfs(MEMORY)
        if room.f_bavail * room.f_frsize > 4e9 and not room.f_flag & os.ST_NOEXEC:
            os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY)


def pytest_configure(config):
    """Give all of the session's processes one cache of compiled kernels."""
    from firnfleet.jobs.runs.kernel_cache import VARIABLE, use_kernel_cache  # loads NumPy

    if not hasattr(config, "workerinput"):
        keep_files_in_memory()
        stack = ExitStack()
        config.add_cleanup(stack.close)
        folder = tempfile.TemporaryDirectory(prefix="firnfleet-", ignore_cleanup_errors=True)
        stack.enter_context(folder)
        cache = getattr(config, "cache", None)
        os.environ[VARIABLE] = str(cache.mkdir("firnfleet")) if cache else folder.name
        if getattr(config.option, "numprocesses", None):
            # The day's first import writes a stamp file, and fails if another does so at once.
            importlib.import_module("arviz")
    use_kernel_cache()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values, which is no part of the project."""
    if not HAS_DATA:
        pytest.skip(NO_DATA)
    return DATA


@pytest.fixture(scope="session")
def shared_jobs(shared):
    """The data folder's own job files, which it need not have."""
    if not (shared / "jobs").is_dir():
        pytest.skip(f"there are no job files in {shared / 'jobs'}")
    return shared / "jobs"
