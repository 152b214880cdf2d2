"""A core's observations on one grid of ages, and the types that describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.binning import bin_means, bin_sums


def interpolate(at: Array, known_at: Array, values: Array) -> Array:
    """Interpolate linearly between ascending points, and give NaN beyond them."""
    return np.interp(at, known_at, values, left=np.nan, right=np.nan)


class Climate(NamedTuple):
    """A temperature in °C, and an accumulation in m of ice a year."""

    temperature: float
    accumulation: float


class Background(NamedTuple):
    """The default centre of the prior."""

    climate: Climate
    thinning: Array
    surface_age: float


class Regressor(NamedTuple):
    """A series that temperature is expected to follow, less its mean over the grid."""

    name: str
    anomaly: Array
    today: float


class Series(NamedTuple):
    """Values and their standard deviations, with NaN in the gaps."""

    value: Array
    sd: Array


@dataclass(frozen=True)
class Timescale:
    """Depth, ice-equivalent depth and age, all ascending."""

    depth: Array
    ice_depth: Array
    age: Array

    def age_at(self, depth: Array) -> Array:
        return interpolate(depth, self.depth, self.age)

    def depth_at(self, age: Array) -> Array:
        return interpolate(age, self.age, self.depth)

    def ice_depth_at(self, age: Array) -> Array:
        return interpolate(age, self.age, self.ice_depth)

    def layer_thickness(self, edges: Array) -> Array:
        """Return the mean thickness of a year's layer between each two ages, in m of ice."""
        return np.diff(self.ice_depth_at(edges)) / np.diff(edges)


class Ties(NamedTuple):
    """Samples of air, each paired with the ice of its own age."""

    age: Array
    """Midway between the air's age and that of the ice around it."""
    delta_depth: Array
    """How far the ice of the air's age lies above the air, in m of ice."""
    d15N: Array
    d15N_sd: Array


@dataclass(frozen=True)
class Core:
    """A core's data. `series` lie along `age`; `d18O` is corrected for sea water."""

    age: Array
    depth: Array
    timescale: Timescale
    series: Mapping[str, Series]
    ties: Ties | None
    d18O: Array | None


def binned(ages: Array, series: Series, edges: Array, *, independent: bool) -> Series:
    """Average a series in each cell. Errors shrink with the count only if `independent`."""
    mean = bin_means(ages, series.value, edges)
    if not independent:
        return Series(mean, bin_means(ages, series.sd, edges))
    variance, count = bin_sums(ages, series.sd**2, edges)
    return Series(mean, np.sqrt(variance) / count)
