"""What one call of a model needs of a machine."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """`threads` is for each rank. `gpus` and `memory`, in MiB, are for the whole call."""

    ranks: int = 1
    threads: int = 1
    gpus: int = 0
    memory: int = 0

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    @property
    def memory_per_core(self) -> int:
        return math.ceil(self.memory / self.cores)


ONE_CORE = Resources()
