"""The climate factor ξ (Eqs. 12-13), and the flow time, in which the flow is steady.

ξ multiplies accumulation and speed. In the flow time τ(t) = ∫₀ᵗ ξ dt both are therefore constant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.compiled import compiled

WARM_D18O = -35.2
COLD_D18O = -42.0


class Climate(NamedTuple):
    """ln ξ = `baseline` + (c_w, c_c) · `response` at each `time`, in years before the present.

    `time` rises from zero. Between two times ξ is the mean of their values, and beyond the last
    it is the mean of the whole record.
    """

    time: Array
    baseline: Array
    response: Array

    @classmethod
    def steady(cls) -> Climate:
        """Return a climate with ξ = 1 at all times."""
        return cls.from_factor(np.array([0.0, 1.0]), np.ones(2))

    @classmethod
    def from_factor(cls, time: Array, factor: Array) -> Climate:
        """Take ξ as the `factor` at each `time` (yr); the sensitivities then have no effect."""
        time, factor = _from_present(time, factor)
        return cls(time, np.log(factor), np.zeros((2, len(time))))

    @classmethod
    def from_d18o(
        cls, time: Array, d18o: Array, warm: float = WARM_D18O, cold: float = COLD_D18O
    ) -> Climate:
        """Eq. 12: ln ξ = c_w (δ − δ_w) + ½ (c_w − c_c)/(δ_w − δ_c) (δ − δ_w)², with δ in ‰.

        `d18o` (‰) is δ at each `time` (yr), and `warm` and `cold` (‰) are δ_w and δ_c.

        The manuscript has a minus before the second term. Only the plus gives Eq. 13, in which
        d ln ξ/dδ is c_w at δ_w and c_c at δ_c.
        """
        time, d18o = _from_present(time, d18o)
        bend = (d18o - warm) ** 2 / (2 * (warm - cold))
        return cls(time, np.zeros(len(time)), np.array([d18o - warm + bend, -bend]))

    def until(self, time: float) -> Climate:
        """Drop the part of the record that ice younger than `time` (yr) has not seen."""
        end = int(np.searchsorted(self.time, time)) + 2
        return Climate(self.time[:end], self.baseline[:end], self.response[:, :end].copy())

    def clock(self, sensitivities: Array) -> Clock:
        """Integrate ξ for the sensitivities c_w and c_c (1/‰)."""
        factor = np.exp(self.baseline + sensitivities @ self.response)
        return Clock(*_integrate(self.time, factor, self.response))


class Clock(NamedTuple):
    """Flow time τ (yr) at each time (yr), and its derivatives by c_w and c_c; linear between."""

    time: Array
    flow_time: Array
    derivatives: Array

    def to_flow_time(self, time: Array) -> Array:
        """Return τ (yr) at `time` (yr before the present)."""
        return np.interp(time, self.time, self.flow_time)

    def to_time(self, flow_time: Array) -> Array:
        """Return the years before the present at which τ is `flow_time` (yr)."""
        return np.interp(flow_time, self.flow_time, self.time)

    def factor(self, time: Array) -> Array:
        """Return ξ at `time` (yr before the present)."""
        end = np.searchsorted(self.time[:-1], time, side="right").clip(1)
        years = self.time[end] - self.time[end - 1]
        return (self.flow_time[end] - self.flow_time[end - 1]) / years

    def gradient(self, time: Array, weights: Array) -> Array:
        """Return the gradient of Σ `weights` (1/yr) · τ at `time` (yr), by c_w and c_c."""
        return np.array([np.interp(time, self.time, row) @ weights for row in self.derivatives])


def _from_present(time: Array, values: Array) -> tuple[Array, Array]:
    """Start a record at time zero, holding its youngest value if it starts later."""
    past = np.concatenate([[0.0], time[time > 0]])
    return past, np.interp(past, time, values)


_FOR_EVER = 1e12


@compiled
def _integrate(time: Array, factor: Array, response: Array) -> tuple[Array, Array, Array]:
    count = len(time)
    times, flow_time = np.zeros(count + 1), np.zeros(count + 1)
    derivatives = np.zeros((2, count + 1))
    total = grad_warm = grad_cold = 0.0
    for end in range(1, count):
        half = (time[end] - time[end - 1]) / 2
        younger, older = half * factor[end - 1], half * factor[end]
        total += younger + older
        grad_warm += younger * response[0, end - 1] + older * response[0, end]
        grad_cold += younger * response[1, end - 1] + older * response[1, end]
        times[end], flow_time[end] = time[end], total
        derivatives[0, end], derivatives[1, end] = grad_warm, grad_cold
    stretch = _FOR_EVER / time[-1]
    times[count], flow_time[count] = _FOR_EVER, total * stretch
    derivatives[0, count], derivatives[1, count] = grad_warm * stretch, grad_cold * stretch
    return times, flow_time, derivatives
