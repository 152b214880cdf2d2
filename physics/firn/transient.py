"""Transient firn: the state of each parcel of ice at lock-in, under a changing climate.

Time runs forward in equal steps. The surface's temperature is given at the steps' ends, and
accumulation as their means. One parcel falls at each end, so results are indexed by the ice's age.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.constants import ICE_DENSITY
from firnfleet.physics.firn import parcels
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.diffusion import vapour_transport
from firnfleet.physics.firn.gas import gas_age, nitrogen_enrichment, nitrogen_enrichment_slopes
from firnfleet.physics.firn.heat import HeatGrid, conduct, conduct_adjoint

MOST_PARCELS = 4000
"""Above lock-in. Firn that would need more gives NaN."""


class Forcing(NamedTuple):
    """The inputs of a run. A gradient with respect to them has the same fields."""

    temperature: Array
    """°C"""
    accumulation: Array
    """m of ice a year. It has one value fewer."""
    conductivity: float
    """A factor on that of firn and ice."""
    convective_zone: float
    """m"""


@dataclass(frozen=True)
class TransientFirn:
    """A site: a `step` in years, `surface_density` in kg/m³ and `pressure` in atm."""

    step: float
    grid: HeatGrid
    surface_density: float
    pressure: float

    def run(self, forcing: Forcing, *, for_gradient: bool = False) -> "LockIn":
        """Start from an isothermal ice sheet. The adjoint needs every state to be kept."""
        times, step = forcing.temperature.size, float(self.step)
        buried = step * np.append(0, np.cumsum(forcing.accumulation))
        heat = np.full((times, self.grid.nodes.size), forcing.temperature[0], float)
        heat[:, 0] = forcing.temperature
        conduct(self.grid, float(forcing.conductivity), step, buried, heat)
        slowest = forcing.temperature.min(), forcing.accumulation.min(), self.surface_density
        room = int(np.fmin(1.5 * herron_langway(*slowest).ice_age / step, MOST_PARCELS)) + 3
        counts, first_creeping, locked_at = np.zeros((3, times), np.int64)
        run = parcels.Parcels(
            step,
            self.surface_density / ICE_DENSITY,
            buried,
            self.grid.nodes,
            heat,
            np.empty((times if for_gradient else 2, max(room, 1), parcels.FIELDS)),
            counts,
            first_creeping,
            np.zeros(times),
            locked_at,
            np.full((times, parcels.KEPT), np.nan),
        )
        if np.isfinite(heat[-1, -1]):
            parcels.densify(run, self._transport)
        run.locked[0] = np.nan  # it had no older firn to tell it the critical overburden
        return LockIn(self, forcing, run)

    @cached_property
    def _transport(self) -> Array:
        temperatures = np.arange(parcels.TABLE_START, 20, parcels.TABLE_STEP)
        return vapour_transport("d18O", temperatures, self.pressure)


class LockIn:
    """Each parcel at its lock-in. All is NaN for the first, and for those that are still open."""

    def __init__(self, firn: TransientFirn, forcing: Forcing, run: parcels.Parcels) -> None:
        self._firn, self._forcing, self._run = firn, forcing, run
        self.ice_age, self.depth, self.temperature, surface, self._variance = run.locked.T
        self._mean, self._warming = (surface + self.temperature) / 2, self.temperature - surface
        self.column_height = self.depth - forcing.convective_zone

    @property
    def d15N(self) -> Array:
        """In ‰: settling and thermal diffusion, at the mean temperature of the column's ends."""
        return nitrogen_enrichment(self.column_height, self._mean, self._warming)

    @property
    def delta_age(self) -> Array:
        """In years."""
        return self.ice_age - gas_age(self.column_height, self._mean, self._firn.pressure)

    @property
    def diffusion_length(self) -> Array:
        """Of ¹⁸O, in m of ice."""
        return np.sqrt(self._variance)

    def gradient(self, weights: Array) -> Forcing:
        """Return the gradient of Σ `weights` × `d15N`, for a run that was made `for_gradient`."""
        run, firn = self._run, self._firn
        if len(run.states) < len(run.heat):
            raise ValueError("the run did not keep its states")
        by_locked, used = np.zeros_like(run.locked), np.flatnonzero(weights)
        slopes = nitrogen_enrichment_slopes(self.column_height, self._mean, self._warming)
        by_height, by_mean, by_warming = (weights * np.array(slopes))[:, used]
        by_locked[used, parcels.DEPTH] = by_height
        by_locked[used, parcels.TEMPERATURE] = by_mean / 2 + by_warming
        by_locked[used, parcels.SURFACE] = by_mean / 2 - by_warming
        by_buried, by_heat = np.zeros_like(run.buried), np.zeros_like(run.heat)
        by_states = np.zeros((2, *run.states.shape[1:]))
        parcels.densify_adjoint(run, by_locked, by_states, by_buried, by_heat)
        conductivity = float(self._forcing.conductivity)
        by_conductivity = conduct_adjoint(
            firn.grid, conductivity, run.step, run.buried, run.heat, by_buried, by_heat
        )
        return Forcing(
            np.append(by_heat[0].sum(), by_heat[1:, 0]),
            run.step * np.cumsum(by_buried[:0:-1])[::-1],
            by_conductivity,
            -by_locked[:, parcels.DEPTH].sum(),
        )
