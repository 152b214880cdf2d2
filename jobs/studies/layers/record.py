"""A record of counted layers: their years, ice-equivalent depths and dating errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.layers.flow_law import FlowLaw

FEWEST_LAYERS = 5


@dataclass(frozen=True)
class Record:
    """The ice-equivalent `depths` of the tops of the layers of `years`, oldest first.

    The last is the surface. The first is the bottom of the oldest layer that was counted.
    """

    years: Indices
    depths: Array
    year_sd: Array
    """The standard deviation of each year."""

    @cached_property
    def spans(self) -> Indices:
        """The number of years between each two depths."""
        return np.diff(self.years)

    @cached_property
    def ages(self) -> Array:
        """The years from each depth to the surface."""
        return (self.years[-1] - self.years).astype(float)

    @cached_property
    def every_year(self) -> Indices:
        """The years from the first to the last, with those that have no row."""
        return np.arange(self.years[0], self.years[-1] + 1)

    @cached_property
    def rows(self) -> Indices:
        """The index of each of `years` in `every_year`."""
        return self.years - self.years[0]

    @cached_property
    def interpolated(self) -> bool:
        """Whether the layers are too even to have been counted one by one.

        Counted layers scatter, and a step up is mostly followed by a step down (correlation −½).
        """
        rates = -np.diff(self.depths) / self.spans
        steps = np.diff(np.log(rates))
        return self.scatter(rates) < 0.05 and bool(steps[1:] @ steps[:-1] >= -steps @ steps / 4)

    def nearest(self, years: Iterable[int]) -> Indices:
        """Return the rows nearest to `years`, leaving out the first row and the last."""
        rows = {int(np.argmin(np.abs(self.years - year))) for year in years}
        return np.array(sorted(rows - {0, self.spans.size}), dtype=int)

    def stretched(self, thickness: float, law: FlowLaw) -> Array:
        """Return the stretched depth of `every_year`. Years with no row share ice evenly."""
        counted = law.stretched(1 - self.depths / thickness)
        if counted.size == self.every_year.size:
            return counted
        return np.interp(self.every_year, self.years, counted)

    def by_row(self, yearly: Array) -> Array:
        """Average over the years between each two rows."""
        if yearly.size == self.spans.size:
            return yearly
        return np.add.reduceat(yearly, self.rows[:-1]) / self.spans

    def scatter(self, rates: Array) -> float:
        """Estimate a year's s.d. of ln `rates` from neighbouring rows, which few breaks affect."""
        steps = np.diff(np.log(rates)) / np.sqrt(1 / self.spans[1:] + 1 / self.spans[:-1])
        return max(1.4826 * float(np.median(np.abs(steps))), 0.02)

    def age_misfit(self, boundaries: Array) -> float:
        """Return the rms error in age at the rows' depths, for a model with these yearly depths.

        Below the model's oldest layer, others are taken to be as thick as that one.
        """
        ages = np.interp(self.depths, boundaries[::-1], np.arange(boundaries.size))
        if (below := self.depths - boundaries[0])[0] > 0:
            ages += np.maximum(below, 0) / (boundaries[0] - boundaries[1])
        return float(np.sqrt(np.mean((ages - self.ages)[:-1] ** 2)))
