"""Synthetic problems for the emulator, in normal scores, with their moments by quadrature.

A problem joins independent blocks of up to three unknowns, so that a grid can integrate each. It is
then turned by a random rotation, which leaves the prior as it is and hides the blocks.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.model.variables import Array

NODES = {1: 20_001, 2: 1201, 3: 121}
TIMES = np.linspace(0, 1, 5000)
YEARS = np.arange(20) / 19
SEASON = 3 * np.sin(2 * np.pi * np.arange(12) / 12)


class Block(NamedTuple):
    """`residuals` takes a column for each unknown. The grid spans `box`, or else ±6."""

    residuals: Callable[..., Sequence[Array]]
    box: Sequence[tuple[float, float]] = ()
    nodes: int = 0

    @property
    def size(self) -> int:
        return self.residuals.__code__.co_argcount

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.hstack(self.residuals(*points.T[..., None]))

    def moments(self, noise: float) -> Array:
        """Return a row of means and a row of s.d. A model's noise adds to the data's variance."""
        box, nodes = self.box or [(-6, 6)] * self.size, self.nodes or NODES[self.size]
        grid = np.meshgrid(*(np.linspace(*ends, nodes) for ends in box))
        points = np.column_stack([axis.ravel() for axis in grid])
        parts = np.array_split(points, len(points) // 2000)
        misfits = np.concatenate([(self(part) ** 2).sum(axis=1) for part in parts])
        costs = ((points**2).sum(axis=1) + misfits / (1 + noise**2)) / 2
        weights = np.nan_to_num(np.exp(np.nanmin(costs) - costs))
        on_edge = (points[..., None] == box).any(axis=(1, 2))
        assert weights[on_edge].sum() < 1e-4 * weights.sum(), "the box cuts the posterior"
        assert weights.max() < 0.05 * weights.sum(), "the grid is too coarse"
        mean = np.average(points, axis=0, weights=weights)
        return np.array([mean, np.average((points - mean) ** 2, axis=0, weights=weights) ** 0.5])


class Synthetic:
    """Blocks side by side, with `noise` added to each residual at each call."""

    def __init__(self, *blocks: Block, noise: float = 0.0) -> None:
        self._blocks, self._noise = blocks, noise
        *self._starts, self.size = np.cumsum([block.size for block in blocks]).tolist()
        normal = np.random.default_rng(0).standard_normal((self.size, self.size))
        self._rotation = np.linalg.qr(normal)[0]

    def call(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the residuals and the checked quantities, which are the blocks' unknowns."""
        unknowns = points @ self._rotation
        columns = zip(self._blocks, np.split(unknowns, self._starts, axis=1), strict=True)
        residuals = np.hstack([block(own) for block, own in columns])
        return residuals + self._noise * rng.standard_normal(residuals.shape), unknowns

    @cached_property
    def moments(self) -> Array:
        return np.hstack([block.moments(self._noise) for block in self._blocks])


def straight(count: int) -> list[Block]:
    """Return linear blocks, from well observed to hardly observed."""
    return [Block(line(sd)) for sd in np.geomspace(0.05, 2, count)]


def line(sd: float) -> Callable[[Array], list[Array]]:
    return lambda x: [(x - 0.4) / sd]


def student(x: Array) -> Array:
    """Return the residual whose likelihood is Student's t with four degrees of freedom."""
    return np.sign(x) * np.sqrt(5 * np.log1p(x * x / 4))


def melt(temperature: Array, factor: Array) -> Array:
    """Return a degree-day sum, which is zero while every month is below freezing."""
    return np.exp(0.3 * factor) * np.maximum(2 * temperature - 3 + SEASON, 0).sum(1, keepdims=True)


@cache
def decay_record() -> Array:
    return np.exp(0.2 - 2.5 * TIMES) + np.random.default_rng(1).normal(0, 0.1, len(TIMES))


def decay(height: Array, rate: Array) -> list[Array]:
    return [(np.exp(0.5 * height - 2 * np.exp(0.5 * rate) * TIMES) - decay_record()) / 0.1]


def cycle(frequency: Array, phase: Array) -> list[Array]:
    return [(np.sin((15 + 4 * frequency) * YEARS + phase) - np.sin(19 * YEARS + 0.5)) / 0.3]


def logistic(rate: Array, middle: Array, height: Array) -> list[Array]:
    curve = np.exp(0.4 * height) / (
        1 + np.exp(-6 * np.exp(0.5 * rate) * (YEARS - 0.8 - middle / 4))
    )
    return [(curve - 1.2 / (1 + np.exp(-7 * (YEARS - 0.9)))) / 0.05]


def two_decays(first: Array, second: Array) -> list[Array]:
    curve = np.exp(-np.exp(first + 0.3) * 3 * YEARS) + np.exp(-np.exp(second) * 3 * YEARS)
    return [(curve - np.exp(-1.2 * YEARS) - np.exp(-7 * YEARS)) / 0.03]


BANANA = Block(lambda x, y: [(y - x * x + 1) / 0.1])
TUNED_ON = {
    "banana": Synthetic(BANANA),
    "unequal_modes": Synthetic(Block(lambda x: [(x * x - 2) / 0.1, (x - 1) / 1.3]), *straight(3)),
    "heavy_tails": Synthetic(*[Block(lambda x: [student((x - 0.5) / 0.1)])] * 2),
    "failing_half": Synthetic(
        Block(lambda x, y: [np.where(x > 0.5, np.nan, (x + y - 1) / 0.2)]), *straight(3)
    ),
    "threshold": Synthetic(Block(lambda t, f: [(melt(t, f) - 0.5) / 0.4]), *straight(2)),
    "long_record": Synthetic(Block(decay, [(0.3, 0.5), (0.3, 0.6)], nodes=101)),
    "noisy": Synthetic(*straight(5), noise=0.2),
    "precise": Synthetic(
        Block(lambda x: [(np.exp(x) - np.e) / 1e-6], [(1 - 1e-5, 1 + 1e-5)]), *straight(2)
    ),
    "cycle": Synthetic(Block(cycle)),
    "sixteen_modes": Synthetic(*[Block(lambda x: [((x - 0.2) ** 2 - 1) / 0.1])] * 4),
    "low_hump": Synthetic(
        Block(lambda x: [(x + 1.3 * np.exp(-((x + 1) ** 2) / 0.18) - 0.1) / 0.03]), *straight(24)
    ),
    "many_unknowns": Synthetic(
        *[Block(lambda x: [(np.exp(x / 20) - 1) / 0.01])] * 5, *straight(145)
    ),
    "saturating": Synthetic(*[Block(lambda x: [(np.tanh(2 * x) - 0.9) / 0.08])] * 2, *straight(6)),
    "bent_thirty": Synthetic(Block(lambda x, y: [(y - 0.3 * x * x) / 0.2]), *straight(28)),
}
HELD_OUT = {
    "logistic": Synthetic(Block(logistic)),
    "ring": Synthetic(Block(lambda x, y: [(np.hypot(x - 0.5, y) - 1.5) / 0.1])),
    "two_decays": Synthetic(Block(two_decays), *straight(2)),
    "product": Synthetic(Block(lambda x, y: [(x * y - 0.7) / 0.15]), *straight(4)),
    "jump": Synthetic(Block(lambda x, y: [(x + 0.5 * y + (y > 0.3) - 1) / 0.2]), *straight(1)),
    "misfit": Synthetic(Block(lambda x, y: [(np.exp(x / 2) + y * YEARS - 6 * YEARS**8) / 0.3])),
    "mild_forty": Synthetic(*[Block(lambda x: [(np.exp(x / 5) - 1.1) / 0.05])] * 10, *straight(30)),
    "funnel_thirty": Synthetic(Block(lambda x, y: [np.exp(x / 3) * y / 0.3]), *straight(28)),
    "kink": Synthetic(Block(lambda x, y: [(abs(x - 0.3) + y / 2 - 0.6) / 0.1]), *straight(10)),
    "floor_thirty": Synthetic(Block(lambda x: [(np.exp(x) - 0.3) / 0.2]), *straight(29)),
}
SYNTHETIC = TUNED_ON | HELD_OUT
