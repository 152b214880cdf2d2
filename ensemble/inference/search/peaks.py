"""The peaks that climbs have reached, each counted once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.inference.search.bfgs import LEVEL, Climb, Status
from firnfleet.ensemble.inference.search.trials import STRIDES, Round, Rounds, Trial
from firnfleet.ensemble.model.variables import Array

NEGLIGIBLE = 20.0
"""A peak does not matter if both its log height and its log mass are so far below the best."""
MOST_PEAKS = 64


class Peak(NamedTuple):
    """The end of a climb, and a factor of the covariance there."""

    climb: Climb
    factor: Array

    @classmethod
    def roughly(cls, climb: Climb) -> "Peak":
        """Take the covariance from BFGS itself."""
        return cls(climb, np.asarray(np.linalg.cholesky(climb.metric), float))

    @property
    def log_mass(self) -> float:
        return self.climb.height + float(np.linalg.slogdet(self.factor)[1])

    def heights_at(self, positions: Array) -> Array:
        """Return the log density of the Gaussian that fits the peak."""
        offsets = np.linalg.solve(self.factor, (positions - self.climb.position).T)
        return self.climb.height - (offsets**2).sum(axis=0) / 2

    def is_under(self, climb: Climb) -> bool:
        """Say whether a climb has come to the top of this peak."""
        size, below = climb.position.size, self.climb.height - climb.height
        offset = np.linalg.solve(self.factor, climb.position - self.climb.position)
        is_near = offset @ offset < 2 * size and -LEVEL < below < size
        return bool(is_near and self.climb.status == Status.SMOOTH)


def mattering(peaks: Sequence[Peak]) -> list[Peak]:
    """Return the peaks that are not negligible, the heaviest first."""
    height = max((peak.climb.height for peak in peaks), default=0) - NEGLIGIBLE
    mass = max((peak.log_mass for peak in peaks), default=0) - NEGLIGIBLE
    kept = [peak for peak in peaks if peak.climb.height > height or peak.log_mass > mass]
    return sorted(kept, key=lambda peak: -peak.log_mass)


class Peaks:
    """Those that are `measured` have a Laplace approximation, and the `lesser` did not need one."""

    def __init__(self, size: int) -> None:
        self.measured: list[Peak] = []
        self.lesser: list[Peak] = []
        self.climbs, self._size = 0, size

    def climb_from(self, starts: Array, most_calls: float) -> Rounds[int]:
        """Climb from rows of (position, height). Return the number of new peaks that matter."""
        climbs = [Climb.new(row[:-1], row[-1]) for row in starts]
        self.climbs += len(climbs)
        ends: list[Climb] = []
        for _ in range(math.ceil((50 + 10 * self._size) / STRIDES)):
            if not climbs or most_calls <= 0:
                break
            rows = yield Round(Trial.CLIMB, np.array([climb.pack() for climb in climbs]))
            most_calls -= rows[:, -1].sum()
            climbs = [Climb.unpack(row[:-1], self._size) for row in rows]
            ends += [climb for climb in climbs if climb.status > Status.CLIMBING]
            known = [*self.measured, *self.lesser, *map(Peak.roughly, ends)]
            climbs = [
                climb
                for climb in climbs
                if climb.status == Status.CLIMBING and not any(p.is_under(climb) for p in known)
            ]
        ends += [climb._replace(status=Status.STALLED) for climb in climbs]
        return (yield from self._add(ends))

    def _add(self, ends: list[Climb]) -> Rounds[int]:
        new: list[Peak] = []
        for end in sorted(ends, key=lambda end: -end.height):
            if not any(peak.is_under(end) for peak in (*self.measured, *self.lesser, *new)):
                new.append(Peak.roughly(end))
        worthy = {id(peak) for peak in mattering([*self.measured, *new])}
        self.lesser += [peak for peak in new if id(peak) not in worthy]
        if not (candidates := [peak.climb for peak in new if id(peak) in worthy]):
            return 0
        others = [*(peak.climb for peak in self.measured), *candidates]
        rows = yield Round(Trial.MEASURE, np.array([_with_rivals(c, others) for c in candidates]))
        factors = rows[:, :-1].reshape(-1, self._size, self._size)
        found = [Peak(*pair) for pair in zip(candidates, factors, strict=True) if pair[1].any()]
        self.measured += found
        worthy = {id(peak) for peak in mattering(self.measured)}
        return sum(id(peak) in worthy for peak in found)


def _with_rivals(climb: Climb, others: Sequence[Climb]) -> Array:
    """Pack a climb with the two nearest of the `others` that are higher, or as high and earlier."""
    place = next(index for index, other in enumerate(others) if other is climb)
    higher = [other for other in others[:place] if other.height > climb.height - LEVEL]
    higher.sort(key=lambda other: float(np.linalg.norm(other.position - climb.position)))
    absent = climb._replace(height=-math.inf)
    return np.concatenate([each.pack() for each in [climb, *higher, absent, absent][:3]])
