"""Guarded calls of a user's likelihood for particles, which bring their own call numbers."""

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
