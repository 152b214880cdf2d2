"""How parts hold the rounds of the emulator, whose calls are stored as the members of a sweep.

Entry R of the stream `rounds` is round R. It has the `points` of all calls so far, in normal
scores, and the emulator's `state/`, so that only the latest is needed. Its record gives the range
of its own `calls`, and whether it `is_last`.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from firnfleet.ensemble.storage.parts import MEMBERS, ROUNDS, Part, gaps
from firnfleet.ensemble.storage.store import Store

MOST_ROUNDS = 12
STATE = "state/"


class StoredRound(NamedTuple):
    """A round's `part` and `calls`. Before the first round, both are empty."""

    part: Part = Part(ROUNDS, 0, 0)
    calls: Part = Part(MEMBERS, 0, 0)
    is_last: bool = False

    def missing(self, parts: Iterable[Part]) -> list[Part]:
        """Return the calls of this round, or of earlier ones, that `parts` lack."""
        return gaps(parts, Part(MEMBERS, 0, self.calls.stop))

    def to_share(self, parts: Iterable[Part]) -> range:
        """Return the calls that shares divide: this round's, or all from an earlier gap on."""
        starts = [gap.start for gap in self.missing(parts)]
        return range(min([self.calls.start, *starts]), self.calls.stop)

    def ends_run(self, parts: Iterable[Part]) -> bool:
        return self.is_last and not self.missing(parts)


def current_round(store: Store, parts: Collection[Part]) -> StoredRound:
    """Return the latest round among `parts`."""
    if not (part := max((part for part in parts if part.stream == ROUNDS), default=None)):
        return StoredRound()
    record = store.record(part)
    return StoredRound(part, Part(MEMBERS, *record["calls"]), record["is_last"])
