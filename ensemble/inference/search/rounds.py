"""The search itself, as a sequence of rounds. Its prior is the standard normal.

It screens quasi-random points, and climbs from those that lie apart and from those that slope away
from the known peaks. It then scans each axis through the best peak, as finely as the density is
rough there, which finds the period of a cycle. Last it weighs the peaks by importance sampling, and
climbs from the greatest weights. Each step is repeated while it finds new peaks.

The rounds depend only on the seed and on what the earlier ones gave, so a search is resumed by
replaying those.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from firnfleet.ensemble.design.sobol import sobol_points
from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.inference.scatter import is_noisy
from firnfleet.ensemble.inference.search import starts
from firnfleet.ensemble.inference.search.bfgs import Status
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.inference.search.masses import survey
from firnfleet.ensemble.inference.search.peaks import MOST_PEAKS, Peak, Peaks, mattering
from firnfleet.ensemble.inference.search.trials import Round, Rounds, Trial
from firnfleet.ensemble.model.variables import Array

_LEAST_BUDGET = 100
_SCREEN, _NEAR_A_START, _SURVEY = 2048, 16, 1536  # points
_SCAN, _FINER, _REACH = 64, 8, 4.0  # the first points on an axis, their growth, and their scores
_CALLS_A_BATCH, _FEWEST_CLIMBS, _MOST_CLIMBS = 6000, 4, 24
_MOST_REPEATS, _MOST_SCREENS = 4, 8
_NUDGE = 0.02  # of the way to a peak


@dataclass(frozen=True)
class Search:
    """A search in `size` dimensions, which starts no further step after about `budget` calls.

    A `local` search climbs from the target's own starts, and stays near the peaks that it reaches.
    """

    size: int
    budget: int
    seed: int
    local: bool = False

    def after(self, results: Iterable[Array]) -> Round | Findings | None:
        """Return the round that follows these `results`, or else what the search has found.

        It finds nothing if the budget is tiny, the density noisy, or no point possible.
        """
        progress = _Progress(self)
        rounds = progress.rounds()
        try:
            with np.errstate(all="ignore"):
                latest = next(rounds)
                for rows in results:
                    progress.left -= rows[:, -1].sum()
                    latest = rounds.send(rows)
        except StopIteration as end:
            return end.value
        return latest


class _Progress:
    def __init__(self, search: Search) -> None:
        self._search, self._size, self.left = search, search.size, float(search.budget)
        self._rng, self._peaks = stream(search.seed, Use.SEARCH), Peaks(search.size)
        self._screened = 0
        self._calls_a_climb = (search.size + 2) * (10 + 2 * search.size)

    def rounds(self) -> Rounds[Findings | None]:
        if self.left < _LEAST_BUDGET:
            return None
        points = yield from self._screen()
        candidates = starts.lying_apart(points)
        if not len(candidates):
            return None
        if is_noisy((yield from _evaluated(candidates[:1, :-1]))[0, -1], candidates[0, -1]):
            return None
        yield from self._climb(candidates)
        if not self._search.local:
            for screens in range(1, _MOST_SCREENS + 1):
                found = yield from self._climb((yield from self._strays(points)))
                several = len(self._peaks.measured) + len(self._peaks.lesser) > 1
                if not (found or (several and screens < 3)) or self._share(6) < _SCREEN:
                    break
                points = yield from self._screen()
            scanned: list[Peak] = []
            while len(scanned) < _MOST_REPEATS and not any(self._best is p for p in scanned):
                scanned.append(self._best)
                yield from self._climb((yield from self._scan(self._best)))
        return (yield from self._weigh())

    @property
    def _best(self) -> Peak:
        return mattering(self._peaks.measured)[0]

    def _share(self, parts: float) -> int:
        """Return so small a part of the calls that are left."""
        return int(max(self.left, 0) / parts)

    def _screen(self) -> Rounds[Array]:
        """Evaluate further points, and return them as rows of (position, height)."""
        if self._search.local:
            seeds = self._rng.integers(2**32, size=(_NEAR_A_START, 1)).astype(float)
            return (yield Round(Trial.START, seeds))[:, :-1]
        first = self._screened
        self._screened += min(_SCREEN, self._share(4))
        cube = sobol_points(self._size, first, self._screened, self._search.seed)
        return (yield from _evaluated(scipy.special.ndtri(cube.clip(1e-9, 1 - 1e-9))))

    def _strays(self, points: Array) -> Rounds[Array]:
        """Return those of the points from which the density falls towards their likeliest peak."""
        points = points[np.isfinite(points[:, -1])][: self._share(4)]
        if not len(points):
            return points
        known = [*self._peaks.measured, *self._peaks.lesser]
        positions = points[:, :-1]
        owners = np.argmax([peak.heights_at(positions) for peak in known], axis=0)
        tops = np.array([peak.climb.position for peak in known])[owners]
        nearer = yield from _evaluated(positions + _NUDGE * (tops - positions))
        return starts.lying_apart(points[nearer[:, -1] < points[:, -1]])

    def _climb(self, candidates: Array) -> Rounds[int]:
        """Climb from a batch of candidates at a time, while that pays. Count the new peaks."""
        peaks, found = self._peaks, 0
        usual = np.clip(_CALLS_A_BATCH // self._calls_a_climb, _FEWEST_CLIMBS, _MOST_CLIMBS)
        while count := min(usual, max(self._share(3 * self._calls_a_climb), not peaks.measured)):
            batch, candidates = np.split(candidates, [count])
            first = not peaks.measured
            new = yield from peaks.climb_from(batch, max(self._share(1.5), 1))
            found += new
            if new <= first:
                break
        return found

    def _scan(self, peak: Peak) -> Rounds[Array]:
        """Return the other maxima along each axis through a peak, the most likely first."""
        centre = np.append(peak.climb.position, peak.climb.height)
        lines = dict.fromkeys(range(self._size), np.empty((0, self._size + 1)))
        maxima, rough, wanted = lines.copy(), list(lines), _SCAN
        while rough and (count := min(wanted, self._share(2.5 * len(rough)))) > wanted / _FINER:
            scores = _REACH * (2 * (np.arange(count) + self._rng.random()) / count - 1)
            positions = np.tile(peak.climb.position, (len(rough), count, 1))
            positions[np.arange(len(rough)), :, rough] = scores
            points = yield from _evaluated(positions.reshape(-1, self._size))
            for axis, line in zip(rough.copy(), np.split(points, len(rough)), strict=True):
                lines[axis], before = np.vstack([lines[axis], line]), len(maxima[axis])
                maxima[axis] = starts.other_maxima(lines[axis], axis, centre)
                if len(maxima[axis]) <= 1.2 * before:
                    rough.remove(axis)
            wanted *= _FINER
        return starts.by_likelihood(np.vstack(list(maxima.values())))

    def _weigh(self) -> Rounds[Findings]:
        for repeat in range(_MOST_REPEATS):
            peaks = mattering(self._peaks.measured)
            around = survey(peaks[:MOST_PEAKS], with_halos=not self._search.local)
            count = min(_SURVEY + 32 * len(peaks), max(self._share(2), _LEAST_BUDGET // 4))
            sample = yield from self._within_reach(around.mixture.draw(count, self._rng), peaks)
            findings = Findings(
                around.weighed(sample).pack(),
                peaks[0].climb.status == Status.SMOOTH,
                around.mixture.pack(),
                sample,
                self._peaks.climbs,
                len(peaks),
            )
            weights = findings.log_weights(sample[:, :-1], sample[:, -1])
            heaviest = np.argsort(-weights, kind="stable")[:_FEWEST_CLIMBS]
            heaviest = heaviest[weights[heaviest] > peaks[0].log_mass + self._size + 2]
            if repeat + 1 == _MOST_REPEATS or not (yield from self._climb(sample[heaviest])):
                break
        return findings

    def _within_reach(self, positions: Array, peaks: list[Peak]) -> Rounds[Array]:
        """Evaluate draws, but spare the model those that lie far out in the prior for no reason."""
        extents = (abs(p.climb.position) + 4 * np.linalg.norm(p.factor, axis=1) for p in peaks)
        inside = (np.abs(positions) < np.max([*extents], axis=0).clip(_REACH)).all(axis=1)
        points = np.column_stack([positions, np.full(len(positions), -np.inf)])
        if inside.any():
            points[inside] = yield from _evaluated(positions[inside])
        return points


def _evaluated(positions: Array) -> Rounds[Array]:
    """Return rows of (position, height)."""
    return np.column_stack([positions, (yield Round(Trial.EVALUATE, positions))[:, 0]])
