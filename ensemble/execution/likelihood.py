"""Chains on a user's likelihood, which may fail, hang, be noisy or give derived quantities.

The sampler knows nothing of this: it sees a density, which is zero wherever a call went wrong.

A chain numbers its calls, and the number seeds a call's noise. The estimate at the chain's position
stays in the state, which makes the chain pseudo-marginal (Andrieu & Roberts 2009). A sampler cannot
tune itself on such a density: it would shorten its steps for ever, as the noise alone rejects them.
So in warm-up the steps of an iteration all get the state's own noise, and a separate Metropolis
step renews that. Both moves leave the same joint density of position and noise as it is.

The record's `likelihood` holds the numbers of the calls, and `first` the first call of each kind
that went wrong in the part. `state/derived/` holds the derived quantities, as `layouts` packs them.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.execution.calls import Caller, CallFailed, narrow
from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.isolation.fresh import Call
from firnfleet.ensemble.execution.isolation.likelihoods import (
    LOG_LIKELIHOOD,
    Latest,
    LikelihoodChecks,
)
from firnfleet.ensemble.execution.likelihood_values import read_answer, unlike
from firnfleet.ensemble.execution.stepping import (
    COUNTS,
    Arrays,
    ChainState,
    Evaluation,
    Stepper,
    pack_derived,
    unpack_derived,
)
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Posterior, Statistics
from firnfleet.ensemble.inference.samplers.starting import NoStart
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.outputs import Clean, Outcome, size_of
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.store import Record

Values = Mapping[str, Any]

_WORTH_A_COMMIT = 0.5  # seconds
_FEWEST_HELD, _BYTES_HELD = 6, 2**23  # of the derived quantities that the next draw may need


class Likelihood(NamedTuple):
    """A user's function, `evaluate(values, rng)`, and how to treat it."""

    name: str
    evaluate: Callable[[Values, np.random.Generator], Any]
    seed: int
    uses_rng: bool
    reject_errors: bool
    single: Collection[str] = ()
    """The derived quantities that are stored in single precision."""


class GuardedStepper(Stepper):
    """Steps chains on a user's likelihood. `build` makes the posterior from its guarded form."""

    def __init__(
        self,
        likelihood: Likelihood,
        build: Callable[[Callable[[Values], float]], Posterior],
        caller: Caller,
    ) -> None:
        self._likelihood, self._caller = likelihood, caller
        self._checks = caller.guards and LikelihoodChecks(caller.guards, self.call_again)
        self._has_called = False
        self._seen: dict[tuple[int, float], Evaluation] = {}
        self._held: deque[Evaluation] = deque(maxlen=0)
        self._unused = stream(likelihood.seed, Use.EVALUATION)
        super().__init__(build(self._log_likelihood))
        self.target = replace(self.posterior.target, log_density=self._log_density)

    def begin(self, task: Task, control: Control) -> None:
        self.counts = dict.fromkeys(COUNTS, 0)
        self._model = control.meter.timed(self._likelihood.evaluate)
        self._chain, self._lost, self._control = task.part.chain, task.lost, control
        self._caller.begin(task)
        self._task: Task = task
        self._latest: Latest | None = None
        self._differentiating = False  # whether a call is of the function with the gradient
        self._caller.prefix = (
            f"{'search' if task.part.is_of_search else f'chain-{self._chain}'}-call"
        )
        self._began, self._last_lost = time.monotonic(), max(task.lost, default=0)
        self._calls = self._calls_before = 0
        self._held_noise: int | None = None
        self._first: dict[str, tuple[int, str]] = {}
        self._forget()

    def start(self, rng: np.random.Generator) -> ChainState:
        try:
            state = super().start(rng).state
        except NoStart as error:
            advice = " Or give a point at which it is, as chains.start = { name = value }."
            failed = f"\nIt failed {self._first['errors'][1]}" if "errors" in self._first else ""
            raise RunError(f"{error}{advice}{failed}") from None
        return ChainState(state, self._evaluation_at(state, None), self._calls)

    def advance(
        self, chain: ChainState, rng: np.random.Generator, steps: range, warmup: int
    ) -> tuple[ChainState, Statistics]:
        if steps.start < warmup:
            if chain.evaluation.noisy:
                chain = self._renew_noise(chain)
            self._held_noise = chain.evaluation.noise
        moved, statistics = super().advance(chain, rng, steps, warmup)
        self._held_noise = None
        evaluation = self._evaluation_at(moved.state, chain.evaluation)
        return ChainState(moved.state, evaluation, self._calls), statistics

    def due(self, control: Control, held: int) -> bool:
        """Commit soon after a call that killed the process, so that another crash costs little."""
        if self._last_lost > self._calls_before:
            worth_it = time.monotonic() - self._began > _WORTH_A_COMMIT
            return control.stopping or (self._calls >= self._last_lost and worth_it)
        return control.due(held)

    def save(self, chain: ChainState) -> tuple[Arrays, Record]:
        call, noise, noisy, derived = chain.evaluation
        arrays, record = super().save(chain)
        packed, layout = pack_derived([derived] if derived else [])
        record["likelihood"] = [chain.calls, call, noise, noisy]
        record["first"] = {k: first for k, first in self._first.items() if first[0] <= chain.calls}
        return arrays | packed, record | layout

    def number_calls_from(self, number: int, noise: int | None = None) -> None:
        """Give the next call a `number`, outside any chain's count. Its noise is by default new."""
        self._calls, self._held_noise = number - 1, noise

    def call(self, values: Values) -> tuple[float, Clean]:
        """Return the log-likelihood and the derived quantities."""
        answer = self._log_likelihood(values)
        return answer, self._last.derived if answer > -math.inf else {}

    def record(self) -> Record:
        """Return what a part's record says of calls that belong to no chain's state."""
        return {"first": self._first} | self.verify()

    def verify(self) -> Record:
        record = self._caller.record()
        if self._checks:
            self._checks.before_commit(self._latest, self._task, self._control)
        return record

    def call_again(self, call: Call, task: Task, control: Control) -> Outcome:
        """Repeat a call for the checks of isolation, without counting it."""
        if not self._has_called:  # as in a fresh process
            self.begin(task, control)
        values, noise, self._differentiating = call.arguments
        try:
            answer, derived = self._call(call.number, values, noise)
        except CallFailed as failure:
            return str(failure)
        return {LOG_LIKELIHOOD: answer, **derived}

    def restore(self, arrays: Arrays, record: Record) -> ChainState:
        calls, call, noise, noisy = record["likelihood"]
        self._calls = self._calls_before = calls
        derived = unpack_derived(arrays, record) or [{}]
        evaluation = Evaluation(call, noise, noisy, derived[0])
        return ChainState(super().restore(arrays, record).state, evaluation, calls)

    def density_again(self, chain: ChainState) -> float:
        """Repeat the call behind a state. If that fails as a rejection, trust the stored value."""
        density = self._repeat(chain.evaluation, chain.state.position)
        return chain.state.log_density if self._first.pop("errors", None) else density

    def _renew_noise(self, chain: ChainState) -> ChainState:
        """Take a Metropolis step that proposes new noise at the same position."""
        state = chain.state
        density = self._log_density(state.position)
        rng = stream(self._likelihood.seed, Use.RENEWAL, self._chain, self._calls)
        if metropolis_rule(density - state.log_density, rng)[0]:
            state = replace(state, log_density=density)
        return ChainState(state, self._evaluation_at(state, chain.evaluation), self._calls)

    def _evaluation_at(self, state: State, current: Evaluation | None) -> Evaluation:
        """Return the evaluation that a state's density came from, and forget all others."""
        taken = self._seen.get(_key(state.position, state.log_density), current)
        assert taken
        if taken is not current:
            taken = taken._replace(derived=self._derived_by(taken, state.position))
        self._forget()
        if current and (fault := unlike(taken.derived, current.derived)):
            raise InputError(f"study: in chains, {self._likelihood.name} {fault}")
        return taken

    def _log_density(self, position: Array) -> float:
        density = self.posterior.target.log_density(position)
        if density > -math.inf:
            self._remember(position, density)
        return density

    def _remember(self, position: Array, density: float) -> None:
        """Record the last evaluation. Older derived quantities are dropped to bound the memory."""
        last = self._last
        self._seen[_key(position, density)] = last._replace(derived={}) if last.derived else last
        if last.derived:
            if not self._held.maxlen:
                self._held = deque(maxlen=max(_FEWEST_HELD, _BYTES_HELD // size_of(last.derived)))
            self._held.append(last)

    def _forget(self) -> None:
        self._seen, self._held = {}, deque(maxlen=0)

    def _derived_by(self, evaluation: Evaluation, position: Array) -> Clean:
        """Return what an evaluation derived, by repeating it if that has been dropped."""
        held = (each.derived for each in self._held if each.call == evaluation.call)
        if (derived := next(held, None)) or not self._held:
            return derived or {}
        return self._last.derived if math.isfinite(self._repeat(evaluation, position)) else {}

    def _repeat(self, evaluation: Evaluation, position: Array) -> float:
        """Return the log density from making an evaluation again, which is not counted."""
        calls, noise, counts = self._calls, self._held_noise, dict(self.counts)
        self._calls, self._held_noise = evaluation.call - 1, evaluation.noise
        density = self.posterior.target.log_density(position)
        self._calls, self._held_noise, self.counts = calls, noise, counts
        return density

    def _log_likelihood(self, values: Values) -> float:
        self._calls = call = self._calls + 1
        self.counts["evaluations"] += 1
        noise = call if self._held_noise is None else self._held_noise
        self._latest = None
        try:
            answer, derived = self._call(call, values, noise)
        except CallFailed as failure:
            return self._failed(values, failure)
        if math.isfinite(answer):
            if self._control.cold:
                self._control.warm_up(self._caller.time_limit)
            if self._has_called:
                self._latest = call, (values, noise, self._differentiating), answer, derived
            self._has_called = True
            drew = self._likelihood.uses_rng or self._caller.drew
            self._last = Evaluation(call, noise, drew, derived)
            return answer
        if answer != -math.inf:
            self._count("nan" if math.isnan(answer) else "infinite", f"at {_plain(values)}")
        return -math.inf

    def _call(self, call: int, values: Values, noise: int) -> tuple[float, Clean]:
        caller, control = self._caller, self._control
        if call in self._lost:
            raise CallFailed(caller.lost(call, self._lost[call], control))
        key = self._chain, noise
        return caller.call(lambda: self._evaluate(values, noise), call, key, control, values)

    def _evaluate(self, values: Values, noise: int) -> tuple[float, Clean]:
        likelihood, rng = self._likelihood, self._unused
        if likelihood.uses_rng:
            rng = stream(likelihood.seed, Use.EVALUATION, self._chain, noise)
        answer, derived = read_answer(self._model(copied(values), rng), values)
        if likelihood.single:
            narrow(derived, likelihood.single)
        return answer, derived

    def _failed(self, values: Values, failure: CallFailed) -> float:
        name = self._likelihood.name
        if failure.bad_answer:
            raise InputError(f"study: in chains, {name} {failure}") from None
        if not self._likelihood.reject_errors:
            raise RunError(
                f"{name} failed at {_plain(values)}: {failure}\nTo count such points as "
                "impossible and go on, add --set chains.on_error=reject. Or mend the model, and "
                "add --accept-edits."
            ) from None
        self._count("errors", f"at {_plain(values)}: {failure}")
        return -math.inf

    def _count(self, kind: str, example: str) -> None:
        """Keep the example with the lowest number, which is the same however work is shared."""
        self.counts[kind] += 1
        found = self._calls, example
        self._first[kind] = min(found, self._first.get(kind, found))


def copied(values: Values) -> Values:
    """Copy the arrays among the values, since a user's function may change them in place."""
    return {k: v.copy() if type(v) is np.ndarray else v for k, v in values.items()}


def _key(position: Array, density: float) -> tuple[int, float]:
    return hash(position.tobytes()), density


def _plain(values: Values) -> dict[str, Any]:
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
