"""What a sampler is given, and what it must do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from firnfleet.ensemble.model.variables import Array, Outputs

State = dict[str, Any]
"""All that a chain remembers, tuning included, as numbers and numeric arrays.

It holds at least `position` and `log_density`. It is stored after any step and read back in
another process, where numbers return as Python numbers and arrays in C order.
"""

Statistics = Mapping[str, float | int | bool]
"""What one step reports, under ArviZ's names, with the same keys at every step; `lp` at least."""


@dataclass(frozen=True)
class Target:
    """A density over real vectors, known up to a constant.

    `log_density` is minus infinity where the density is zero. `start` draws a starting point,
    dispersed more widely than the density. `gradient`, if there is one, returns the log density
    and its gradient. `covariance` is a first guess at that of the density.
    """

    size: int
    log_density: Callable[[Array], float]
    start: Callable[[np.random.Generator], Array]
    gradient: Callable[[Array], tuple[float, Array]] | None = None
    covariance: Array | None = None

    def differentiate(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient, for a sampler that cannot do without."""
        if self.gradient is None:
            raise ValueError("a Hamiltonian sampler needs a target with a gradient")
        log_density, gradient = self.gradient(position)
        return float(log_density), gradient


class Sampler(Protocol):
    """A Markov kernel. It keeps nothing that matters between calls, and draws only from `rng`."""

    def start(self, target: Target, rng: np.random.Generator) -> State:
        """Return the state of a new chain."""

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        """Take step number `index`, counted from 0. Tuning may change while `index < warmup`."""


Derive = Callable[[Array, np.random.Generator], Outputs]


@dataclass(frozen=True)
class Posterior:
    """A target, the sampler to run on it, and what to keep of each draw.

    `quantities` turns a position into named arrays, for every draw. `details` gives large or
    costly arrays, for every `details_every`-th draw after warm-up; the other draws hold NaN. Both
    get a random stream of the draw's own, apart from the chain's.
    """

    target: Target
    sampler: Sampler
    quantities: Derive
    details: Derive | None = None
    details_every: int = 1
