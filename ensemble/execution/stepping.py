"""Taking a sampler's steps, counting what they cost, and storing the state that they lead to.

The state is in the arrays `state/NAME` and, for plain numbers, in the record's `state`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.inference.samplers.base import Posterior, Statistics
from firnfleet.ensemble.inference.samplers.state import State, flatten, unflatten
from firnfleet.ensemble.model.outputs import Clean
from firnfleet.ensemble.storage.layouts import pack, unpack
from firnfleet.ensemble.storage.store import Record

Arrays = dict[str, NDArray[Any]]

COUNTS = ("evaluations", "errors", "nan", "infinite")
"""The columns of a part's array `counts`, which has a row for each iteration."""

DERIVED = "state/derived/"
"""Where a part has the derived quantities at the chain's last position."""


class Evaluation(NamedTuple):
    """A call of a user's likelihood: its number, the number that seeded its noise, whether it drew
    random numbers, and the derived quantities that it returned."""

    call: int
    noise: int
    noisy: bool
    derived: Clean


class ChainState(NamedTuple):
    """A sampler's state. For a user's likelihood, also the call behind it and the calls so far."""

    state: State
    evaluation: Evaluation = Evaluation(0, 0, False, {})
    calls: int = 0


class Stepper:
    """Steps the chains of a built-in study, whose density needs no guard against failures."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = self._untimed = posterior

    def begin(self, task: Task, control: Control) -> None:
        """Prepare for a task."""
        self.counts = dict.fromkeys(COUNTS, 0)
        self.posterior = control.meter.timed_posterior(self._untimed)
        target = self.posterior.target
        self.target = replace(
            target,
            log_density=self._counted(target.log_density),
            gradient=target.gradient and self._counted(target.gradient),
        )

    def start(self, rng: np.random.Generator) -> ChainState:
        return ChainState(self.posterior.sampler.start(self.target, rng))

    def advance(
        self, chain: ChainState, rng: np.random.Generator, steps: range, warmup: int
    ) -> tuple[ChainState, Statistics]:
        """Take the steps of one iteration."""
        state = chain.state
        for step in steps:
            state, statistics = self.posterior.sampler.step(self.target, state, rng, step, warmup)
        return ChainState(state), statistics

    def take_counts(self) -> list[int]:
        """Return the `COUNTS` since they were last taken."""
        counts, self.counts = self.counts, dict.fromkeys(COUNTS, 0)
        return list(counts.values())

    def due(self, control: Control, held: int) -> bool:
        """Say whether to commit after this iteration."""
        return control.due(held)

    def save(self, chain: ChainState) -> tuple[Arrays, Record]:
        """Return the arrays and the record that hold a state."""
        values = flatten(chain.state)
        numbers = {k: np.asarray(v).item() for k, v in values.items() if np.ndim(v) == 0}
        arrays = {f"state/{k}": np.asarray(v) for k, v in values.items() if k not in numbers}
        return arrays, {"state": numbers}

    def verify(self) -> Record:
        """Check the task's calls before a commit, and return keys of the part's record."""
        return {}

    def restore(self, arrays: Arrays, record: Record) -> ChainState:
        """Undo `save`."""
        values = record["state"] | {name.removeprefix("state/"): arrays[name] for name in arrays}
        return ChainState(unflatten(self.posterior.sampler.state_type, values))

    def density_again(self, chain: ChainState) -> float:
        """Work out a state's log density afresh, without counting that."""
        return self.posterior.target.log_density(chain.state.position)

    def _counted(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def counted(position: Any) -> Any:
            self.counts["evaluations"] += 1
            return function(position)

        return counted


def pack_derived(rows: list[Clean]) -> tuple[Arrays, Record]:
    """Return the arrays and the keys of the record that hold rows of derived quantities."""
    if not rows:
        return {}, {}
    arrays, layout = pack(rows)
    return {DERIVED + name: array for name, array in arrays.items()}, {"derived": layout}


def unpack_derived(arrays: Arrays, record: Record) -> list[Clean]:
    """Undo `pack_derived`."""
    if "derived" not in record:
        return []
    packed = {k.removeprefix(DERIVED): v for k, v in arrays.items() if k.startswith(DERIVED)}
    return [row or {} for row in unpack(packed, record["derived"])]
