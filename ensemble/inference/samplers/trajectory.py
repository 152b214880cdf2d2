"""One transition of the No-U-Turn sampler, with multinomial choice along the trajectory.

The method is that of Hoffman and Gelman (2014) as revised by Betancourt (2017). Momenta live in
the whitened space z = L⁻¹ x, where the mass is the identity. Each end of a trajectory carries the
momentum that points outwards, so that time only ever runs forwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmv

from firnfleet.ensemble.inference.samplers.acceptance import DIVERGENCE
from firnfleet.ensemble.model.variables import Array

Gradient = Callable[[Array], tuple[float, Array]]


class Point(NamedTuple):
    """A point of a trajectory. `kick` is the momentum gained there in half a step."""

    position: Array
    momentum: Array
    kick: Array
    log_density: float
    energy: float


class Span(NamedTuple):
    """The first momentum of a stretch of trajectory, the last, and the sum of all."""

    first: Array
    last: Array
    total: Array


def whitened_force(factor: Array | None, gradient: Array) -> Array:
    """Return Lᵀ ∇, the gradient with respect to the whitened position."""
    return gradient if factor is None else dtrmv(factor.T, gradient)


class Trajectory:
    """A leapfrog trajectory with a new momentum. No `factor` means the identity.

    It counts its `steps` and its doublings (`depth`), and sums the steps' `acceptance`.
    """

    def __init__(
        self, gradient: Gradient, factor: Array | None, step_size: float, rng: np.random.Generator
    ) -> None:
        self.gradient = gradient
        self.factor = factor
        self.step_size = step_size
        self.rng = rng
        self.steps = 0
        self.depth = 0
        self.acceptance = 0.0
        self.diverging = False

    def launch(self, position: Array, force: Array, log_density: float) -> Point:
        """Give a position a random momentum."""
        momentum = self.rng.standard_normal(position.size)
        energy = 0.5 * float(momentum.dot(momentum)) - log_density
        return Point(position, momentum, 0.5 * self.step_size * force, log_density, energy)

    def leapfrog(self, point: Point) -> Point:
        """Take one step of the integrator."""
        factor = self.factor
        momentum = point.momentum + point.kick
        position = self.step_size * momentum
        if factor is not None:
            position = dtrmv(factor.T, position, trans=1, overwrite_x=1)
        position += point.position
        log_density, gradient = self.gradient(position)
        kick = 0.5 * self.step_size * whitened_force(factor, gradient)
        momentum += kick
        energy = 0.5 * float(momentum.dot(momentum)) - log_density
        return Point(position, momentum, kick, log_density, energy)

    def explore(self, origin: Point, max_depth: int) -> Point:
        """Double the trajectory in random directions until it turns back, and choose a point."""
        front, back = origin, origin._replace(momentum=-origin.momentum)
        total, chosen, log_weight = origin.momentum, origin, 0.0
        for depth in range(max_depth):
            if self.rng.random() < 0.5:
                front, back, total = back, front, -total
            extension = self._extend(front, depth, origin.energy)
            if extension is None:
                break
            end, span, candidate, log_new_weight = extension
            if self.rng.random() < math.exp(min(log_new_weight - log_weight, 0.0)):
                chosen = candidate
            log_weight = _log_sum(log_weight, log_new_weight)
            joined = _join(Span(-back.momentum, front.momentum, total), span, single=depth == 0)
            self.depth += 1
            if joined is None:
                break
            front, total = end, joined.total
        return chosen

    def _extend(
        self, point: Point, depth: int, energy: float
    ) -> tuple[Point, Span, Point, float] | None:
        """Take 2**depth steps, or return None if they diverge or any half, quarter, ... turns.

        Return the last point, the span, a point drawn by weight, and the log of all the weight.
        """
        spans: list[Span] = []
        chosen, log_weight = point, -math.inf
        for count in range(1, 2**depth + 1):
            point = self.leapfrog(point)
            self.steps += 1
            gain = energy - point.energy
            if not -DIVERGENCE < gain < math.inf:
                self.diverging = True
                return None
            self.acceptance += 1.0 if gain > 0 else math.exp(gain)
            log_weight = _log_sum(log_weight, gain)
            if count == 1 or self.rng.random() < math.exp(gain - log_weight):
                chosen = point
            span, length = Span(point.momentum, point.momentum, point.momentum), 1
            while not count & length:
                joined = _join(spans.pop(), span, single=length == 1)
                if joined is None:
                    return None
                span, length = joined, 2 * length
            spans.append(span)
        return point, spans[0], chosen, log_weight


def _join(early: Span, late: Span, *, single: bool) -> Span | None:
    """Join two spans of equal length, or return None if together they make a U-turn.

    Spans longer than a `single` point are also tested with the nearest point of the other: on a
    nearly Gaussian density the whole can close a full circle and so seem not to have turned.
    """
    total = early.total + late.total
    if total.dot(early.first) <= 0 or total.dot(late.last) <= 0:
        return None
    if not single:
        left, right = early.total + late.first, early.last + late.total
        if left.dot(early.first) <= 0 or left.dot(late.first) <= 0:
            return None
        if right.dot(early.last) <= 0 or right.dot(late.last) <= 0:
            return None
    return Span(early.first, late.last, total)


def _log_sum(first: float, second: float) -> float:
    """Return ln(exp(first) + exp(second))."""
    if first < second:
        first, second = second, first
    return first + math.log1p(math.exp(second - first))
