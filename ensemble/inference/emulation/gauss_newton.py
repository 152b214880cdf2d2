"""Gauss-Newton searches for modes, with slopes regressed on small clouds of calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import Calls, Indices, squares
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian, Linearised
from firnfleet.ensemble.model.variables import Array

_FIRST_RADIUS = 1.5  # times the root of the number of unknowns
_FIRST_CLOUD, _WIDEST_CLOUD = 0.05, 0.1  # in s.d. of the prior
_CLOUD = 0.3  # in s.d. of the linearised posterior, and up to ten times that far from a mode
_SHORT_STEP = 0.35  # of the whole step
_ARRIVED = 0.5  # nats that a further step promises
_SAME_MODE = 2.0  # in s.d. of the better search
_GOOD_SHARE, _FAR_APART = 0.25, 0.6  # of the prior's draws, and of the greatest gap between them


@dataclass(frozen=True)
class Search:
    """A search at its best call so far, with the Jacobian of the residuals and a trust radius."""

    call: int
    point: Array
    residuals: Array
    jacobian: Array
    radius: float
    has_slopes: bool = False

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.point, self.residuals, self.jacobian)

    @cached_property
    def laplace(self) -> Gaussian:
        return self.linearised.gaussian(self.point)

    @property
    def cost(self) -> float:
        return float(squares(self.point) + squares(self.residuals)) / 2

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the posterior mass about the point, up to a constant."""
        return -self.cost - float(np.log(self.linearised.precisions).sum()) / 2

    @property
    def has_arrived(self) -> bool:
        return self.has_slopes and self.linearised.promise < _ARRIVED

    def propose(self, count: int, rng: np.random.Generator) -> Array:
        """Return a short step, the whole step and a cloud about that; at first, only a cloud."""
        size, linear = len(self.point), self.linearised
        if not self.has_slopes:
            return self.point + _FIRST_CLOUD * _cloud(count, size, rng)
        step = linear.step(self.radius)
        short = linear.step(_SHORT_STEP * self._step_length)
        spread = _CLOUD * np.clip(np.sqrt(linear.promise) / 10, 1, 10)
        widths = np.minimum(spread / np.sqrt(linear.precisions), _WIDEST_CLOUD)
        cloud = (_cloud(count - 2, size, rng) * widths) @ linear.axes
        return self.point + np.vstack([short, step, step + cloud])

    def advanced(self, calls: Calls, start: int, stop: int) -> "Search":
        """Return the search after the calls that it proposed, which are `start` to `stop`."""
        cloud, search = calls.finished(start + self.has_slopes, stop), self
        best = start + int(calls.costs[start:stop].argmin())
        gained = calls.costs[best] < self.cost
        if self.has_slopes:
            trusted = (calls.costs[cloud] < self.cost).any()
            radius = max(self.radius, 2 * self._step_length) if trusted else self._step_length / 3
            search = replace(search, radius=radius)
        if (gained or not self.has_slopes) and len(cloud) > 1:
            search = replace(search, jacobian=self._regressed(calls, cloud), has_slopes=True)
        if gained:
            point, residuals = calls.points[best], calls.residuals[best]
            search = replace(search, call=best, point=point, residuals=residuals)
        return search

    @property
    def _step_length(self) -> float:
        return max(float(np.linalg.norm(self.linearised.step(self.radius))), 1e-12)

    def _regressed(self, calls: Calls, cloud: Indices) -> Array:
        """Return the Jacobian by least squares. Slopes that failed calls leave open are kept."""
        moves, changes = (
            rows[cloud[1:]] - rows[cloud[0]] for rows in (calls.points, calls.residuals)
        )
        moves, changes = moves - moves.sum(0) / len(cloud), changes - changes.sum(0) / len(cloud)
        return self.jacobian + (np.linalg.pinv(moves) @ (changes - moves @ self.jacobian.T)).T


def started(calls: Calls, count: int) -> tuple[Search, ...]:
    """Return up to `count` searches, from draws of the prior that fit well and lie far apart."""
    finished = calls.finished()
    ranked = finished[np.argsort(squares(calls.residuals[finished]), kind="stable")]
    pool = ranked[: max(count, int(_GOOD_SHARE * len(calls)))]
    starts, gaps = [pool[0]], np.full(len(pool), np.inf)
    while len(starts) < min(count, len(pool)):
        gaps = np.minimum(gaps, np.sqrt(squares(calls.points[pool] - calls.points[starts[-1]])))
        starts.append(pool[np.argmax(gaps > _FAR_APART * gaps.max())])
    size = calls.points.shape[1]
    flat, radius = np.zeros((calls.residuals.shape[1], size)), _FIRST_RADIUS * size**0.5
    return tuple(Search(int(s), calls.points[s], calls.residuals[s], flat, radius) for s in starts)


def distinct(searches: Sequence[Search]) -> tuple[Search, ...]:
    """Return the searches, best first, without any that has met a better one."""
    kept: list[Search] = []
    for search in sorted(searches, key=lambda each: each.cost):
        better = (each.laplace for each in kept if each.has_slopes)
        if not any(mode.radii(search.point[None])[0] < _SAME_MODE for mode in better):
            kept.append(search)
    return tuple(kept)


def _cloud(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return centred points of unit variance, with orthogonal columns so that few fix a slope."""
    normal = rng.standard_normal((count, size))
    return np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(count)
