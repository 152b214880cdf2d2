"""Workers that are forks of one process, which has done the imports that most of them need.

Imports take longer than most tests' jobs. A fork runs the real `child.main`, over the real pipes.
Only jobs that pytest's own process runs get forks. Tests of what a worker inherits, imports or
outlives use the fixture `fresh_workers`, and get none.
"""

import gc
import importlib
import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np

from firnfleet.ensemble.execution import child
from firnfleet.ensemble.execution.environment import ONE_THREAD
from firnfleet.ensemble.execution.processes import is_readable

IMPORTS = (
    "firnfleet.jobs.runs.work",
    "firnfleet.ensemble.merging.crews",
    "scipy.signal",
    "scipy.stats",
    "xarray",
    "dask.array",  # which xarray imports for its first array
)


@contextmanager
def forking():
    """Give a function to stand for `worker._start_child`."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    command = [sys.executable, "-P", __file__, str(theirs.fileno())]
    options = {"env": os.environ | ONE_THREAD, "pass_fds": [theirs.fileno()], "process_group": 0}
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **options) as server, ours:
        theirs.close()
        yield partial(Fork, ours)
        server.kill()  # after a few quick tests, it is still importing


class Fork:
    """As much of `subprocess.Popen` as a worker uses."""

    def __init__(self, server, arguments, descriptors, environment):
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            order = json.dumps([str(Path.cwd()), environment, arguments]).encode()
            socket.send_fds(server, [order], [theirs.fileno(), 1, 2, *descriptors])
        self.pid, self._status, self._lock = int(self._news.recv(32)), None, threading.Lock()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=600):
        with self._lock:
            if self._status is None:
                if not is_readable(self._news.fileno(), timeout):
                    raise subprocess.TimeoutExpired("a forked worker", timeout)
                with self._news:
                    self._status = int(self._news.recv(32))
        return self._status

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _serve(orders):
    """For each order, fork a process that sees one worker through. End when the socket closes."""
    from numba.core.registry import cpu_target

    for module in IMPORTS:
        importlib.import_module(module)
    cpu_target.target_context.refresh()  # Numba's own late imports
    gc.freeze()
    while (received := socket.recv_fds(orders, 2**18, 8))[0]:
        order, descriptors = received[:2]
        if not os.fork():
            orders.close()
            _see_through(json.loads(order), *descriptors)
        for descriptor in descriptors:
            os.close(descriptor)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _see_through(order, news, *descriptors):
    """Fork a worker, and tell its id and then its status. Only a parent can learn that."""
    if not (pid := os.fork()):
        os.close(news)
        _work(order, *descriptors)
    for descriptor in descriptors:
        os.close(descriptor)
    with suppress(OSError):
        os.setpgid(pid, pid)
        os.write(news, b"%d" % pid)
        os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(0)


def _work(order, stdout, stderr, *descriptors):
    os.setpgid(0, 0)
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
