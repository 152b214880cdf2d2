"""Taking a sampler's steps, counting what they cost, and storing the state that they lead to.

The state is in the arrays `state/NAME` and, for plain numbers, in the record's `state`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.inference.samplers.base import Posterior, State, Statistics
from firnfleet.ensemble.model.outputs import Clean
from firnfleet.ensemble.storage.store import Record

Arrays = dict[str, NDArray[Any]]

COUNTS = ("evaluations", "errors", "nan", "infinite")
"""The columns of a part's array `counts`, which has a row for each iteration."""

DERIVED = "state/derived/"
"""Where a part has the derived quantities at the chain's last position."""


class Stepper:
    """Steps the chains of a posterior whose density is to be trusted."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = self._untimed = posterior

    def begin(self, task: Task, control: Control) -> None:
        """Turn to a task."""
        self.counts = dict.fromkeys(COUNTS, 0)
        self.posterior = control.meter.timed_posterior(self._untimed)
        target = self.posterior.target
        self.target = replace(
            target,
            log_density=self._counted(target.log_density),
            gradient=target.gradient and self._counted(target.gradient),
        )

    def start(self, rng: np.random.Generator) -> State:
        """Return the state of a new chain."""
        return self.posterior.sampler.start(self.target, rng)

    def advance(
        self, state: State, rng: np.random.Generator, steps: range, warmup: int
    ) -> tuple[State, Statistics]:
        """Take the steps of one iteration."""
        for step in steps:
            state, statistics = self.posterior.sampler.step(self.target, state, rng, step, warmup)
        return state, statistics

    def derived(self, state: State) -> Clean:
        """Return what the evaluation at the chain's position gave beside its density."""
        return {}

    def take_counts(self) -> list[int]:
        """Return the `COUNTS` since they were last taken."""
        counts, self.counts = self.counts, dict.fromkeys(COUNTS, 0)
        return list(counts.values())

    def due(self, control: Control, held: int) -> bool:
        """Say whether to commit after this iteration."""
        return control.due(held)

    def save(self, state: State) -> tuple[Arrays, Record]:
        """Return the arrays and the record that hold a state."""
        numbers = {k: np.asarray(v).item() for k, v in state.items() if np.ndim(v) == 0}
        arrays = {f"state/{k}": np.asarray(v) for k, v in state.items() if k not in numbers}
        return arrays, {"state": numbers}

    def verify(self) -> Record:
        """Check the task's calls before a commit, and return keys of the part's record."""
        return {}

    def restore(self, arrays: Arrays, record: Record) -> State:
        """Undo `save`."""
        return record["state"] | {name.removeprefix("state/"): arrays[name] for name in arrays}

    def density_again(self, state: State) -> float:
        """Work out a state's log density afresh, without counting that."""
        return self.posterior.target.log_density(state["position"])

    def _counted(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def counted(position: Any) -> Any:
            self.counts["evaluations"] += 1
            return function(position)

        return counted
