"""The child process in which a worker computes. `worker.py` starts it and watches it."""

import io
import json
import mmap
import os
import pkgutil
import signal
import sys
import threading
import traceback
from dataclasses import asdict

from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.control import STOP_FLAG, Control, Work
from firnfleet.ensemble.execution.environment import keep_freed_memory
from firnfleet.ensemble.execution.machine_faults import is_of_machine
from firnfleet.ensemble.execution.processes import is_readable
from firnfleet.ensemble.execution.stopping import SIGNALS
from firnfleet.ensemble.execution.tasks import Task, TaskResult

_IDLE_LIMIT = 600  # seconds: under a scheduler that lives on, nobody may come to end this process


def main(factory: str, argument: str, worker: str, orders: int, replies: int, marker: int) -> None:
    """Read tasks from the pipe `orders` and write results to `replies`, as lines of JSON.

    `marker` is the file behind `control.MARKER`.
    """
    keep_freed_memory()
    control = Control(mmap.mmap(marker, STOP_FLAG + 1), worker)
    control.listen()
    _reset_handlers_in_forks()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # a crash must not take what was printed
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for descriptor in (orders, replies, marker):
        os.set_inheritable(descriptor, False)

    work: Work | None = None
    with os.fdopen(orders) as reader, os.fdopen(replies, "w", buffering=1) as writer:
        while is_readable(orders, _IDLE_LIMIT) and (line := reader.readline()):
            task = Task.from_json(json.loads(line))
            try:
                work = work or pkgutil.resolve_name(factory)(argument, *filter(None, [task.site]))
                control.listen()
                control.begin_task()
                result = work.perform(task, control)
            except Exception as error:
                expected = isinstance(error, InputError | RunError)
                message = str(error) if expected else traceback.format_exc()
                bad_input, of_machine = isinstance(error, InputError), is_of_machine(error)
                result = TaskResult(
                    task, task.part.start, 0, message, bad_input, of_machine=of_machine
                )
            sys.stdout.flush()
            print(json.dumps(asdict(result)), file=writer)
            if (
                control.stopping or control.is_spent
            ):  # a signal may have left the model in any state
                return


def _reset_handlers_in_forks() -> None:
    """Reset our signal handlers in any process that the model forks, as `Pool.terminate` needs.

    Signals are blocked during the fork, since one that came before the reset would be lost.
    """
    mask = threading.local()

    def hold() -> None:
        mask.before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)

    def release() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask.before)

    def reset() -> None:
        signal.set_wakeup_fd(-1)
        for number in SIGNALS:
            if isinstance(getattr(signal.getsignal(number), "__self__", None), Control):
                signal.signal(number, signal.SIG_DFL)
        release()

    os.register_at_fork(before=hold, after_in_parent=release, after_in_child=reset)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3], *map(int, sys.argv[4:]))
