"""The contract that every back end keeps."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.backends.choice import choose_backend
from firnfleet.ensemble.execution.tasks import Task, TaskResult, WorkerSpec
from firnfleet.ensemble.storage.parts import MEMBERS, Part
from tests.runner.helpers import mpiexec

SLOW, BROKEN = 100, 200


class Counting:
    """Work that reports a task's length, waits to be interrupted, or fails."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def perform(self, task, control):
        if task.part.start == BROKEN:
            raise RunError("broken")
        if task.part.start != SLOW:
            return TaskResult(task, task.part.stop, failed=task.part.length)
        (self.folder / "started").touch()
        while not control.stopping:
            time.sleep(0.01)
        return TaskResult(task, SLOW + 1)


def gather(backend, count):
    results, deadline = [], time.monotonic() + 120
    while len(results) < count and time.monotonic() < deadline:
        results += backend.collect(0.1)
    return sorted(results, key=lambda result: result.task.part)


def keep_contract(name, folder):
    with choose_backend(name, 2 if name in ("local", "dask") else None, None) as fleet:
        if fleet is None:
            return
        with fleet.launch(
            WorkerSpec("tests.runner.test_backends:Counting", folder, "test")
        ) as backend:
            assert backend.workers == (1 if name == "serial" else 2)
            assert backend.collect(0.01) == []

            tasks = [Task(Part(MEMBERS, i, 2 * i + 1)) for i in range(7)]
            backend.submit(tasks)
            assert gather(backend, 7) == [TaskResult(t, t.part.stop, t.part.length) for t in tasks]

            backend.submit([Task(Part(MEMBERS, BROKEN, BROKEN + 1))])
            assert [result.error for result in gather(backend, 1)] == ["broken"]

            backend.submit([Task(Part(MEMBERS, SLOW, SLOW + 9 + i)) for i in range(5)])
            while not Path(folder, "started").exists():
                assert backend.collect(0.05) == []
            backend.interrupt()
            reached = [result.reached for result in gather(backend, 5)]
            assert len(reached) == 5
            assert set(reached) == {SLOW, SLOW + 1}


@pytest.mark.parametrize("name", ["serial", "local", "dask", "mpi"])
def test_contract(name, tmp_path, monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    if name == "mpi":
        subprocess.run([*mpiexec(2), sys.executable, __file__, tmp_path], check=True, timeout=200)
    else:
        keep_contract(name, str(tmp_path))


if __name__ == "__main__":
    keep_contract("mpi", sys.argv[1])
