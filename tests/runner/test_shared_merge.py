"""A merge that is shared out gives the bytes of one process, and does nothing twice."""

import os
import shutil
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import firnfleet
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution import machine
from firnfleet.ensemble.execution.backends.local import LocalBackend
from firnfleet.ensemble.inference import diagnostics
from firnfleet.ensemble.merging import blocks, executors
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.store import Store
from firnfleet.jobs.runs.assembly import Merge, assemble
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.selection import Known
from tests.runner.helpers import (
    CHAINS,
    RICH_JOBS,
    assert_same_results,
    die_in_a_worker,
    mpiexec,
    parts,
    run,
    run_command,
    snapshot,
    start,
    wait_for,
    write_job,
)

SOBOL = """
study = "model.py:profile"
parameters = { a.uniform = [0, 1], b.uniform = [0, 1] }
sweep = { design = "sensitivity", members = 1024 }
"""
PROFILE = """
import numpy as np
def profile(a, b):
    if a > 0.99:
        raise ValueError(a)
    return {"y": a * np.arange(2500) + b}
"""


def files(result):
    return {path.relative_to(result): content for path, content in snapshot(result).items()}


@pytest.fixture(scope="module")
def runs(references, tmp_path_factory):
    folder = shutil.copytree(references, tmp_path_factory.mktemp("runs"), dirs_exist_ok=True)
    run(write_job(folder / "sobol", SOBOL, PROFILE), folder / "sobol/run")
    return folder


@pytest.fixture
def small_blocks(monkeypatch):
    for name, values in {"_ROW_BLOCK": 300, "_COLUMN_BLOCK": 120, "_SMALLEST_CHUNK": 1}.items():
        monkeypatch.setattr(blocks, name, values)


@pytest.fixture
def by_workers_alone(monkeypatch):
    """Fail a merge that falls back on this process."""
    monkeypatch.setattr(executors.Threads, "map", None)


@pytest.mark.parametrize("name", RICH_JOBS)
def test_small_blocks_on_threads_and_processes(runs, name, tmp_path, small_blocks, monkeypatch):
    source = runs / name / "run"
    monkeypatch.setattr(executors, "allowed_cores", lambda: 3)
    firnfleet.merge(source, tmp_path / "one", workers=1)
    firnfleet.merge(source, tmp_path / "threads")
    monkeypatch.setattr(executors, "_MANY_PARTS", 0)
    monkeypatch.setattr(executors.Threads, "map", None)
    firnfleet.merge(source, tmp_path / "processes")
    assert files(tmp_path / "one") == files(tmp_path / "threads") == files(tmp_path / "processes")
    assert len(files(tmp_path / "one")) > len(files(source / "result.zarr")) + 20
    assert_same_results(tmp_path / "one", source)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one", "processes", "threads"]


def test_trimmed_chains_in_small_blocks(runs, tmp_path, small_blocks):
    source = runs / "rich-chains/run"
    firnfleet.merge(source, tmp_path / "r", burn=33, thin=7, drop_chains=[0])
    whole, trimmed = (firnfleet.open_result(path) for path in (source, tmp_path / "r"))
    np.testing.assert_equal(
        trimmed["posterior/pair"].values, whole["posterior/pair"].values[1:, 33::7]
    )


def test_ranks_of_mpi(runs, tmp_path):
    source, flags = runs / "sobol/run", ["--out", tmp_path / "r", "--backend", "mpi"]
    done = run_command("merge", source, *flags, launcher=mpiexec(3))
    assert done.returncode == 0 and done.stdout.count("Wrote") == 1, done.stderr
    assert "not by the workers" not in done.stderr
    assert files(tmp_path / "r") == files(source / "result.zarr")


def test_a_large_run_is_merged_by_its_dask_workers(runs, tmp_path, monkeypatch, by_workers_alone):
    monkeypatch.setattr(executors, "_MANY_BYTES", 0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=2, threads_per_worker=1, protocol="tcp", **local) as cluster:
        options = {"backend": "dask", "scheduler": cluster.scheduler_address}
        run(runs / "rich-sweep/job.toml", tmp_path, **options)
    assert_same_results(tmp_path, runs / "rich-sweep/run")


def test_what_workers_fail_to_do_is_done_by_the_driver(tmp_path, monkeypatch, request, capsys):
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    parallelism = executors.Parallelism(
        launch=lambda spec: closing(LocalBackend(spec)), always=True
    )
    with parallelism.executor([], tmp_path / "result") as executor:
        assert executor.map(die_in_a_worker, [os.getpid()]) == ["done here"]
        assert executor.map(int, ["1", "2"]) == [1, 2]
        with pytest.raises(ValueError, match="ice"):
            executor.map(int, ["1", "ice"])
    assert capsys.readouterr().err.count("1 step(s) of the merge were done here") == 1
    assert not list(tmp_path.iterdir())


def test_killed_merge_of_many_ranks_leaves_the_former_result(runs, tmp_path):
    out = Path(shutil.copytree(runs / "sobol/run", tmp_path / "run"))
    before = files(out / "result.zarr")
    process = start("merge", out, "--no-report", "--backend", "mpi", launcher=mpiexec(2))
    wait_for(lambda: any(out.glob(".*.partial/members/y/c")))
    family = psutil.Process(process.pid).children(recursive=True)
    for member in [process, *family]:
        member.kill()
    process.communicate()
    psutil.wait_procs(family, timeout=10)
    assert list(out.glob(".*.partial")) and files(out / "result.zarr") == before
    firnfleet.merge(out, report=False)
    assert not list(out.rglob("*.partial")) and files(out / "result.zarr") == before


def test_a_resumed_sweep_reads_each_chunk_of_its_parts_once(runs, tmp_path, monkeypatch):
    out = Path(shutil.copytree(runs / "sobol/run", tmp_path / "run"))
    parts(out)[3].unlink()
    opened, read, record = Counter(), Store.read, Store.record

    def counted_read(store, part, *wanted, verify=False):
        opened[part.name] += verify
        return read(store, part, *wanted, verify=verify)

    def counted_record(store, part, *, verify=False):
        opened[part.name] += verify
        return record(store, part, verify=verify)

    monkeypatch.setattr(Store, "read", counted_read)
    monkeypatch.setattr(Store, "record", counted_record)
    run(out / "job.toml", out)
    assert opened == {path.name: 1 for path in parts(out)}


def test_the_merge_takes_the_last_check_of_chains(tmp_path, monkeypatch):
    judged, diagnose = Counter(), diagnostics.diagnose

    def counted(draws, **options):
        judged[draws.shape[1]] += 1
        return diagnose(draws, **options)

    monkeypatch.setattr(diagnostics, "diagnose", counted)
    summary = run(write_job(tmp_path, CHAINS), tmp_path / "run")
    assert judged[summary["draws"]] == 2  # once for each parameter
    firnfleet.merge(tmp_path / "run", tmp_path / "again")
    assert judged[summary["draws"]] == 4
    assert files(tmp_path / "again") == files(tmp_path / "run/result.zarr")


def test_a_check_of_fewer_draws_is_not_taken(runs, tmp_path):
    directory = RunDirectory.open(shutil.copytree(runs / "rich-chains/run", tmp_path / "run"))
    monitor = directory.monitor()
    monitor.check(directory.store.parts(), 200)
    assemble([directory], tmp_path / "r", Merge(known=Known(monitor=monitor)))
    assert_same_results(tmp_path / "r", runs / "rich-chains/run")


def test_damage_is_found_in_a_part_that_the_result_does_not_need(runs, tmp_path):
    out = Path(shutil.copytree(runs / "rich-chains/run", tmp_path / "run"))
    content = bytearray(parts(out)[-1].read_bytes())
    content[content.index(b'"shape"') + 1] ^= 1
    parts(out)[-1].write_bytes(content)
    summary = firnfleet.merge(out, tmp_path / "r", drop_chains=[2])
    assert summary["complete"] and parts(out)[-1].name in summary["warnings"][0]


@pytest.mark.parametrize("workers", [1, 2, 3, 7])
def test_workers_get_blocks_evenly(workers):
    for count in range(1, 70):
        found = executors.stretches(10 * count, 10, workers)
        assert [row for each in found for row in each] == list(range(10 * count))
        loads = [0] * workers
        for each in found:
            loads[loads.index(min(loads))] += len(each) // 10
        assert max(loads) == -(-count // workers)


def test_a_block_that_reads_back_wrong_is_refused(tmp_path):
    array = blocks.BlockedArray.cut(tmp_path, float, (50,), (), 50)
    blocks.RowWriter(array).append(np.arange(50.0))
    content = bytearray((tmp_path / "c/0").read_bytes())
    content[-chunks.CHECKSUM_BYTES - 1] ^= 1
    (tmp_path / "c/0").write_bytes(content)
    with pytest.raises(RunError, match="does not read back"):
        array.read_columns(())


def test_a_block_of_fill_values_is_a_file_whose_loss_is_noticed(tmp_path, small_blocks):
    array = blocks.BlockedArray.cut(tmp_path, float, (20,), (15,), 10)
    blocks.RowWriter(array).skip(20)
    columns = array.column_blocks()[-1]
    np.testing.assert_array_equal(array.read_columns(columns), np.full((20, 5), np.nan))
    (tmp_path / "c/1/0").unlink()
    with pytest.raises(RunError, match="Cannot read"):
        array.read_columns(columns)


def test_threads_are_held_to_the_cores_and_memory_that_are_granted(monkeypatch):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 2**40)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "12")
    assert machine.allowed_cores() == 12
    monkeypatch.setattr("dask.system.cpu_count", lambda: 5)
    assert machine.allowed_cores() == 5
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "400")
    assert executors.Threads().size == 3
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 2**28)
    assert executors.Threads().size == 1
