"""Precipitation tabulated against source and condensation temperature (Sect. 3)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from firnfleet.physics.arrays import Array
from firnfleet.physics.isotopes.distillation import distil
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition

WARMEST_SOURCE = 28.0
COLDEST_CONDENSATION = -70.0
SOURCE_STEP = 0.4
"""In K. docs/checks/isotopes.md gives the error against the authors' step of 0.1 K."""


@dataclass(frozen=True)
class StateSpace:
    """Tables indexed [condensation, source]. Condensation falls by 0.1 °C a row; source rises."""

    source: Array
    condensation: Array
    precipitation: Composition
    mixing_ratio: Array

    def at(self, table: Array, source: Array, condensation: Array) -> Array:
        """Interpolate one of the tables linearly at temperatures in °C. NaN gives NaN."""
        row = np.interp(-condensation, -self.condensation, np.arange(self.condensation.size))
        column = np.interp(source, self.source, np.arange(self.source.size))
        found = np.isfinite(row + column)
        values = np.full(found.shape, np.nan)
        values[found] = map_coordinates(table, [row[found], column[found]], order=1, mode="nearest")
        return values

    def slopes(self, table: Array) -> tuple[Array, Array]:
        """Return a table's derivatives per K of condensation and of source (Figs. 4, 5)."""
        by_condensation = np.gradient(table, self.condensation, axis=0)
        return by_condensation, np.gradient(table, self.source, axis=1)


def state_space(
    model: Model,
    *,
    coldest_source: float = 0.0,
    warmest_condensation: float = 0.0,
    source_step: float = SOURCE_STEP,
    oxygen_17: bool = False,
) -> StateSpace:
    """Tabulate the model, as far as its climatology goes. The defaults suit the inversion.

    `coldest_source` and `warmest_condensation` are in °C, and `source_step` is in K.
    """
    low = max(coldest_source, model.climatology.coldest)
    high = min(WARMEST_SOURCE, model.climatology.warmest)
    steps = np.arange(low // source_step, high // source_step + 2, dtype=np.float64)
    sources = np.round(source_step * steps, 9)
    sources = sources[(sources >= low) & (sources <= high)]
    distillate = distil(
        model, sources, COLDEST_CONDENSATION, oxygen_17=oxygen_17, warmest=warmest_condensation
    )
    paths = distillate.paths
    rows = slice(np.count_nonzero(paths.temperature > warmest_condensation), None)
    precipitation = distillate.precipitation[rows]
    return StateSpace(sources, paths.temperature[rows], precipitation, paths.mixing_ratio[rows])
