"""Parts, and the arithmetic of their ranges.

A run consists of streams: the members of a sweep, or the iterations of each chain. A part is a
range of one stream. Parts may overlap, or leave gaps.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

MEMBERS = "members"
STAGE, PARTICLES = "stage", "particles"
"""A population's further streams. Their names end in the number of its chain."""
SEARCH, TRIALS = "search0", "trials0"
"""The streams of the search of the prior, which all chains share."""
ROUNDS = "rounds"
"""The emulator's rounds. Its calls are members."""

STEPS = "steps"
"""The steps of a merge, when workers run them as tasks. They leave no parts."""


def chain_stream(chain: int) -> str:
    """Return the name of a chain's stream."""
    return f"chain{chain}"


@dataclass(frozen=True, order=True)
class Part:
    """The range of a stream from `start` up to, but not including, `stop`."""

    stream: str
    start: int
    stop: int

    @property
    def name(self) -> str:
        return f"{self.stream}-{self.start:07d}-{self.stop:07d}.zip"

    @property
    def chain(self) -> int:
        return int(self.stream.removeprefix(self.kind))

    @property
    def kind(self) -> str:
        return self.stream.rstrip("0123456789")

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def is_of_search(self) -> bool:
        return self.stream in (SEARCH, TRIALS)

    def __str__(self) -> str:
        if self.is_of_search:
            return "the search of the prior"
        unit = {"chain": "iterations", STAGE: "stages"}.get(self.kind, self.kind)
        what = unit if self.stream == self.kind else f"chain {self.chain}, {unit}"
        return f"{what} {self.start} to {self.stop - 1}"


def cover(parts: Iterable[Part], stream: str) -> Iterator[tuple[Part, int]]:
    """Yield a stream's parts in order, each with its first index that no earlier part holds.

    A part that adds nothing is skipped.
    """
    reached = 0
    ours = (part for part in parts if part.stream == stream)
    for part in sorted(ours, key=lambda part: (part.start, -part.stop)):
        if part.stop > reached:
            yield part, max(part.start, reached)
            reached = part.stop


def gaps(parts: Iterable[Part], within: Part) -> list[Part]:
    """Return the ranges of `within` that no part holds."""
    missing, reached = [], within.start
    for part, first in cover(parts, within.stream):
        missing.append(Part(within.stream, reached, min(first, within.stop)))
        reached = max(reached, part.stop)
    missing.append(Part(within.stream, reached, within.stop))
    return [gap for gap in missing if gap.start < gap.stop]


def overlapping(stretches: Sequence[Part]) -> Callable[[Part], bool]:
    """Return a fast test of whether a part overlaps any of these, sorted by start and by stop."""
    stops = [stretch.stop for stretch in stretches]

    def meets(part: Part) -> bool:
        first = bisect_right(stops, part.start)
        return first < len(stops) and stretches[first].start < part.stop

    return meets


def contiguous_length(parts: Iterable[Part], stream: str) -> int:
    """Return how far a stream reaches from its start without a gap."""
    reached = 0
    for part, first in cover(parts, stream):
        if first > reached:
            break
        reached = part.stop
    return reached
