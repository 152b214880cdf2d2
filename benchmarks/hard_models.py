"""Synthetic likelihoods that are hard to sample, each with exact draws of its posterior.

`PROBLEMS` gives each function's priors, and a function of a generator that returns exact draws of
the parameters that are checked.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from firnfleet.ensemble.model.variables import Array

DRAWS = 200_000

Draws = dict[str, Array]


def uniform(low: float, high: float, size: int | None = None) -> dict[str, Any]:
    return {"uniform": [low, high]} | ({"size": size} if size else {})


def normal(sd: float) -> dict[str, Any]:
    return {"normal": [0, sd]}


def banana(x: float, y: float) -> float:
    return -0.5 * ((y - x * x) / 0.05) ** 2


def banana_draws(rng: Generator) -> Draws:
    x = rng.normal(0, 1, DRAWS)
    return {"x": x, "y": rng.normal(x * x, 0.05)}


def ring(x: float, y: float) -> float:
    return -0.5 * ((math.hypot(x - 1, y) - 3) / 0.1) ** 2


def ring_draws(rng: Generator) -> Draws:
    radius = rng.normal(3, 0.1, DRAWS)
    radius = rng.choice(radius, DRAWS, p=radius / radius.sum())
    angle = rng.uniform(0, 2 * math.pi, DRAWS)
    return {"x": 1 + radius * np.cos(angle), "y": radius * np.sin(angle)}


def wave(x: float, y: float, z: float) -> float:
    return -0.5 * (((y - math.sin(2 * x)) / 0.1) ** 2 + ((z - x * y) / 0.3) ** 2)


def wave_draws(rng: Generator) -> Draws:
    x = rng.uniform(-3, 3, DRAWS)
    y = rng.normal(np.sin(2 * x), 0.1)
    return {"x": x, "y": y, "z": rng.normal(x * y, 0.3)}


def neal(v: float, x: Array) -> float:
    """The funnel of Neal (2003)."""
    return -0.5 * (x @ x * math.exp(-v) + x.size * v)


def neal_draws(rng: Generator) -> Draws:
    v = rng.normal(0, 3, DRAWS)
    x = rng.normal(0, np.exp(v / 2)[:, None], (DRAWS, 5))
    inside = (np.abs(x) < 500).all(axis=1)
    return {"v": v[inside], "x": x[inside]}


def spikes(x: Array) -> float:
    """Each element is narrow or broad, so there are eight scales about one centre."""
    return np.logaddexp(-0.5 * (x / 0.03) ** 2 - math.log(0.03), -0.5 * x**2).sum()


def spikes_draws(rng: Generator) -> Draws:
    return {"x": rng.normal(0, rng.choice([0.03, 1], (DRAWS, 3)))}


class Gaussians:
    """A mixture of round Gaussians."""

    def __init__(self, masses: ArrayLike, centres: ArrayLike, sds: ArrayLike) -> None:
        self.masses, self.centres = np.divide(masses, np.sum(masses)), np.array(centres, float)
        self.sds = np.broadcast_to(sds, self.masses.shape)
        self._scales = np.log(self.masses) - self.centres.shape[1] * np.log(self.sds)

    def at(self, x: Array) -> float:
        squares = ((x - self.centres) ** 2).sum(axis=1)
        return np.logaddexp.reduce(self._scales - squares / 2 / self.sds**2)

    def draws(self, rng: Generator) -> Draws:
        which = rng.choice(len(self.masses), DRAWS, p=self.masses)
        return {"x": rng.normal(self.centres[which], self.sds[which, None])}


THREE = Gaussians(
    [25, 70, 5], [[-2] * 6, [3, -3, 2, 0, 3, 1], [2, 3, -3, 3, -2, 3]], [0.5, 0.15, 0.7]
)
GRID = Gaussians(1 + np.arange(16), list(itertools.product([-6, -2, 2, 6], repeat=2)), 0.15)
LABELS = Gaussians(np.ones(6), list(itertools.permutations([-2, 0.5, 3])), 0.1)
SHOULDER = Gaussians([70, 30], [[0, 0, 0], [1.2, 0.8, -0.5]], [1, 0.08])


def three_modes(x: Array) -> float:
    return THREE.at(x)


def sixteen_modes(x: Array) -> float:
    return GRID.at(x)


def switched_labels(x: Array) -> float:
    return LABELS.at(x)


def needle(x: Array) -> float:
    """A narrow mode on the shoulder of a broad one."""
    return SHOULDER.at(x)


def student(x: Array) -> float:
    """Two degrees of freedom, so that the variance is set by the prior's bounds."""
    return -(2 + x.size) / 2 * math.log1p(x @ x / 2)


def student_draws(rng: Generator) -> Draws:
    x = rng.normal(size=(DRAWS, 5)) / np.sqrt(rng.chisquare(2, (DRAWS, 1)) / 2)
    return {"x": x[(np.abs(x) < 1000).all(axis=1)]}


class Record:
    """Cycles of these periods and amplitudes at some times, with noise of a known s.d."""

    def __init__(self, times: Array, cycles: Sequence[tuple[float, float]], sd: float) -> None:
        self.times, self.sd = times, sd
        signal = sum(size * np.sin(2 * np.pi * times / period + 1) for period, size in cycles)
        self.values = np.random.default_rng(3).normal(signal, 0.6 * sd)

    def at(self, *cycles: Sequence[float]) -> float:
        misfit = self.values.copy()
        for period, a, b in cycles:
            angle = 2 * np.pi / period * self.times
            misfit -= a * np.sin(angle) + b * np.cos(angle)
        return -0.5 * (misfit @ misfit) / self.sd**2

    def draws(self, rng: Generator, **grids: Array) -> Draws:
        """Draw periods from even grids. The standard normal amplitudes are integrated out."""
        periods = np.array(list(itertools.product(*grids.values())))
        log_masses = np.empty(len(periods))
        for index, each in enumerate(periods):
            angles = 2 * np.pi / each[:, None] * self.times
            basis = np.vstack([np.sin(angles), np.cos(angles)]) / self.sd
            precision, pull = basis @ basis.T + np.eye(len(basis)), basis @ self.values / self.sd
            log_masses[index] = pull @ np.linalg.solve(precision, pull)
            log_masses[index] -= np.linalg.slogdet(precision)[1]
        masses = np.exp((log_masses - log_masses.max()) / 2)
        drawn = rng.choice(periods, DRAWS, p=masses / masses.sum())
        steps = np.array([grid[1] - grid[0] for grid in grids.values()])
        return dict(
            zip(grids, (drawn + steps * rng.uniform(-0.5, 0.5, drawn.shape)).T, strict=True)
        )


_times = np.random.default_rng(2)
ORBIT = Record(np.sort(_times.uniform(0, 800, 160)), [(23, 1), (100, 0.75)], 0.8)
ALIASED = Record(np.arange(0, 300, 5.0) + _times.normal(0, 0.04, 60), [(13, 1)], 0.7)
DOUBLE = Record(np.sort(_times.uniform(0, 400, 120)), [(7.3, 0.8), (61, 1)], 0.6)


def precession(period: float, a: float, b: float) -> float:
    return ORBIT.at((period, a, b))


def aliases(period: float, a: float, b: float) -> float:
    """Nearly even sampling leaves several periods that fit almost equally well."""
    return ALIASED.at((period, a, b))


def two_periods(short: float, long: float, amplitudes: Array) -> float:
    return DOUBLE.at((short, *amplitudes[:2]), (long, *amplitudes[2:]))


_AMPLITUDES = {"a": normal(1), "b": normal(1)}
PROBLEMS = {
    "banana": ({"x": normal(1), "y": uniform(-5, 40)}, banana_draws),
    "ring": ({"x": uniform(-6, 6), "y": uniform(-6, 6)}, ring_draws),
    "wave": ({"x": uniform(-3, 3), "y": uniform(-3, 3), "z": uniform(-8, 8)}, wave_draws),
    "neal": ({"v": normal(3), "x": uniform(-500, 500, 5)}, neal_draws),
    "spikes": ({"x": uniform(-8, 8, 3)}, spikes_draws),
    "three_modes": ({"x": uniform(-8, 8, 6)}, THREE.draws),
    "sixteen_modes": ({"x": uniform(-10, 10, 2)}, GRID.draws),
    "switched_labels": ({"x": uniform(-10, 10, 3)}, LABELS.draws),
    "needle": ({"x": uniform(-8, 8, 3)}, SHOULDER.draws),
    "student": ({"x": uniform(-1000, 1000, 5)}, student_draws),
    "precession": (
        {"period": uniform(5, 500)} | _AMPLITUDES,
        lambda rng: ORBIT.draws(rng, period=np.arange(5, 150, 0.01)),
    ),
    "aliases": (
        {"period": uniform(3, 100)} | _AMPLITUDES,
        lambda rng: ALIASED.draws(rng, period=np.arange(3, 20, 0.0005)),
    ),
    "two_periods": (
        {"short": uniform(2, 30), "long": uniform(30, 500), "amplitudes": normal(1) | {"size": 4}},
        lambda rng: DOUBLE.draws(
            rng, short=np.arange(7.25, 7.35, 0.001), long=np.arange(58, 64, 0.06)
        ),
    ),
}
