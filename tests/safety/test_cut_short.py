"""A call that a stop or the machine cuts short is made again."""

import os
import signal
import time

import pytest

import firnfleet
from firnfleet.ensemble.execution import worker
from tests.runner.helpers import assert_same_results, run, start, wait_for
from tests.safety.models import chains, stored, sweep, write_program

SOLVER = """
trap 'exit $STATUS' TERM
for step in 1 2 3 4 5 6; do
    echo $step
    if [ $step = 3 ] && [ "$2" = "$PAUSE_AT" ]; then echo $$ >"$1"; sleep 60 >&- & wait; fi
done
"""
WRAPPER = """
def f(x, solver, workdir):
    command = [solver, Path(__file__).with_name("pid"), str(x)]
    return {"y": len(subprocess.run(command, check=True, stdout=-1).stdout.split())}
"""


def begin(job, **variables):
    """Start a run, and return it with the id of the process that has paused."""
    command = "run", job, "--out", job.parent / "run", "--backend=serial", "--no-report"
    driver, file = start(*command, env=os.environ | variables), job.with_name("pid")
    wait_for(lambda: file.exists() and file.read_text())
    return driver, int(file.read_text())


def assert_stops(driver):
    driver.terminate()
    printed = driver.communicate(timeout=100)[0]
    assert driver.returncode == 75, printed


@pytest.mark.parametrize(("status", "member"), [("0", "1"), ("1", "3"), ("0", "9")])
def test_a_program_that_hears_of_the_stop_first(tmp_path, status, member):
    write_program(tmp_path / "solver", SOLVER)
    job = sweep(tmp_path, WRAPPER, 9, 'data.solver.file = "solver"')
    driver, program = begin(job, STATUS=status, PAUSE_AT=member)
    os.kill(program, signal.SIGTERM)
    time.sleep(0.2)
    assert_stops(driver)
    run(job, tmp_path / "run")
    assert stored(tmp_path / "run") == [6] * 9


HANDLER = "signal.signal(signal.SIGTERM, lambda *_: asked.append(1))"
GRACEFUL = """
import signal
asked = []
{at_import}
def work(pause):
    {in_call}
    if pause and "PAUSE" in os.environ:
        Path(__file__).with_name("pid").write_text(str(os.getpid()))
        while not asked:
            time.sleep(0.01)
    return not asked
"""


@pytest.mark.parametrize("where", ["at_import", "in_call"])
def test_a_model_with_a_handler_of_its_own(tmp_path, where):
    model = GRACEFUL.format(**{"at_import": "", "in_call": "", where: HANDLER})
    job = sweep(tmp_path, model + "def f(x):\n    return {'y': work(x == 2)}", 9)
    driver, process = begin(job, PAUSE="1")
    os.kill(process, signal.SIGTERM)
    assert_stops(driver)
    run(job, tmp_path / "run")
    assert stored(tmp_path / "run") == [1] * 9


def test_chains_on_a_model_with_a_handler_of_its_own(tmp_path):
    model = GRACEFUL.format(at_import="", in_call=HANDLER)
    job = chains(tmp_path, model + "def f(x):\n    return -50 * (x - 0.5) ** 2 * work(x > 0.72)")
    assert_stops(begin(job, PAUSE="1")[0])
    run(job, tmp_path / "run")
    run(job, tmp_path / "unbroken")
    assert_same_results(tmp_path / "run", tmp_path / "unbroken")


def test_a_program_that_is_killed_once_is_run_again(tmp_path):
    model = """
def f(x, workdir):
    mark = Path(__file__).with_name(f"killed-{x}")
    subprocess.run(f"test -e {mark} || (touch {mark}; false) || kill -9 $$", shell=True, check=True)
    return {"y": x}
"""
    assert run(sweep(tmp_path, model, 2), tmp_path / "run")["failed"] == 0


FAULTS = {
    "No space left": "Path('/dev/full').write_text('output')",
    "MemoryError": "np.ones(2**55)",
    "quota exceeded": "subprocess.check_call('echo Disk quota exceeded; false', shell=True)",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_the_machine_is_no_failed_member(tmp_path, monkeypatch, fault):
    model = (
        f"def f(x, workdir):\n    if x == 5 and 'FULL' in os.environ:\n        {FAULTS[fault]}\n"
    )
    job = sweep(tmp_path, model + "    return {'y': x}", 9)
    with monkeypatch.context() as patch:
        patch.setenv("FULL", "1")
        with pytest.raises(firnfleet.RunError, match=f"cut short member-4: .*{fault}"):
            run(job, tmp_path / "run")
    assert firnfleet.status(tmp_path / "run")["failed"] == 0
    run(job, tmp_path / "run")
    assert stored(tmp_path / "run") == list(range(1, 10))


def test_a_full_disk_is_no_impossible_point(tmp_path, monkeypatch):
    model = (
        f"def f(x):\n    if x > 0.6 and 'FULL' in os.environ:\n        {FAULTS['No space left']}"
    )
    job = chains(
        tmp_path, model + "\n    return -50 * (x - 0.5) ** 2", 'chains.on_error = "reject"'
    )
    with monkeypatch.context() as patch:
        patch.setenv("FULL", "1")
        with pytest.raises(firnfleet.RunError, match="No space left"):
            run(job, tmp_path / "run")
    run(job, tmp_path / "run")
    run(job, tmp_path / "unbroken")
    assert_same_results(tmp_path / "run", tmp_path / "unbroken")


def test_a_kill_for_lack_of_memory_is_no_failed_member(tmp_path, monkeypatch):
    """The kernel's count of such kills is made to rise, since a real one could hit any process."""
    job = sweep(tmp_path, "def f(x):\n    os.kill(os.getpid(), 9)", 1)
    with monkeypatch.context() as patch:
        patch.setattr(worker, "memory_kills", time.monotonic_ns)
        with pytest.raises(firnfleet.RunError, match="lack of memory"):
            run(job, tmp_path / "run")
    assert run(job, tmp_path / "run")["failed"] == 1
