"""The profile of vertical velocity: the paper's power law, or one whose exponent varies with depth.

Ice at the relative height e sinks at w = w_s f(e), and Eq. 4 has f = e^m. In general, the local
exponent d ln f/d ln e rises towards a kink or a stagnant layer, and falls towards a bed that slides
or melts. Here it is constant in each of a stack of slabs, so that the stretched depth
x = ∫ de/f, from e to 1, and its inverse are both exact.
"""

import numpy as np
from scipy.special import exprel

from firnfleet.physics.arrays import Array, Indices

SLAB = 0.1
"""The thickness of a slab, in −ln e. The lowest slab reaches down to the bed."""


class FlowLaw:
    """The local exponent is `exponent` times one of `factors` in each slab, from the top down.

    Heights are fractions of the thickness, and nothing has a unit.
    """

    def __init__(self, exponent: float, factors: Array | None = None) -> None:
        self.exponent = exponent
        self._powers = exponent * (np.ones(1) if factors is None else factors) - 1
        # At the top of each slab: −ln e, then e/f, then x.
        self._tops: Array = SLAB * np.arange(self._powers.size, dtype=float)
        self._scales = np.exp(SLAB * (self._powers.cumsum() - self._powers))
        widths = self._scales * SLAB * exprel(SLAB * self._powers)
        self._stretched = np.append(0.0, widths[:-1].cumsum())

    def stretched(self, height: Array) -> Array:
        """Return x at a `height` above the bed."""
        logarithm = -np.log(height)
        slab = _slab(self._tops, logarithm)
        inside = logarithm - self._tops[slab]
        within = inside * exprel(self._powers[slab] * inside)
        return self._stretched[slab] + self._scales[slab] * within

    def height(self, stretched: Array) -> Array:
        """Return e at the `stretched` depth x. It is 0 for ice that has left through the bed."""
        slab, inside = self._locate(stretched)
        return np.exp(-self._tops[slab] - inside)

    def log_speed(self, stretched: Array) -> Array:
        """Return ln f at the `stretched` depth x."""
        slab, inside = self._locate(stretched)
        at_tops = -self._tops - np.log(self._scales)
        return at_tops[slab] - (self._powers[slab] + 1) * inside

    def local_exponent(self, stretched: Array) -> Array:
        """Return d ln f/d ln e at the `stretched` depth x."""
        return self._powers[_slab(self._stretched, stretched)] + 1

    def _locate(self, stretched: Array) -> tuple[Indices, Array]:
        """Return the slab of each x, and how far it lies below the slab's top, in −ln e."""
        slab = _slab(self._stretched, stretched)
        within, power = (stretched - self._stretched[slab]) / self._scales[slab], self._powers[slab]
        with np.errstate(divide="ignore", invalid="ignore"):
            curved = np.log1p(np.maximum(power * within, -1)) / power
        return slab, np.where(power == 0, within, curved)


def _slab(tops: Array, depths: Array) -> Indices:
    return np.searchsorted(tops[1:], depths)
