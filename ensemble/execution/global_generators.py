"""Seeding the global generators of NumPy and `random` for each call of a user's model."""

import hashlib
import os
import random
import time

import numpy as np

_TRIAL = 200  # calls
_QUICK = 5e-4  # seconds a call; beyond this, seeding costs a few per cent at most


def seed_global_generators(*key: int) -> tuple[int, int]:
    """Seed both generators, apart from each other and from those of any other key.

    Returns the two seeds with which `random.Random` gives the same numbers as they do.
    """
    digest = hashlib.blake2b(repr(key).encode(), digest_size=32).digest()
    seeds = int.from_bytes(digest[:16], "little"), int.from_bytes(digest[16:], "little")
    np.random.seed(np.frombuffer(digest[:16], "<u4"))  # noqa: NPY002
    random.seed(seeds[1])
    return seeds


class GlobalGenerators:
    """Seeds the generators before a call, and tells afterwards whether it drew from them.

    Seeding takes several times as long as a trivial model, so it stops once many quick calls have
    drawn nothing. If a later call does draw, the caller repeats it, and seeding stays on.
    """

    def __init__(self) -> None:
        self.seeding = True
        self._always = False
        self._calls, self._began = 0, time.monotonic()
        self._numpy_copy, self._python_copy = random.Random(), random.Random()
        self._numpy_draw = np.random.random_sample
        os.register_at_fork(before=self._seed_always)  # what a fork draws cannot be seen here

    def seed(self, *key: int) -> None:
        """Prepare for a call. This is needed only while `seeding` is true."""
        numpy_seed, python_seed = seed_global_generators(*key)
        self._numpy_copy.seed(numpy_seed)
        self._python_copy.seed(python_seed)
        self._calls += 1
        if self._calls % _TRIAL == 0:
            now = time.monotonic()
            self.seeding = self._always or now - self._began > _TRIAL * _QUICK
            self._began = now

    def drawn(self) -> bool:
        """Say whether either generator was drawn from, by comparing it with a private copy."""
        if (
            self._numpy_draw() == self._numpy_copy.random()
            and random.random() == self._python_copy.random()
        ):
            return False
        self._seed_always()
        return True

    def _seed_always(self) -> None:
        self.seeding = self._always = True
