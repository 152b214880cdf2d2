"""The files that Python opens and the programs that it starts, from its audit events."""

import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Any


class Access(Enum):
    READ = auto()
    OVERWRITE = auto()
    ADD = auto()
    """A write that spoils no reader: appending, making a new file, or renaming into place."""
    RUN = auto()
    """The file is a program that is started, or one of its arguments."""


Listener = Callable[[Access, str], None]

_STARTS = {"subprocess.Popen", "os.posix_spawn", "os.system"}
_EVENTS = frozenset({"open", "os.rename", "ctypes.dlopen", *_STARTS})


def listen_to_files(listener: Listener) -> None:
    """Call the listener with each access and its absolute path, until the process ends."""

    def on_access(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS:
            with suppress(OSError, TypeError, ValueError):  # as for a descriptor in place of a name
                for access, name in _accesses(event, arguments):
                    listener(access, os.path.abspath(name))  # noqa: PTH100

    sys.addaudithook(on_access)


def _accesses(event: str, arguments: tuple[Any, ...]) -> Iterator[tuple[Access, str]]:
    if event in _STARTS:
        yield from ((Access.RUN, name) for name in _named_by_command(event, arguments))
    elif event == "os.rename":
        yield Access.ADD, os.fsdecode(arguments[1])
    elif not (name := os.fsdecode(arguments[0])).endswith(".pyc"):
        flags = arguments[2] if event == "open" else os.O_RDONLY
        if flags & (os.O_APPEND | os.O_EXCL):
            yield Access.ADD, name
        elif flags & (os.O_TRUNC | os.O_RDWR):
            yield Access.OVERWRITE, name
        elif not flags & os.O_WRONLY:
            yield Access.READ, name


def _named_by_command(event: str, arguments: tuple[Any, ...]) -> Iterator[str]:
    """Yield each word of a command as a path, and as the program that `PATH` gives for it."""
    given = arguments[:1] if event == "os.system" else arguments[1]
    folder = (arguments[2] if event == "subprocess.Popen" else None) or ""
    for argument in map(os.fsdecode, given):
        words = [argument]
        with suppress(ValueError):  # it is no line of a shell
            words += shlex.split(argument) if " " in argument else []
        for word in words:
            yield os.path.join(folder, word)  # noqa: PTH118
            yield from filter(None, [shutil.which(word)])
