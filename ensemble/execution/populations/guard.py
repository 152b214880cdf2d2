"""The guarded calls of a user's likelihood, for particles, which number their calls themselves."""

import math

from firnfleet.ensemble.execution.likelihood import GuardedStepper, Values
from firnfleet.ensemble.model.outputs import Clean
from firnfleet.ensemble.storage.store import Record


class ParticleGuard(GuardedStepper):
    """Makes single calls. A particle keeps its estimate of a noisy likelihood until it moves."""

    def call(self, values: Values, number: int, noise: int | None) -> tuple[float, Clean]:
        """Return the log-likelihood and the derived quantities. The noise is by default new."""
        self._calls, self._held_noise = number - 1, noise
        answer = self._log_likelihood(values)
        return answer, self._last.derived if answer > -math.inf else {}

    def record(self) -> Record:
        """Return what a part's record says of the task's calls."""
        return {"first": self._first} | self.verify()

    def _count(self, kind: str, example: str) -> None:
        """Keep the example with the lowest number, which is the same however work is shared."""
        self.counts[kind] += 1
        found = self._calls, example
        self._first[kind] = min(found, self._first.get(kind, found))
