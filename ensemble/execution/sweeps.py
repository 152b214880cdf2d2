"""Computing the members of a sweep, and how a part holds them.

A part has the arrays `parameters/NAME` and `error`, with one entry a member, and the outputs as
`storage.layouts` packs them.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.design.designs import Design
from firnfleet.ensemble.design.streams import Streams, Use, stream
from firnfleet.ensemble.execution.calls import Caller, CallFailed, checked_outputs
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.outputs import Clean, size_of
from firnfleet.ensemble.storage.layouts import pack, unpack
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Record, Store
from firnfleet.ensemble.variables import Outputs

Outcome = Clean | str
"""A member's outputs, or its error."""

_MOST_MEMBERS_IN_A_PART = 50_000


@dataclass(frozen=True)
class SweepWork:
    """Runs `member(values, rng)` over a design. Seeding a stream takes time, hence `uses_rng`."""

    store: Store
    design: Design
    member: Callable[[Mapping[str, Any], np.random.Generator], Outputs]
    seed: int
    uses_rng: bool
    caller: Caller

    def perform(self, task: Task, control: Control) -> TaskResult:
        part = task.part
        stop = min(part.stop, part.start + _MOST_MEMBERS_IN_A_PART)
        columns = self.design.columns(part.start, stop)
        lists = {name: v if v.ndim > 1 else v.tolist() for name, v in columns.items()}
        vectors = [name for name, column in columns.items() if column.ndim > 1]
        earlier = list(_unpack(self.store, task.source)) if task.source else []
        unused, member = stream(self.seed, Use.MEMBER), control.meter.timed(self.member)
        streams = Streams(self.seed, Use.MEMBER, stop)

        def compute() -> Clean:
            values = {name: column[row] for name, column in lists.items()}
            for name in vectors:
                values[name] = values[name].copy()  # the member may change it
            rng = streams.take(index) if self.uses_rng else unused
            return checked_outputs(member(values, rng))

        outcomes: list[Outcome] = []
        held = 0
        for row, index in enumerate(range(part.start, stop)):
            if earlier and not isinstance(earlier[row], str):
                outcome: Outcome = earlier[row]
            elif index in task.lost:
                outcome = self.caller.lost(index, task.lost[index], control)
            else:
                try:
                    outcome = self.caller.call(compute, index, (index,), control)
                    if control.cold:
                        control.warm_up(self.caller.time_limit)
                except CallFailed as failure:
                    outcome = str(failure)
                except Interrupted:
                    break
            outcomes.append(outcome)
            held += size_of(outcome)
            if not earlier and control.due(held):
                break
        outcomes += earlier[len(outcomes) :]  # a second try replaces the whole of its part
        if not outcomes:
            return TaskResult(task, part.start)

        arrays, record = _pack(outcomes)
        for name, column in columns.items():
            arrays[f"parameters/{name}"] = column[: len(outcomes)]
        done = replace(part, stop=part.start + len(outcomes))
        self.store.commit(done, arrays, record | self.caller.record() | control.cost())
        return TaskResult(task, done.stop, sum(isinstance(outcome, str) for outcome in outcomes))


def _pack(outcomes: list[Outcome]) -> tuple[dict[str, NDArray[Any]], Record]:
    """Return the arrays of a part, and a record from which `status` can count failures."""
    arrays, record = pack(outcomes)
    errors = [outcome if isinstance(outcome, str) else "" for outcome in outcomes]
    arrays["error"] = np.array(errors, dtype=np.dtypes.StringDType())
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
