"""A mixture of transported Student-t densities, and Crank-Nicolson moves that keep it invariant.

Every move is reversible with respect to the mixture q. So a move from x to y is accepted by the
ratio of the weights p/q at the two, and the target p is kept exactly however poor the fit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.inference.proposals.transport import Transport, free_coefficients
from firnfleet.ensemble.model.variables import Array

_HEAVY_SHARE, _HEAVY_FREEDOM = 0.15, 3.0
_FRESH, _SHORT = 0.15, 0.2  # the shares of moves that are independent draws, and that are short
_SHORTEST = 0.1  # of the tuned step
ACCEPTANCE = 0.3
"""The acceptance rate to which the step is tuned, unless independent draws do better."""
LONGEST_JUMP = 16.0
"""In s.d. of a prior. A longer move might overflow the model, and is refused in both directions."""


class Located(NamedTuple):
    """For each position: r under each mode's transport, each term's share of q, and log q."""

    normal: Array
    shares: Array
    log_density: Array


class Proposals(NamedTuple):
    """Positions, which of them were made with the tuned step, and which are independent draws."""

    positions: Array
    tuned: NDArray[np.bool_]
    fresh: NDArray[np.bool_]


class Mixture:
    """Each of the `modes` has two terms: a Student-t close to the normal, and a heavy one."""

    def __init__(self, modes: Sequence[Transport], weights: Array | None = None) -> None:
        self.modes = list(modes)
        self.weights = np.full(len(modes), 1 / len(modes)) if weights is None else weights
        self.size = size = len(modes[0].centre)
        self._freedom = freedom = np.array([10.0 + 4 * size, _HEAVY_FREEDOM])
        self._degrees = np.concatenate([freedom + size, freedom])
        self._exponents = (freedom + size) / 2
        self._shares = np.outer(self.weights, [1 - _HEAVY_SHARE, _HEAVY_SHARE])
        gammas = [math.lgamma((each + size) / 2) - math.lgamma(each / 2) for each in freedom]
        self._log_scales = np.log(self._shares) + gammas - size / 2 * np.log(math.pi * freedom)

    def locate(self, positions: Array) -> Located:
        normal = np.empty((len(positions), len(self.modes), self.size))
        log_jacobian = np.empty((*normal.shape[:2], 1))
        for place, mode in enumerate(self.modes):
            normal[:, place], log_jacobian[:, place, 0] = mode.forward(positions)
        squares = (normal * normal).sum(axis=2, keepdims=True)
        falls = self._exponents * np.log1p(squares / self._freedom)
        terms = (self._log_scales + log_jacobian - falls).reshape(len(positions), -1)
        total = np.logaddexp.reduce(terms, axis=1)
        return Located(normal, np.exp(terms - total[:, None]), total)

    def propose(self, here: Located, step: float, rng: np.random.Generator) -> Proposals:
        """Return a proposal for each position.

        A step of 1 forgets the position. No row's proposal depends on what the other rows hold.
        """
        count = len(here.shares)
        rows, (kind, pick, length) = np.arange(count), rng.random((3, count))
        fresh, short = kind < _FRESH, kind > 1 - _SHORT
        shares = np.where(fresh[:, None], self._shares.ravel(), here.shares)
        places, tails = np.divmod((shares.cumsum(axis=1)[:, :-1] < pick[:, None]).sum(axis=1), 2)
        steps = np.where(fresh, 1.0, np.where(short, step * _SHORTEST**length, step))
        normal = here.normal[rows, places]
        # A Student-t is a normal of random variance, which is drawn given r, or else afresh.
        chi_square = rng.chisquare(self._degrees, (count, 4))[rows, tails + 2 * fresh]
        spread = self._freedom[tails] + np.where(fresh, 0, (normal * normal).sum(axis=1))
        noise = (steps * np.sqrt(spread / chi_square))[:, None] * rng.standard_normal(normal.shape)
        normal = np.sqrt(1 - steps * steps)[:, None] * normal + noise
        proposals = self.modes[0].backward(normal)
        for place, mode in enumerate(self.modes[1:], 1):
            if (chosen := places == place).any():
                proposals[chosen] = mode.backward(normal)[chosen]
        return Proposals(proposals, ~(fresh | short), fresh)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws of the mixture."""
        terms = rng.choice(self._shares.size, count, p=self._shares.ravel())
        places, freedom = terms // 2, self._freedom[terms % 2]
        normal = rng.standard_normal((count, self.size))
        positions = normal * np.sqrt(freedom / rng.chisquare(freedom))[:, None]
        for place in np.unique(places):
            positions[places == place] = self.modes[place].backward(positions[places == place])
        return positions

    def widened(self, factor: float) -> "Mixture":
        """Return the mixture with every r so many times as widely spread."""
        return Mixture([mode.widened(factor) for mode in self.modes], self.weights)

    def joined(self, other: "Mixture") -> "Mixture":
        """Return the even mixture of this one and another."""
        return Mixture(self.modes + other.modes, np.append(self.weights, other.weights) / 2)

    def pack(self) -> Array:
        """Return all the numbers in one vector, for a state to hold."""
        pieces: list[Array] = []
        for weight, mode in zip(self.weights, self.modes, strict=True):
            pieces += [np.array([weight, mode.drivers]), mode.centre, mode.factor.ravel()]
            pieces += [mode.shift.ravel(), mode.stretch.ravel()] if mode.drivers else []
        return np.concatenate(pieces)

    @classmethod
    def unpack(cls, packed: Array, size: int) -> Self:
        """Undo `pack`."""

        def take(*shape: int) -> Array:
            nonlocal packed
            taken, packed = np.split(packed, [math.prod(shape)])
            return taken.reshape(shape).copy()

        modes, weights = [], []
        while len(packed):
            weight, drivers = take(2)
            centre, factor = take(size), take(size, size)
            free = free_coefficients(size, int(drivers)) if drivers else ()
            modes.append(Transport(centre, factor, int(drivers), *(take(*f.shape) for f in free)))
            weights.append(weight)
        return cls(modes, np.array(weights))
