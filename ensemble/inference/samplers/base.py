"""The interface of a sampler, and the target density that it draws from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.model.variables import Array, Outputs

S = TypeVar("S", bound=State)

Statistics = Mapping[str, float | int | bool]
"""What one step reports, under ArviZ's names, with the same keys at every step; `lp` at least."""


@dataclass(frozen=True)
class Target:
    """A density over real vectors, known up to a constant.

    `log_density` is minus infinity where the density is zero. `start` draws a starting point,
    dispersed more widely than the density. `gradient`, if there is one, returns the log density
    and its gradient. The two ends of each `periodic` axis meet.
    """

    size: int
    log_density: Callable[[Array], float]
    start: Callable[[np.random.Generator], Array]
    gradient: Callable[[Array], tuple[float, Array]] | None = None
    periodic: tuple[int, ...] = ()

    def mirrored(self, position: Array, rng: np.random.Generator) -> Array:
        """Negate a periodic axis: a symmetric proposal, which leads across where its ends meet."""
        return np.where(np.arange(self.size) == rng.choice(self.periodic), -position, position)

    def differentiate(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient, for a sampler that needs one."""
        if self.gradient is None:
            raise ValueError("a Hamiltonian sampler needs a target with a gradient")
        log_density, gradient = self.gradient(position)
        return float(log_density), gradient


class Sampler(Protocol[S]):
    """A Markov kernel. All that it remembers is in the state, and it draws only from `rng`."""

    state_type: ClassVar[Any]
    """The class of its states, or a union of classes, by which a stored state is read."""

    def start(self, target: Target, rng: np.random.Generator) -> S:
        """Return the state of a new chain."""

    def step(
        self, target: Target, state: S, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[S, Statistics]:
        """Take step number `index`, counted from 0. Tuning may change while `index < warmup`."""


@dataclass(frozen=True)
class Posterior:
    """A target, the sampler to run on it, and what to keep of each draw.

    `quantities` turns a position into named arrays, for every draw. `details` gives large or
    costly arrays, for every `details_every`-th draw after warm-up; the other draws hold NaN. Both
    get a random stream for that draw, separate from the chain's.
    """

    target: Target
    sampler: Sampler[Any]
    quantities: Callable[[Array, np.random.Generator], Outputs]
    details: Callable[[Array, np.random.Generator], Outputs] | None = None
    details_every: int = 1
