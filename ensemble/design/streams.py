"""Random streams. Each derives from the seed and a member or chain, never from a worker."""

from enum import IntEnum

import numpy as np

_BATCH = 64


class Use(IntEnum):
    """The purpose of a stream. Results depend on these numbers, so they must never change."""

    DESIGN = 0
    MEMBER = 1
    CHAIN = 2
    DRAW = 3
    BOOTSTRAP = 4
    EVALUATION = 5
    RENEWAL = 6
    STAGE = 7
    PARTICLES = 8
    SEARCH = 9
    EMULATION = 10


def stream(seed: int, use: Use, *indices: int) -> np.random.Generator:
    """Return a generator that is independent of those of every other seed, use and index."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(use), *indices))
    return np.random.Generator(np.random.PCG64(sequence))


class Streams:
    """Creates the streams of indices below `stop` in batches, for members that run in order.

    Seeding many at once costs half as much as seeding each between two calls of a model.
    """

    def __init__(self, seed: int, use: Use, stop: int) -> None:
        self._seed, self._use, self._stop = seed, use, stop
        self._ready: dict[int, np.random.Generator] = {}

    def take(self, index: int) -> np.random.Generator:
        if index not in self._ready:
            batch = range(index, min(index + _BATCH, self._stop))
            self._ready = {each: stream(self._seed, self._use, each) for each in batch}
        return self._ready.pop(index)
