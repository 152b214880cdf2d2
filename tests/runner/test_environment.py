"""What Dask's nanny sets in the environment neither slows a worker nor stays with the caller."""

import os
import platform

import pytest

import firnfleet
from tests.runner.helpers import run, write_job

PAGES = 2000
MODEL = f"""
import mmap, resource

def outputs(a):
    for _ in range(3):  # the first rounds grow the heap
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        blocks = [b"x" * (20 * mmap.PAGESIZE) for _ in range({PAGES} // 20)]
        del blocks
    return {{"faults": resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before}}
"""


def page_faults(folder, **options):
    """Count the pages that a model must ask for again, just after it has freed them."""
    job = write_job(folder, 'study = "model.py:outputs"\nparameters.a = 2', MODEL)
    run(job, folder / "run", **options)
    return firnfleet.open_result(folder / "run")["members"]["faults"].item()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set up")
def test_a_worker_keeps_freed_memory_under_dask_but_not_against_its_user(tmp_path, monkeypatch):
    unset = {"PYTHONHASHSEED", "MALLOC_TRIM_THRESHOLD_", "MKL_NUM_THREADS"}
    for name in unset:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert page_faults(tmp_path / "dask", backend="dask", workers=1) < PAGES / 10
    assert not unset & set(os.environ) and os.environ["OMP_NUM_THREADS"] == "3"
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "4096")
    assert page_faults(tmp_path / "serial") > PAGES / 2
