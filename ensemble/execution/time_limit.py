"""Enforcing the time limit of a call from the parent process, which works for C code too."""

import time

SET_UP_ALLOWANCE = 30.0
"""The least seconds by which a process's first call may overrun, since it may fill caches."""

_LONGEST_TICK, _SHORTEST_TICK = 0.1, 0.005  # seconds


class Stopwatch:
    """Times the call in progress in short ticks, so that time spent suspended is left out.

    A process is `cold` until a call has succeeded in it, and gets extra time to set up. Once one
    process has set up, later ones get only three times as long plus 2 s, so a hang costs less.
    """

    def __init__(self) -> None:
        self.tick = _LONGEST_TICK
        self._call: tuple[int, bool] | None = None
        self._last = self._spent = self._longest_cold = 0.0
        self._set_up_seen = False

    def restart(self) -> None:
        """Forget the call in progress."""
        self._call = None

    def overdue(self, call: int, limit: float, cold: bool, *, suspended: bool) -> bool:
        """Say whether the call in progress has run out of time. `call` is -1 between calls."""
        now = time.monotonic()
        elapsed, self._last = now - self._last, now
        self.tick = min(_LONGEST_TICK, max(_SHORTEST_TICK, limit / 10))
        self._set_up_seen |= not cold
        if call < 0 or self._call != (call, cold):
            self._call, self._spent = (call, cold), 0.0
            return False
        if not suspended:
            self._spent += min(elapsed, 2 * self.tick)  # a longer tick: we were suspended too
        if not cold:
            return self._spent > limit
        allowance = max(SET_UP_ALLOWANCE, limit)
        if self._set_up_seen:
            allowance = min(allowance, 3 * self._longest_cold + 2)
        else:
            self._longest_cold = max(self._longest_cold, self._spent)
        return self._spent > limit + allowance
