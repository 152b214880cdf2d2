"""The process that tests' workers are forked from. It has done the imports that most of them need.

Imports take longer than most tests' jobs. A fork runs the real `child.main`, over the real pipes.
"""

import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np

from firnfleet.ensemble.execution import child
from firnfleet.ensemble.execution.environment import SAME_BITS
from firnfleet.ensemble.execution.usage import package_versions

IMPORTS = (
    "firnfleet.jobs.runs.work",
    "firnfleet.jobs.runs.merging",
    "firnfleet.jobs.readers.table",
    "scipy.signal",
    "scipy.stats",
    "xarray",
    "dask.array",  # which xarray imports for its first array
)


@contextmanager
def serving(address):
    """Start the process that forks, and have it listen at `address`."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, "-P", __file__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            env=os.environ | SAME_BITS,
            pass_fds=[listener.fileno()],
            process_group=0,
        )
    with server:
        yield
        server.kill()  # after a few quick tests, it is still importing


def _serve(listener):
    """Fork a worker for each caller, and tell its id and then its status. End with pytest."""
    _do_imports()
    callers = {}
    deaths, signals = socket.socketpair()
    signals.setblocking(False)
    signal.set_wakeup_fd(signals.fileno())
    signal.signal(signal.SIGCHLD, lambda number, frame: None)
    while sys.stdin not in (ready := select.select([sys.stdin, listener, deaths], [], [])[0]):
        if deaths in ready:
            deaths.recv(4096)
            _tell_deaths(callers)
            continue
        caller = listener.accept()[0]
        order, descriptors = socket.recv_fds(caller, 2**18, 8)[:2]
        if not (pid := os.fork()):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (listener, deaths, signals, caller, *callers.values()):
                each.close()
            _work(json.loads(order), *descriptors)
        callers[pid] = caller
        for descriptor in descriptors:
            os.close(descriptor)
        with suppress(OSError):
            os.setpgid(pid, pid)
        with suppress(OSError):
            caller.send(b"%d" % pid)


def _do_imports():
    from numba.core.registry import cpu_target

    for module in IMPORTS:
        importlib.import_module(module)
    cpu_target.target_context.refresh()  # Numba's own late imports
    package_versions()


def _tell_deaths(callers):
    while callers and (death := os.waitpid(-1, os.WNOHANG))[0]:
        with callers.pop(death[0]) as caller, suppress(OSError):
            caller.send(b"%d" % os.waitstatus_to_exitcode(death[1]))


def _work(order, stdout, stderr, *descriptors):
    os.setpgid(0, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    folder, environment, arguments = order
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    np.random.seed()  # noqa: NPY002 - or all forks would draw the same
    child.main(*arguments, *descriptors)
    sys.exit()


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
