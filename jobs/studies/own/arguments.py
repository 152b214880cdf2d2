"""The arguments of a user's function, and those among them that the runner supplies."""

import inspect
import logging
import secrets
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.execution.deadlines import seconds_left
from firnfleet.ensemble.execution.processes import OF_CALL, end_marked
from firnfleet.jobs.config.jobfile import Job

SUPPLIED = frozenset({"rng", "workdir", "launcher", "seconds_left"})


@dataclass(frozen=True)
class Surroundings:
    """What a worker tells its calls, besides their random numbers."""

    launcher: Sequence[str] = ()
    time_limit: float | None = None

    @contextmanager
    def of_call(self, takes: Collection[str]) -> Iterator[dict[str, Any]]:
        """Yield the arguments that a function `takes`, and afterwards end any ranks left."""
        given: dict[str, Any] = {}
        mark = secrets.token_hex(8) if self.launcher else ""
        if "workdir" in takes:
            given["workdir"] = Path.cwd()
        if "seconds_left" in takes:
            given["seconds_left"] = seconds_left(self.time_limit)
        if "launcher" in takes:
            given["launcher"] = ["env", f"{OF_CALL}={mark}", *self.launcher] if mark else []
        try:
            yield given
        finally:
            if mark:
                end_marked(OF_CALL, mark)


def check_signature(function: Callable[..., Any], job: Job, given: list[str]) -> frozenset[str]:
    """Refuse keywords that the function would not take, or lacks. Return those that we supply."""
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    known = [argument.name for argument in named if argument.name != "rng"]
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        for name in given:
            if name not in known:
                key = f"data.{name}" if name in job.data else f"parameters.{name}"
                raise InputError(
                    f"{key}: {job.study} takes no such keyword. {nearest(name, known)}"
                )
    ours = SUPPLIED - {*given, *getattr(function, "keywords", ())}
    for argument in named:
        if argument.default is argument.empty and argument.name not in (*given, *ours):
            raise InputError(f"parameters.{argument.name}: {job.study} needs this key. Add it.")
    return ours & {argument.name for argument in named}


def check_needs(job: Job, takes: Collection[str]) -> None:
    """Refuse or warn of keys that are of no use to a function that `takes` only these."""
    for key in ("restart", "keep"):
        if getattr(job.calls, key, None) and "workdir" not in takes:
            raise InputError(
                f"{'sweep' if job.sweep else 'chains'}.{key}: this is about a member's folder. "
                f"Give {job.study} an argument `workdir`, or remove the key."
            )
    if job.resources.ranks and "launcher" not in takes:
        logging.getLogger("firnfleet").warning(
            "resources.ranks is %d, but %s has no argument `launcher` with which to start them.",
            job.resources.ranks,
            job.study,
        )
