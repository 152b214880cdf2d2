"""Metropolis moves of many particles at once, which keep q^(1−β)·p^β invariant.

Here p is an emulator's posterior, and q the density from which the particles start.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from firnfleet.ensemble.inference.emulation.calls import Indices, squares
from firnfleet.ensemble.inference.emulation.emulator import Posterior
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.inference.proposals.mixture import ACCEPTANCE, Mixture
from firnfleet.ensemble.model.variables import Array

_MOVES = 6  # in a sweep of `ClusterMoves`
_CLUSTER_SIZES = (40, 6)  # particles for each unknown, in the coarse clusters and the fine
_MOST_CLUSTERS, _LLOYD_ITERATIONS = 24, 4
_FIXED_SHARE = 0.1  # of the proposals
_TRAJECTORIES, _LEAPS = 2, 6  # in a sweep of `HamiltonianMoves`, and in a trajectory
_LONGEST_LEAP, _LEAP_ACCEPTANCE = 0.45, 0.8
_SHORTEST_LEAP = 0.25  # of the tuned one. Short leaps reach the stiff ends of a bent ridge.


class Moves(Protocol):
    def start(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws of q."""

    def log_densities(self, points: Array) -> Array:
        """Return a column of log q and a column of log p."""

    def sweep(self, points: Array, others: Array, beta: float, rng: np.random.Generator) -> Array:
        """Return the points after a few moves, which may be fitted to the `others`."""


class ClusterMoves:
    """For few unknowns: proposals from clusters of particles, which follow ridges and swap modes.

    Some come from the start, and from known `modes` that the particles might lose.
    """

    def __init__(self, posterior: Posterior, wide: Gaussian, modes: Sequence[Gaussian]) -> None:
        self._posterior, self._start, self._step = posterior, Mixture([wide.transport]), 0.7
        self._fixed = self._start.joined(Mixture([mode.transport for mode in modes]))

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return self._start.draw(count, rng)

    def log_densities(self, points: Array) -> Array:
        start = self._start.locate(points).log_density
        return np.column_stack([start, self._posterior.log_density(points)])

    def sweep(self, points: Array, others: Array, beta: float, rng: np.random.Generator) -> Array:
        """Make Crank-Nicolson steps and independent draws by turns."""
        mixture, points = self._clusters(others, rng), points.copy()
        here, logs = mixture.locate(points), self.log_densities(points) @ [1 - beta, beta]
        for move in range(_MOVES):
            local = None if move % 2 else mixture.propose(here, self._step, rng)
            new = local.positions if local else mixture.draw(len(points), rng)
            there, new_logs = mixture.locate(new), self.log_densities(new) @ [1 - beta, beta]
            gains = new_logs - logs + here.log_density - there.log_density
            accepted = -rng.exponential(size=len(points)) < gains
            for old, proposed in zip((points, logs, *here), (new, new_logs, *there), strict=True):
                old[accepted] = proposed[accepted]
            if local:
                change = math.exp(accepted[local.tuned].mean() - ACCEPTANCE)
                self._step = min(1.0, self._step * change)
        return points

    def _clusters(self, points: Array, rng: np.random.Generator) -> Mixture:
        count, size = points.shape
        groups = [points]
        for members in _CLUSTER_SIZES:
            labels = _k_means(points, max(2, min(_MOST_CLUSTERS, count // (members * size))), rng)
            clusters = (points[labels == label] for label in np.unique(labels))
            groups += [each for each in clusters if len(np.unique(each[:, 0])) > size + 2]
        counts = np.array([len(group) for group in groups])
        shares = (1 - _FIXED_SHARE) * counts / counts.sum(), _FIXED_SHARE * self._fixed.weights
        fitted = [Gaussian.fitted(group).transport for group in groups]
        return Mixture(fitted + self._fixed.modes, np.concatenate(shares))


class HamiltonianMoves:
    """For many unknowns: trajectories in the units of a Gaussian start, which they follow exactly.

    Between kicks by the gradient of β·log(p/q), position and momentum rotate into each other.
    """

    def __init__(self, posterior: Posterior, start: Gaussian) -> None:
        self._posterior, self._start, self._leap = posterior, start, _LONGEST_LEAP

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return self._start.draw(count, rng)

    def log_densities(self, points: Array) -> Array:
        start = -squares(self._start.whiten(points)) / 2
        return np.column_stack([start, self._posterior.log_density(points)])

    def sweep(self, points: Array, others: Array, beta: float, rng: np.random.Generator) -> Array:
        centre, factor = self._start.centre, self._start.factor
        for _ in range(_TRAJECTORIES):
            position, momentum = self._start.whiten(points), rng.standard_normal(points.shape)
            before = self.log_densities(points) @ [1 - beta, beta] - squares(momentum) / 2
            leaps = self._leap * _SHORTEST_LEAP ** rng.random((len(points), 1))
            turn = np.exp(-0.5j * leaps)  # half a leap's rotation of position + i·momentum
            phase = position + 1j * momentum
            with np.errstate(all="ignore"):  # a trajectory that diverges is refused
                for _ in range(_LEAPS):
                    position = (phase := phase * turn).real
                    slopes = self._posterior.gradient(centre + position @ factor.T) @ factor
                    phase = (phase + 1j * leaps * beta * (slopes + position)) * turn
                new = centre + phase.real @ factor.T
                after = self.log_densities(new) @ [1 - beta, beta] - squares(phase.imag) / 2
            accepted = -rng.exponential(size=len(points)) < after - before
            points = np.where(accepted[:, None], new, points)
            change = math.exp(2 * (accepted.mean() - _LEAP_ACCEPTANCE))
            self._leap = min(_LONGEST_LEAP, self._leap * change)
        return points


def _k_means(points: Array, clusters: int, rng: np.random.Generator) -> Indices:
    centres = points[rng.choice(len(points), clusters, replace=False)]
    for _ in range(_LLOYD_ITERATIONS):
        labels = (squares(centres) - 2 * points @ centres.T).argmin(axis=1)
        members = labels == np.unique(labels)[:, None]
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return labels
