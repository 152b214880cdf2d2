"""Calling a user's model once: its time limit, random seeds, working folder and errors."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from firnfleet.ensemble.errors import InputError, RunError, Unfinished, describe
from firnfleet.ensemble.execution import machine_faults
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.global_generators import GlobalGenerators
from firnfleet.ensemble.execution.isolation.guards import Guards
from firnfleet.ensemble.execution.isolation.shared_files import SharedFiles
from firnfleet.ensemble.execution.settling import settle
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.execution.workdirs import LastingWorkdirs, Workdirs
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.outputs import Clean, clean_outputs, labels_of
from firnfleet.ensemble.storage.store import Record

Answer = TypeVar("Answer")

_LONGEST_ERROR = 2000  # characters
_KILLS_WITH_RESTART = 10


class BadAnswer(Exception):
    """The model returned something that cannot be used. The message says why."""


class CallFailed(Exception):
    """A call raised, gave a bad answer, hung or crashed. The message can be stored."""

    def __init__(self, message: str, *, bad_answer: bool = False) -> None:
        super().__init__(message)
        self.bad_answer = bad_answer


@dataclass
class Caller:
    """Makes the model's calls in one process.

    With `seed`, the global generators are seeded for each call. With `work`, each call runs in its
    own folder under that path, named `prefix` and a number. `guards` are the checks on a user's
    model. A `single_use` process makes only one call, which therefore gets the allowance for set-up
    on top of its time limit. With `restart`, the folders are under that path, and outlast calls.
    """

    time_limit: float | None = None
    seed: int | None = None
    work: Path | None = None
    guards: Guards | None = None
    single_use: bool = False
    prefix: str = "member"
    restart: Path | None = None

    def __post_init__(self) -> None:
        self.drew = False
        """Whether the last call drew from a global generator."""
        self._first_call = True
        self._generators = None if self.seed is None else GlobalGenerators()
        self._workdirs: Workdirs | None = None
        self._files: SharedFiles | None = None
        self._memory_kills = 0

    def begin(self, task: Task) -> None:
        """Prepare for the calls of a new task."""
        self._files = self.guards.files if self.guards and task.concurrent else None
        self._memory_kills = machine_faults.memory_kills()

    def call(
        self,
        model: Callable[[], Answer],
        number: int,
        noise: tuple[int, ...],
        control: Control,
        point: object = None,
    ) -> Answer:
        """Make call `number`, with the global generators seeded by `noise`, and return its answer.

        The call is repeated if it drew random numbers while unseeded, if it was slow while setting
        up, or if its program was killed. `point` identifies the arguments, where several
        numbers may share them. Raises `CallFailed`, `Interrupted` if the run must stop,
        `Unfinished`, or `RunError` if the machine is at fault.
        """
        generators, limit, files, kills = self._generators, self.time_limit, self._files, 0
        while not control.stopping:
            seeded = False
            if generators and generators.seeding:
                generators.seed(self.seed or 0, *noise)
                seeded = True
            began = time.monotonic() if limit and control.cold and not self.single_use else None
            if files:
                files.before_call()
            answer = (self._in_folder if self.work else self._attempt)(model, number, control)
            if files:
                files.after_call(point or number)
            if self._first_call and self.guards:
                self._first_call = False
                self.guards.generators.after_first_call(is_only=bool(self.restart))
            if generators:
                self.drew = generators.drawn()
                if self.drew and not seeded:
                    continue
            if limit and began is not None and time.monotonic() - began > limit:
                control.warm_up(limit)  # it may have been setting up: see if it is quick this time
                continue
            if self.restart:
                if isinstance(answer, Unfinished):
                    raise answer
                settle(control)  # its folder is about to go, so it must not be withdrawn later
            if control.stopping:  # the signal may have changed what the model gave
                break
            if isinstance(answer, BaseException):
                kills += 1
                name = f"{self.prefix}-{number}"
                printed = self.folders(control).last_printed(name) if self.work else ""
                if kills <= self._kills_allowed() and machine_faults.was_killed(answer, printed):
                    continue
                raise self._failure(answer, number, control)
            if self.work:
                self.folders(control).discard(f"{self.prefix}-{number}")
            return answer
        raise Interrupted

    def lost(self, number: int, error: str, control: Control) -> str:
        """Keep the folder of a call that failed or killed its process, and return its error.

        Raises `RunError` if what the call printed shows a fault of the machine.
        """
        error = error[:_LONGEST_ERROR].encode(errors="backslashreplace").decode()
        if not self.work:
            return error
        name, folders = f"{self.prefix}-{number}", self.folders(control)
        if fault := machine_faults.fault_in(folders.last_printed(name)):
            raise RunError(machine_faults.advice(name, fault))
        return folders.keep(name, error)

    def record(self) -> Record:
        """Return keys for the part's record. Raise `InputError` if the calls cannot be trusted."""
        if not self.guards:
            return {}
        self.guards.check_inputs()
        return self._files.record() if self._files else {}

    def _kills_allowed(self) -> int:
        """A member that restarts has long to be hit by chance, and loses little each time."""
        is_by_chance = self.restart and machine_faults.memory_kills() == self._memory_kills
        return _KILLS_WITH_RESTART if is_by_chance else 1

    def _failure(self, error: BaseException, number: int, control: Control) -> Exception:
        if isinstance(error, Unfinished):
            return InputError(
                "study: the model raised Unfinished, so its folder must be kept. That takes a "
                "sweep or the emulator with restart = true, and a function that takes `workdir`."
            )
        if isinstance(error, BadAnswer):
            return CallFailed(self.lost(number, str(error), control), bad_answer=True)
        fault = machine_faults.fault_behind(error, self.work or Path())
        if machine_faults.was_killed(error) and machine_faults.memory_kills() > self._memory_kills:
            fault = machine_faults.OUT_OF_MEMORY
        if fault:
            cause = f"{fault} ({describe(error)[:_LONGEST_ERROR]})"
            return RunError(machine_faults.advice(f"{self.prefix}-{number}", cause))
        return CallFailed(self.lost(number, describe(error), control))

    def _in_folder(
        self, model: Callable[[], Answer], number: int, control: Control
    ) -> Answer | BaseException:
        folders = self.folders(control)
        with folders.inside(f"{self.prefix}-{number}"):
            answer = self._attempt(model, number, control)
        if not folders.intact:
            raise Interrupted
        return answer

    def _attempt(
        self, model: Callable[[], Answer], number: int, control: Control
    ) -> Answer | BaseException:
        try:
            try:
                control.enter(number, self.time_limit)
                return model()
            finally:
                control.leave()
        except (Exception, SystemExit, Interrupted) as error:
            control.leave()
            return error

    def folders(self, control: Control) -> Workdirs:
        """Return the working folders, of a model that takes one."""
        assert self.work
        if not self._workdirs and self.restart:
            self._workdirs = LastingWorkdirs(self.work, self.restart)
        self._workdirs = self._workdirs or Workdirs(self.work, control.worker)
        return self._workdirs


def checked_outputs(outputs: object) -> Clean:
    """Copy outputs within the call, while the files that they may be read from still exist."""
    try:
        return clean_outputs(outputs)
    except TypeError as error:
        raise BadAnswer(str(error)) from None


def narrow(outputs: Clean, names: Collection[str], subject: str = "") -> None:
    """Round the outputs that have these names to 32-bit floats. `subject` begins a message."""
    for name in filter(outputs.__contains__, names):
        if (kind := labels_of(outputs).get(name, PLAIN).kind) != "number":
            raise BadAnswer(
                f"{subject}gives {name} as a {kind}, which cannot be float32. Remove its dtype."
            )
        try:
            with np.errstate(all="ignore", over="raise"):
                outputs[name] = np.asarray(outputs[name]).astype(np.float32)
        except FloatingPointError:
            raise BadAnswer(
                f"{subject}gives a value of {name} that overflows float32, which ends at 3.4e38. "
                "Return NaN for a missing value, or remove its dtype."
            ) from None
