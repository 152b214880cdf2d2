"""The lengths of chains, the stopping rule, and the draws at which convergence is checked."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from firnfleet.ensemble.storage.parts import Part, chain_stream, contiguous_length

_GROWTH = 1.2


@dataclass(frozen=True)
class StoppingRule:
    """Chains have converged when every R-hat is at most `r_hat` and every ESS at least `ess`."""

    r_hat: float = 1.01
    ess: float = 400

    def holds(self, max_r_hat: float | None, min_ess: float | None) -> bool:
        """Apply the rule to the worst diagnostics, which are None where there are too few draws."""
        if max_r_hat is None or min_ess is None:
            return False
        return max_r_hat <= self.r_hat and min_ess >= self.ess


@dataclass(frozen=True)
class ChainLengths:
    """`count` chains of `warmup` iterations and then `draws` more, or fewer if `until` holds.

    With `particles`, each chain is a population of that size, whose particles give draws in turn.
    """

    count: int
    warmup: int
    block: int
    draws: int
    until: StoppingRule | None = None
    particles: int | None = None

    def boundaries(self) -> Iterator[int]:
        """Yield the numbers of draws at which blocks end.

        Blocks lengthen with the chain, so that a long one needs few files and few checks.
        """
        blocks = 1
        while blocks * self.block < self.draws:
            yield blocks * self.block
            blocks = max(blocks + 1, math.floor(blocks * _GROWTH))
        yield self.draws

    def boundary_after(self, draws: int) -> int:
        """Return the first boundary beyond `draws`, or else the last."""
        return next((boundary for boundary in self.boundaries() if boundary > draws), self.draws)

    def particles_of(self, draws: Iterable[int]) -> list[int] | None:
        """Return the particle that gives each of these draws, if the chains are populations."""
        return [draw % self.particles for draw in draws] if self.particles else None

    def drawn(self, parts: Iterable[Part]) -> list[int]:
        """Return the draws that each chain has; negative while it is warming up."""
        streams: dict[str, list[Part]] = {chain_stream(chain): [] for chain in range(self.count)}
        for part in parts:
            streams.get(part.stream, []).append(part)
        return [contiguous_length(streams[name], name) - self.warmup for name in streams]
