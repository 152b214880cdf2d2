"""A worker's child process that comes from `fork_server`."""

import json
import os
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from firnfleet.ensemble.execution.processes import is_readable

ADDRESS = "FIRNFLEET_TEST_FORKS"
"""The variable that names the server's socket."""


class Fork:
    """Stands for `worker._start_child`, with as much of `subprocess.Popen` as a worker uses."""

    def __init__(self, arguments, descriptors, environment, folder):
        self._news = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._news.connect(os.environ[ADDRESS])
        order = json.dumps([str(folder or Path.cwd()), environment, arguments]).encode()
        socket.send_fds(self._news, [order], [1, 2, *descriptors])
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
