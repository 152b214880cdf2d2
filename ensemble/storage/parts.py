"""Stretches of a run's streams, and how they fit together."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

MEMBERS = "members"
STAGE, PARTICLES = "stage", "particles"
"""With a chain's number, the further streams of a population."""
STEPS = "steps"
"""Those of a merge, which workers take as tasks. They leave no parts."""


def chain_stream(chain: int) -> str:
    """Return the name of a chain's stream."""
    return f"chain{chain}"


@dataclass(frozen=True, order=True)
class Part:
    """The stretch of a stream from `start` up to, but without, `stop`."""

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

    def __str__(self) -> str:
        unit = {"chain": "iterations", STAGE: "stages"}.get(self.kind, self.kind)
        what = unit if self.stream == self.kind else f"chain {self.chain}, {unit}"
        return f"{what} {self.start} to {self.stop - 1}"


def cover(parts: Iterable[Part], stream: str) -> Iterator[tuple[Part, int]]:
    """Go through a stream once: yield parts in order, each with its first index not yet seen."""
    reached = 0
    ours = (part for part in parts if part.stream == stream)
    for part in sorted(ours, key=lambda part: (part.start, -part.stop)):
        if part.stop > reached:
            yield part, max(part.start, reached)
            reached = part.stop


def gaps(parts: Iterable[Part], within: Part) -> list[Part]:
    """Return the stretches of `within` that no part holds."""
    missing, reached = [], within.start
    for part, first in cover(parts, within.stream):
        missing.append(Part(within.stream, reached, min(first, within.stop)))
        reached = max(reached, part.stop)
    missing.append(Part(within.stream, reached, within.stop))
    return [gap for gap in missing if gap.start < gap.stop]


def overlapping(stretches: Sequence[Part]) -> Callable[[Part], bool]:
    """Return a quick test of whether a part meets any of these, whose starts and ends both rise."""
    stops = [stretch.stop for stretch in stretches]

    def meets(part: Part) -> bool:
        first = bisect_right(stops, part.start)
        return first < len(stops) and stretches[first].start < part.stop

    return meets


def unbroken(parts: Iterable[Part], stream: str) -> int:
    """Return how far a stream reaches from its start without a gap."""
    reached = 0
    for part, first in cover(parts, stream):
        if first > reached:
            break
        reached = part.stop
    return reached
