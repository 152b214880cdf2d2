"""A worker's tasks for populations: moving some particles, or making the next stage."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.control import PART_BYTES, Control, Interrupted
from firnfleet.ensemble.execution.likelihood import GuardedStepper
from firnfleet.ensemble.execution.likelihood_values import per_draw, unlike
from firnfleet.ensemble.execution.populations.parts import pack_stage, unpack_stage
from firnfleet.ensemble.execution.settling import Checkpoints
from firnfleet.ensemble.execution.stepping import (
    COUNTS,
    pack_derived,
    unpack_derived,
)
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.inference import tempering
from firnfleet.ensemble.inference.scatter import check_unchanged
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT
from firnfleet.ensemble.inference.tempering import Moved, Stage
from firnfleet.ensemble.model.outputs import Clean, clean_outputs, size_of
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.parts import STAGE, Part, chain_stream, cover
from firnfleet.ensemble.storage.store import Record, Store

_CALLS = 2**20  # numbers for the calls of one particle in one stage
_FROM_PRIOR = 1000  # draws, by which the mass within its bounds is known to 3 %
_BATCH_SECONDS = 5.0  # of work between chances to commit


class PopulationWork:
    """Performs the tasks of a `PopulationPlan`. `guard` makes the calls."""

    def __init__(
        self,
        store: Store,
        guard: GuardedStepper,
        joint: JointPrior,
        seed: int,
        size: int,
        thin: int,
        findings: Callable[[], Findings | None],
    ) -> None:
        self._store, self.stepper, self._joint = store, guard, joint
        self._seed, self._size, self._thin, self._findings = seed, size, thin, findings
        self._seconds_a_call, self._bytes_a_call = math.inf, 1

    def perform(self, task: Task, control: Control) -> TaskResult:
        if task.part.kind == STAGE:
            self._make_stage(task, control)
            return TaskResult(task, task.part.stop)
        return self._move(task, control)

    def _move(self, task: Task, control: Control) -> TaskResult:
        """Commit the whole batches, even if a stop or a failure cuts the next one short."""
        part, (stage, noise, _) = task.part, self._read_stage(task)
        self.stepper.begin(task, control)
        offset = part.start - part.start % self._size
        batches: list[tuple[Array, Array, list[Clean]]] = []
        reached, failure = part.start - offset, None
        checkpoints = Checkpoints((0, reached))
        try:
            while reached < part.stop - offset:
                group = next(group for group in stage.groups() if reached in group)
                calls, began = max(stage.moves, 1), time.monotonic()
                room = min(_BATCH_SECONDS / self._seconds_a_call, PART_BYTES / self._bytes_a_call)
                most = max(1, int(room / calls))
                wanted = range(reached, min(reached + most, group.stop, part.stop - offset))
                batches.append(self._batch(part.chain, offset, stage, noise, group, wanted))
                self._seconds_a_call = (time.monotonic() - began) / calls / len(wanted) + 1e-9
                reached = wanted.stop
                checkpoints.add((len(batches), reached))
                if task.lost or control.due(0):  # a lost call's process has to repeat the task
                    break
        except Interrupted:
            pass
        except RunError as error:
            failure = error
        kept, reached = checkpoints.settled((len(batches), reached), control)
        unsettled = control.is_exposed() and not control.stopping
        if batches := batches[:kept]:
            trails, notes, derived = zip(*batches, strict=True)
            arrays = {"trails": np.concatenate(trails), "notes": np.concatenate(notes)}
            packed, layout = pack_derived([row for batch in derived for row in batch])
            record = self.stepper.record() | control.cost() | layout
            self._store.commit(replace(part, stop=offset + reached), arrays | packed, record)
        if failure:
            raise failure
        return TaskResult(task, offset + reached, unsettled=unsettled)

    def _batch(
        self, chain: int, offset: int, stage: Stage, noise: Array, group: range, wanted: range
    ) -> tuple[Array, Array, list[Clean]]:
        """Return the trails, the notes and, in a sweep, the derived quantities of a batch."""
        counts = np.zeros((len(wanted), len(COUNTS)))
        derived: dict[tuple[int, int], Clean] = {}

        def call(particle: int, move: int, position: Array, noise: int | None = None) -> float:
            values = self._joint.values_at(position)
            if not self._joint.contains(values):
                return -math.inf
            self.stepper.number_calls_from((offset + particle) * _CALLS + move + 1, noise)
            answer, found = self.stepper.call(values)
            counts[particle - wanted.start] += self.stepper.take_counts()
            self._bytes_a_call = size_of(found) or self._bytes_a_call
            if stage.sweep >= 0:
                derived[particle, move] = found
            return answer

        rng = stream(self._seed, Use.PARTICLES, chain, offset + group.start)
        moved = tempering.move(stage, group, wanted, call, rng)
        rows = []
        if stage.sweep >= 0:
            for particle, last in zip(
                wanted, moved.last_accepted.astype(int).tolist(), strict=True
            ):
                if last < 0:  # it has not moved, so repeat the call that put it there
                    *position, stored = stage.particles[particle]
                    last = stage.moves
                    again = partial(call, particle, last, np.array(position), int(noise[particle]))
                    subject = f"A particle of population {chain} has a log-likelihood"
                    check_unchanged(subject, stored, again)
                rows.append(derived[particle, last])
        return moved.trails, np.column_stack([*moved[1:], counts]), rows

    def _make_stage(self, task: Task, control: Control) -> None:
        chain, number = task.part.chain, task.part.start
        rng = stream(self._seed, Use.STAGE, chain, number)
        counts = np.zeros(len(COUNTS), dtype=np.int64)
        first: dict[str, Any] = {}
        if not number:
            stage, noise = self._first_stage(rng), np.zeros(self._size)
        else:
            stage, noise, record = self._read_stage(task)
            trails, notes, derived, first = self._read_particles(task, record["first"])
            moved = Moved(trails, notes[:, :2], notes[:, 2], notes[:, 3:6])
            spent = notes[:, 6:].astype(np.int64)
            fresh = (moved.last_accepted >= 0) | (not stage.moves)
            calls = ((number - 1) * self._size + np.arange(self._size)) * _CALLS + 1
            noise = np.where(fresh, calls + np.maximum(moved.last_accepted, 0), noise)
            try:
                stage = tempering.next_stage(stage, moved, rng, self._thin, self._findings())
            except RunError as error:
                failed = f"\nIt failed {first['errors'][1]}" if "errors" in first else ""
                raise RunError(f"{error}{failed}") from None
            if stage.sweep > 0:
                tally = {"warmup_counts": record["counts"], "first": first, **control.cost()}
                self._commit_draws(chain, stage, moved, derived, spent, tally)
                first = {}
            else:
                counts = spent.sum(axis=0) + record["counts"]
            # Resampling copies whole rows, and each copy keeps the noise of its estimate.
            by_row = {row.tobytes(): each for row, each in zip(trails[:, -1], noise, strict=True)}
            noise = np.array([by_row[row.tobytes()] for row in stage.particles])
        arrays, numbers = pack_stage(stage, noise)
        tally = {"counts": counts.tolist(), "first": first, **control.cost()}
        self._store.commit(task.part, arrays, {"stage": numbers, **tally})

    def _commit_draws(
        self,
        chain: int,
        stage: Stage,
        moved: Moved,
        derived: list[Clean],
        counts: Any,
        tally: Record,
    ) -> None:
        particles = moved.trails[:, -1]
        for each in derived:
            if fault := unlike(each, derived[0]):
                raise InputError(f"study: in chains, the likelihood {fault}")
        draws = [
            clean_outputs(self._joint.as_numbers(self._joint.values_at(row[:-1]))) | per_draw(more)
            for row, more in zip(particles, derived, strict=True)
        ]
        arrays = {
            f"posterior/{name}": np.array([each[name] for each in draws]) for name in draws[0]
        }
        total, tried = moved.acceptance.T
        arrays["sample_stats/lp"] = heights = tempering.tempered(particles, 1.0)
        if found := self._findings():
            arrays[f"sample_stats/{LOG_WEIGHT}"] = found.log_weights(particles[:, :-1], heights)
        arrays["sample_stats/acceptance_rate"] = total / np.maximum(tried, 1)
        record = tally | {
            "shapes": {name: array.shape[1:] for name, array in arrays.items()},
            "log_evidence": stage.best_evidence(),
            "unmixed": stage.unmixed,
            "calls_in_a_row": stage.calls_in_a_row,
        }
        packed, layout = pack_derived(derived[:1] if derived[0] else [])
        counts[0] += tally["warmup_counts"]
        start = (stage.sweep - 1) * self._size
        part = Part(chain_stream(chain), start, start + self._size)
        self._store.commit(part, arrays | packed | {"counts": counts}, record | layout)

    def _first_stage(self, rng: np.random.Generator) -> Stage:
        """Draw within the prior's bounds, so that the evidence is that of the bounded prior."""
        positions: list[Array] = []
        tries = 0
        while len(positions) < max(self._size, _FROM_PRIOR):
            tries += 1
            position = rng.standard_normal(self._joint.size)
            if self._joint.contains(self._joint.values_at(position)):
                positions.append(position)
        stage = tempering.first_stage(np.array(positions[: self._size]))
        return replace(stage, log_prior_mass=math.log(len(positions) / tries))

    def _read_stage(self, task: Task) -> tuple[Stage, Array, Record]:
        assert task.source
        record = self._store.record(task.source)
        return *unpack_stage(self._store.read(task.source), record), record

    def _read_particles(
        self, task: Task, first: dict[str, Any]
    ) -> tuple[Array, Array, list[Clean], dict[str, Any]]:
        """Gather the moved particles, and add their first failures to those before them."""
        trails, notes, derived = [], [], []
        for part, start in cover(task.inputs, task.inputs[0].stream):
            arrays, record = self._store.read(part), self._store.record(part)
            rows = slice(start - part.start, None)
            trails.append(arrays["trails"][rows])
            notes.append(arrays["notes"][rows])
            derived += unpack_derived(arrays, record)[rows]
            first = first | {k: min(v, first.get(k, v)) for k, v in record["first"].items()}
        return np.concatenate(trails), np.concatenate(notes), derived, first
