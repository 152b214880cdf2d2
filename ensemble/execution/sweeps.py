"""Computing the members of a sweep, and how a part holds them.

A part has the arrays `parameters/NAME` and `error`, with one entry a member, and the outputs as
`storage.layouts` packs them.
"""

import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.design.designs import Design
from firnfleet.ensemble.design.streams import Streams, Use, stream
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.calls import Caller, CallFailed, checked_outputs, narrow
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.isolation.fresh import Call
from firnfleet.ensemble.execution.isolation.members import MemberChecks
from firnfleet.ensemble.execution.kept_files import keep_files
from firnfleet.ensemble.execution.settling import Checkpoints
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.model.output_values import TEXT
from firnfleet.ensemble.model.outputs import Clean, Outcome, size_of
from firnfleet.ensemble.model.variables import Outputs
from firnfleet.ensemble.storage.layouts import pack, unpack
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Record, Store

_MOST_MEMBERS_IN_A_PART = 50_000


@dataclass
class SweepWork:
    """Runs `member(values, rng)` over a design. Seeding takes time, so it needs `uses_rng`.

    Files of the working folder that match a pattern in `keep` are kept, and the outputs that are
    named in `single` are stored in single precision.
    """

    store: Store
    design: Design
    member: Callable[[Mapping[str, Any], np.random.Generator], Outputs]
    seed: int
    uses_rng: bool
    caller: Caller
    keep: Collection[str] = ()
    single: Collection[str] = ()

    def __post_init__(self) -> None:
        guards = None if self.caller.restart else self.caller.guards  # each call has a process
        self._checks = guards and MemberChecks(guards, self.design, self.call_again)

    def perform(self, task: Task, control: Control) -> TaskResult:
        """Compute members until a commit is due, or a stop or fault comes, and commit them."""
        part, checks = task.part, self._checks
        members = range(part.start, min(part.stop, part.start + _MOST_MEMBERS_IN_A_PART))
        columns = self.design.columns(members.start, members.stop)
        earlier = list(_unpack(self.store, task.source)) if task.source else []
        compute = self._computing(members, columns, task, control, keep=True)
        compute = checks.begin(compute, task, control) if checks else compute
        outcomes: list[Outcome] = []
        checkpoints, held, failure = Checkpoints(0), 0, None
        try:
            for row, index in enumerate(members):
                is_done = earlier and not isinstance(earlier[row], str)
                outcomes.append(outcome := earlier[row] if is_done else compute(index))
                checkpoints.add(row + 1)
                held += size_of(outcome)
                if control.due(held) and not earlier:
                    break
        except Interrupted:
            pass
        except RunError as error:
            failure = error
        del outcomes[checkpoints.settled(len(outcomes), control) :]
        unsettled = control.is_exposed() and not control.stopping
        record, called = self.caller.record(), {}
        record |= {"restart": True} if self.caller.restart else {}
        if checks:
            called = dict(zip(members, outcomes, strict=False))
            reused = (
                index for index, old in enumerate(earlier, part.start) if type(old) is not str
            )
            for index in (*task.lost, *reused):
                called.pop(index, None)
            if (checked := checks.before_commit(called, task, control)) is None:
                return TaskResult(task, part.start)
            record |= checked
        outcomes += earlier[len(outcomes) :]  # a second try replaces the whole of its part
        done = replace(part, stop=part.start + len(outcomes))
        if outcomes:
            arrays, packed = _pack(outcomes)
            for name, column in columns.items():
                kind = TEXT if column.dtype == object else column.dtype  # which keeps all digits
                arrays[f"parameters/{name}"] = column[: len(outcomes)].astype(kind, copy=False)
            self.store.commit(done, arrays, packed | record | control.cost())
        if failure:
            raise failure
        if checks:
            checks.after_commit(called, columns, task, control)
        failed = [*map(type, outcomes)].count(str)
        return TaskResult(task, done.stop, failed, unsettled=unsettled)

    def call_again(self, call: Call, task: Task, control: Control) -> Outcome:
        """Compute one member. The call's `arguments` say whether to keep the files it returns."""
        members = range(call.number, call.number + 1)
        columns = self.design.columns(members.start, members.stop)
        return self._computing(members, columns, task, control, keep=call.arguments)(call.number)

    def _computing(
        self,
        members: range,
        columns: Mapping[str, NDArray[Any]],
        task: Task,
        control: Control,
        *,
        keep: bool,
    ) -> Callable[[int], Outcome]:
        """Return a function that computes any of these members in this process."""
        caller = self.caller
        caller.begin(task)
        lists = {name: v if v.ndim > 1 else v.tolist() for name, v in columns.items()}
        vectors = [name for name, column in columns.items() if column.ndim > 1]
        unused, member = stream(self.seed, Use.MEMBER), control.meter.timed(self.member)
        streams, first = Streams(self.seed, Use.MEMBER, members.stop), members.start
        index, is_plain, alike = first, not (caller.work or self.single), self.design.alike
        take = streams.take if alike == 1 else lambda n: stream(self.seed, Use.MEMBER, n // alike)
        # A member that restarts needs all its files until it is stored.
        transfer = (shutil.copy if caller.restart else shutil.move) if keep else None

        def model() -> Clean:
            values, row = {}, index - first
            for name, column in lists.items():  # a comprehension would cost a call
                values[name] = column[row]
            for name in vectors:
                values[name] = values[name].copy()  # the member may change it
            rng = take(index) if self.uses_rng else unused
            if is_plain:
                return checked_outputs(member(values, rng))
            workdir = caller.work and Path.cwd()
            outputs = checked_outputs(member(values, rng))
            narrow(outputs, self.single, "It ")
            if workdir and caller.work:
                keep_files(outputs, self.keep, workdir, caller.work.parent, transfer)
            return outputs

        def compute(number: int) -> Outcome:
            nonlocal index
            if (index := number) in task.lost:
                return caller.lost(index, task.lost[index], control)
            try:
                outputs = caller.call(model, index, (index // alike,), control)
            except CallFailed as failure:
                return str(failure)
            if control.cold:
                control.warm_up(caller.time_limit)
            return outputs

        return compute


def _pack(outcomes: list[Outcome]) -> tuple[dict[str, NDArray[Any]], Record]:
    """Return the arrays of a part, and a record from which `status` can count failures."""
    arrays, record = pack(outcomes)
    errors = [outcome if isinstance(outcome, str) else "" for outcome in outcomes]
    arrays["error"] = np.array(errors, dtype=TEXT)
    places = arrays["layout"]
    starts = np.flatnonzero(np.diff(places, prepend=-2))
    return arrays, {
        **record,
        "runs": np.column_stack([places[starts], np.diff(starts, append=len(places))]).tolist(),
        "first_error": next(filter(None, errors), None),
    }


def _unpack(store: Store, part: Part) -> Iterator[Outcome]:
    arrays = store.read(part)
    rows = zip(unpack(arrays, store.record(part)), arrays["error"].tolist(), strict=True)
    return (error if outputs is None else outputs for outputs, error in rows)
