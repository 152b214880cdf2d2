"""The geometry of a flow line and its velocity field (Eqs. 6-11)."""

from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled, vectorised

FIELDS = ("accumulation", "melt", "kink_height", "sliding")
"""The rows of `fields`: a (m/yr), b (m/yr), h (m) and f (a fraction of the surface speed).

A negative b freezes ice on at the bed.
"""
ACCUMULATION, MELT, KINK_HEIGHT, SLIDING = range(4)

LEAST_SLIDING = 1e-9
LEAST_KINK_HEIGHT = 1e-6


class Line(NamedTuple):
    """Distance, surface and bed elevation (m) and surface speed (m/yr), linear between nodes.

    Each node has a `segment`, and the cell between two nodes has that of the downstream one.
    Upstream of the first node its column continues unchanged, with no slopes.
    """

    distance: Array
    surface: Array
    bed: Array
    speed: Array
    segment: Indices

    @property
    def thickness(self) -> Array:
        return self.surface - self.bed

    def segment_at(self, distance: Array) -> Indices:
        """Return the segment at each `distance` (m)."""
        return self.segment[np.searchsorted(self.distance[:-1], distance)]

    def segment_mean(self, values: Array) -> Array:
        """Average `values` (any unit) given at the nodes over each segment."""
        return np.bincount(self.segment, values) / np.bincount(self.segment)

    def least_thickness(self) -> Array:
        """Return the thickness (m) at the thinnest node of each segment."""
        firsts = np.flatnonzero(np.diff(self.segment, prepend=-1))
        return np.minimum.reduceat(self.thickness, firsts)


def equal_segments(distance: Array, count: int) -> Indices:
    """Number the nodes at `distance` (m) by `count` equal segments; a cell goes by its middle."""
    middles = (distance[:-1] + distance[1:]) / 2
    cells = ((middles - distance[0]) / (distance[-1] - distance[0]) * count).astype(np.int64)
    return np.concatenate([cells[:1], cells])


@compiled
def profile(kink_height: float, sliding: float, thickness: float) -> tuple[float, float, float]:
    """Return the kink height h, the shear k = (1 − f)/h and the deficit g = h (1 − f)/2.

    `kink_height`, `thickness`, h and g are in m, k is in 1/m, and `sliding` is the fraction f.
    A kink above the surface is put at the surface. The bed never quite stops the ice, and the
    kink never quite reaches it, so that nothing is divided by zero.
    """
    kink = max(min(kink_height, thickness), LEAST_KINK_HEIGHT)
    sheared = 1 - max(sliding, LEAST_SLIDING)
    return kink, sheared / kink, kink * sheared / 2


@vectorised
def shape(height: float, kink: float, shear: float, deficit: float) -> tuple[float, float]:
    """Return φ(z) = u/u_s (Eq. 6) and its integral F(z) from the bed (m).

    z is the `height` (m); `kink` (m), `shear` (1/m) and `deficit` (m) are from `profile`.
    With p = max(h − z, 0): φ = 1 − k p and F = z − g + k p²/2. Below the bed both keep the
    values that they have on it.
    """
    height = max(height, 0.0)
    below_kink = max(kink - height, 0.0)
    return 1 - shear * below_kink, height - deficit + shear * below_kink * below_kink / 2


class StrainRate:
    """The surface strain rate at the nodes (1/yr), with centred slopes.

    Eq. 11: α = (a − b + u_s (f E_b′ − E_s′)) / F(H).
    """

    def __init__(self, line: Line) -> None:
        self._nodes = (
            line.segment,
            line.thickness,
            line.speed * np.gradient(line.bed, line.distance),
            line.speed * np.gradient(line.surface, line.distance),
        )

    def __call__(self, fields: Array) -> Array:
        """Return α for the `fields` (m/yr, m/yr, m, 1)."""
        return _strain_rates(fields, *self._nodes)

    def gradient(self, fields: Array, weights: Array) -> Array:
        """Return the gradient of Σ `weights` (yr) · α by the `fields` (m/yr, m/yr, m, 1)."""
        return _adjoint_strain_rates(fields, weights, *self._nodes)


@compiled
def _strain_rates(
    fields: Array, segment: Indices, thickness: Array, bed_rise: Array, surface_rise: Array
) -> Array:
    rates = np.empty(len(segment))
    for node, part in enumerate(segment):
        sliding = fields[SLIDING, part]
        _, _, deficit = profile(fields[KINK_HEIGHT, part], sliding, thickness[node])
        balance = fields[ACCUMULATION, part] - fields[MELT, part]
        compression = balance + sliding * bed_rise[node] - surface_rise[node]
        rates[node] = compression / (thickness[node] - deficit)
    return rates


@compiled
def _adjoint_strain_rates(
    fields: Array,
    weights: Array,
    segment: Indices,
    thickness: Array,
    bed_rise: Array,
    surface_rise: Array,
) -> Array:
    rates = _strain_rates(fields, segment, thickness, bed_rise, surface_rise)
    gradient = np.zeros(fields.shape)
    for node, part in enumerate(segment):
        sliding = fields[SLIDING, part]
        kink, _, deficit = profile(fields[KINK_HEIGHT, part], sliding, thickness[node])
        grad_compression = weights[node] / (thickness[node] - deficit)
        grad_deficit = grad_compression * rates[node]
        gradient[ACCUMULATION, part] += grad_compression
        gradient[MELT, part] -= grad_compression
        gradient[SLIDING, part] += grad_compression * bed_rise[node] - grad_deficit * kink / 2
        if kink < thickness[node]:
            gradient[KINK_HEIGHT, part] += grad_deficit * (1 - sliding) / 2
    return gradient
